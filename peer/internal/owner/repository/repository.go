// Package repository stores the owner's pieces in the ring: it packs and sends new ones, finds those that can be
// reused, and counts their copies. It knows nothing of files.
package repository

import (
	"log/slog"
	"slices"
	"sync"

	"golang.org/x/sync/semaphore"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/internal/budget"
	"github.com/ringvault/ringvault/peer/internal/member/roster"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/peer/internal/transfer"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

// The memory for chunks on their way out and on their way back, over all jobs.
const (
	sendBudget  = 40 << 20
	fetchBudget = 32 << 20

	parallelTables = 16
)

// Config sets up a Repository.
type Config struct {
	Keys      *chunker.Keys
	Self      protocol.MemberID
	Index     *state.Index
	Catalogue *catalogue.Catalogue
	Roster    *roster.Roster
	Transfer  *transfer.Client
	Timing    timing.Timing
	Log       *slog.Logger
}

// Repository owns the index of the owner's chunks, and the memory for those being sent or fetched. A chunk is in the
// index before any holder has it, and one that a running backup uses cannot be doomed. It implements
// reader.Index, and is safe for concurrent use.
type Repository struct {
	cfg               Config
	sending, fetching *budget.Budget
	// packing has the buffers of open packs. It needs no limit: a job has two packs, and the owner bounds the jobs.
	packing  *budget.Budget
	sealers  sync.Pool
	pins     pins
	indexing *semaphore.Weighted
	tally    tally

	mu sync.Mutex // guards exposed
	// exposed has the chunks that the loss of one zone would make unrestorable, as last counted.
	exposed map[state.Serial]bool
}

// New does no I/O.
func New(cfg Config) *Repository {
	return &Repository{
		cfg:      cfg,
		sending:  budget.New(sendBudget),
		fetching: budget.New(fetchBudget),
		packing:  budget.New(1 << 40),
		sealers:  sync.Pool{New: func() any { return cfg.Keys.NewSealer() }},
		pins:     pins{index: cfg.Index, count: map[state.Serial]int{}},
		indexing: semaphore.NewWeighted(1),
		exposed:  map[state.Serial]bool{},
	}
}

// Restorable reports whether enough bodies of the chunk were there when last counted.
func Restorable(c state.OwnChunk) bool { return c.Perceived >= c.Degree.Data }

// Whole reports whether the chunk was at its degree when last counted.
func Whole(c state.OwnChunk) bool { return int(c.Perceived) >= c.Degree.Total() }

// Adequate reports whether have survives as many losses as want, on as many members.
func Adequate(have, want protocol.Degree) bool {
	return have.Parity >= want.Parity && have.Total() >= want.Total()
}

// Meets reports whether the bodies last counted are as safe as the degree asks.
func Meets(c state.OwnChunk, want protocol.Degree) bool {
	return Restorable(c) && Adequate(protocol.Degree{Data: c.Degree.Data, Parity: c.Perceived - c.Degree.Data}, want)
}

func reference(c state.OwnChunk) transfer.Chunk {
	return transfer.Chunk{ID: c.ID, Degree: c.Degree, Length: c.Length}
}

func references(chunks []state.OwnChunk) []transfer.Chunk {
	refs := make([]transfer.Chunk, len(chunks))
	for i, c := range chunks {
		refs[i] = reference(c)
	}
	return refs
}

// IDs gives the IDs of chunks.
func IDs(chunks []state.OwnChunk) []chord.ID {
	ids := make([]chord.ID, len(chunks))
	for i, c := range chunks {
		ids[i] = c.ID
	}
	return ids
}

// Serials gives the serials of chunks.
func Serials(chunks []state.OwnChunk) []state.Serial {
	serials := make([]state.Serial, len(chunks))
	for i, c := range chunks {
		serials[i] = c.Serial
	}
	return serials
}

// Chunks gives the chunks of those serials that are still known.
func (r *Repository) Chunks(serials []state.Serial) []state.OwnChunk {
	chunks := make([]state.OwnChunk, 0, len(serials))
	for _, serial := range serials {
		if c, ok := r.cfg.Index.Chunk(serial); ok {
			chunks = append(chunks, c)
		}
	}
	return chunks
}

// Select lists the chunks for which keep is true.
func (r *Repository) Select(keep func(state.OwnChunk) bool) []state.OwnChunk {
	return slices.DeleteFunc(r.cfg.Index.All(), func(c state.OwnChunk) bool { return !keep(c) })
}
