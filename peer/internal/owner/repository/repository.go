// Package repository is the owner's pieces in the ring: it packs and sends new ones,
// finds those that can be used again, fetches them back, and gets rid of those
// that no snapshot needs. It knows nothing of files.
package repository

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue"
	"github.com/ringvault/ringvault/peer/internal/placement"
	"github.com/ringvault/ringvault/peer/internal/ring/overlay"
	"github.com/ringvault/ringvault/peer/internal/ring/records"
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

// Config sets up a Stock.
type Config struct {
	Keys      *chunker.Keys
	Ring      *overlay.Overlay
	Records   *records.Store
	Mover     *transfer.Mover
	Index     *state.Index
	Catalogue *catalogue.Catalogue
}

// Stock is safe for concurrent use.
type Stock struct {
	Config
	sending, fetching *transfer.Budget
	// packing only lends buffers to open packs. Those are two for each job, and the owner bounds the jobs.
	packing  *transfer.Budget
	sealers  sync.Pool
	pins     pins
	indexing timing.Turn

	mu sync.Mutex // guards exposed
	// exposed has the chunks that the loss of one zone would take, as last heard.
	exposed map[state.Serial]bool
}

// New does no I/O.
func New(cfg Config) *Stock {
	return &Stock{
		Config:   cfg,
		sending:  transfer.NewBudget(sendBudget),
		fetching: transfer.NewBudget(fetchBudget),
		packing:  transfer.NewBudget(1 << 40),
		sealers:  sync.Pool{New: func() any { return cfg.Keys.NewSealer() }},
		pins:     pins{index: cfg.Index, count: map[state.Serial]int{}},
		indexing: timing.NewTurn(),
		exposed:  map[state.Serial]bool{},
	}
}

// Restorable reports whether enough bodies of the chunk were there when last counted.
func Restorable(c state.OwnChunk) bool { return c.Perceived >= c.Degree.Data }

// Whole reports whether the chunk was at its degree when last counted.
func Whole(c state.OwnChunk) bool { return int(c.Perceived) >= c.Degree.Total() }

// adequate reports whether have survives as many losses as want, on as many members.
func adequate(have, want protocol.Degree) bool {
	return have.Parity >= want.Parity && have.Total() >= want.Total()
}

// Meets reports whether the bodies last counted are as safe as the degree asks.
func Meets(c state.OwnChunk, want protocol.Degree) bool {
	return Restorable(c) && adequate(protocol.Degree{Data: c.Degree.Data, Parity: c.Perceived - c.Degree.Data}, want)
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

// Serials gives the serials of chunks.
func Serials(chunks []state.OwnChunk) []state.Serial {
	serials := make([]state.Serial, len(chunks))
	for i, c := range chunks {
		serials[i] = c.Serial
	}
	return serials
}

// Chunks gives the chunks of those serials that are still known.
func (s *Stock) Chunks(serials []state.Serial) []state.OwnChunk {
	chunks := make([]state.OwnChunk, 0, len(serials))
	for _, serial := range serials {
		if c, ok := s.Index.Chunk(serial); ok {
			chunks = append(chunks, c)
		}
	}
	return chunks
}

// Live lists the chunks that are not being deleted and for which keep is true.
func (s *Stock) Live(keep func(state.OwnChunk) bool) []state.OwnChunk {
	return slices.DeleteFunc(s.Index.All(), func(c state.OwnChunk) bool { return c.Stage == state.Doomed || !keep(c) })
}

// Exposed reports whether the loss of one zone would make any of the chunks unrestorable.
func (s *Stock) Exposed(chunks []state.OwnChunk) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.ContainsFunc(chunks, func(c state.OwnChunk) bool { return s.exposed[c.Serial] })
}

func (s *Stock) noteZones(serial state.Serial, proof bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if proof {
		delete(s.exposed, serial)
	} else {
		s.exposed[serial] = true
	}
}

func (s *Stock) notePerceived(chunks []state.OwnChunk) error {
	return s.Index.Update(Serials(chunks), func(i int, c *state.OwnChunk) { c.Perceived = chunks[i].Perceived })
}

// Count asks the responsible peers for the perceived degree of every catalogued
// chunk. sure is false if some could not say yet.
func (s *Stock) Count(ctx context.Context) (sure bool, err error) {
	chunks := s.Live(func(c state.OwnChunk) bool { return c.Stage == state.Catalogued })
	keys := make([]protocol.Key, len(chunks))
	for i, c := range chunks {
		keys[i] = protocol.Key(c.ID)
	}
	counts, failed := overlay.Send(ctx, s.Ring, protocol.CountChunk, keys)
	var changed []state.OwnChunk
	sure = true
	for i, c := range chunks {
		if !counts[i].Sure && counts[i].Perceived < max(c.Perceived, c.Degree.Data) {
			sure = false
			continue
		}
		if s.noteZones(c.Serial, counts[i].ZoneProof); c.Perceived != counts[i].Perceived {
			c.Perceived = counts[i].Perceived
			changed = append(changed, c)
		}
	}
	return sure && failed == nil, errors.Join(failed, s.notePerceived(changed))
}

// Census asks the holders themselves, and sets Perceived in chunks and in the
// index. sift, unless nil, may check each chunk's holders and give fewer; it is
// called from several goroutines.
func (s *Stock) Census(ctx context.Context, chunks []state.OwnChunk, sift func(state.OwnChunk, []protocol.Holding) []protocol.Holding) error {
	var sifting errgroup.Group
	sifting.SetLimit(fetchBudget / protocol.MaxChunk)
	note := func(c *state.OwnChunk, held []protocol.Holding) {
		c.Perceived = uint8(placement.Perceived(c.Degree, held))
		s.noteZones(c.Serial, placement.ZoneProof(c.Degree, held))
	}
	err := s.Mover.Census(ctx, references(chunks), func(i int, held []protocol.Holding) {
		held = slices.DeleteFunc(held, func(h protocol.Holding) bool { return h.Member == s.Ring.Self.Member })
		if sift == nil {
			note(&chunks[i], held)
			return
		}
		sifting.Go(func() error {
			note(&chunks[i], sift(chunks[i], held))
			return context.Cause(ctx)
		})
	})
	if err = errors.Join(err, sifting.Wait()); err != nil {
		return err
	}
	return s.notePerceived(chunks)
}

// Mend has chunks repaired as far as the ring can now, and then takes their Census.
// A responsible peer that is new to its arc, or has yet to notice a death, sees
// nothing to repair. It is given the time to catch up with the holders' word.
func (s *Stock) Mend(ctx context.Context, chunks []state.OwnChunk) error {
	ids := make([]chord.ID, len(chunks))
	for i, c := range chunks {
		ids[i] = c.ID
	}
	for start := time.Now(); ; {
		believed, err := s.Mover.AwaitRepair(ctx, ids)
		if err != nil {
			s.Ring.Log.Debug("cannot have chunks repaired", "cause", err)
		}
		if err := s.Census(ctx, chunks, nil); err != nil {
			return err
		}
		behind := false
		for i, c := range chunks {
			behind = behind || Restorable(c) && !Whole(c) && believed[i].Perceived != c.Perceived
		}
		if t := s.Ring.Timing; !behind || time.Since(start) > t.Lease || !timing.Pause(ctx, t.Round/4, nil) {
			return context.Cause(ctx)
		}
	}
}

// ReadBody reads one holder's body of a chunk, and checks it against the descriptor.
func (s *Stock) ReadBody(ctx context.Context, c state.OwnChunk, from protocol.Holding) error {
	buf, err := s.fetching.Take(ctx, c.Degree.BodyLength(c.Length))
	if err != nil {
		return err
	}
	defer buf.Release()
	return s.Mover.Read(ctx, from, c.ID, buf.Bytes)
}

// FillIndex reads the tables of chunks that the index knows only from the
// catalogue. A chunk that cannot be read keeps no pieces, and is tried again at the next call.
func (s *Stock) FillIndex(ctx context.Context) error {
	if err := s.indexing.Take(ctx); err != nil {
		return err
	}
	defer s.indexing.Pass()
	for page := range slices.Chunk(s.Live(func(c state.OwnChunk) bool { return c.Pieces == 0 }), protocol.GetChunk.Batch) {
		locations, err := s.Mover.Locate(ctx, references(page), false)
		if err != nil {
			return fmt.Errorf("cannot read the index back from the ring: %w", err)
		}
		var all errgroup.Group
		all.SetLimit(parallelTables)
		for i, c := range page {
			all.Go(func() error {
				pieces, err := s.readTable(ctx, c, locations[i].Held)
				if err != nil {
					s.Ring.Log.Debug("cannot read a chunk's table", "chunk", c.ID.Short(), "cause", err)
					return context.Cause(ctx)
				}
				return s.pins.whileAlive(c.Serial, func() error {
					_, err := s.Index.Add(c, indexed(pieces))
					return err
				})
			})
		}
		if err := all.Wait(); err != nil {
			return err
		}
	}
	return nil
}

func (s *Stock) readTable(ctx context.Context, c state.OwnChunk, held []protocol.Holding) ([]chunker.Piece, error) {
	if c.TableLength > c.Length || c.Length > protocol.MaxChunk || !c.Degree.Valid() {
		return nil, errors.New("the catalogue describes an impossible chunk")
	}
	start, table := int(c.Length-c.TableLength), make([]byte, c.TableLength)
	if s.Mover.FetchRange(ctx, reference(c), held, start, table) == nil {
		if pieces, err := s.Keys.OpenTable(table); err == nil {
			return pieces, nil
		}
	}
	// Only a whole body can be checked, which tells a good holder from a bad one.
	buf, err := s.fetching.Take(ctx, reference(c).Room())
	if err != nil {
		return nil, err
	}
	defer buf.Release()
	if err := s.Mover.Fetch(ctx, reference(c), held, buf.Bytes); err != nil {
		return nil, err
	}
	return s.Keys.OpenTable(buf.Bytes[start:c.Length])
}

func indexed(pieces []chunker.Piece) []state.Piece {
	rows := make([]state.Piece, len(pieces))
	for i, p := range pieces {
		rows[i] = state.Piece{ID: p.ID, Offset: p.Offset, Length: p.Length}
	}
	return rows
}
