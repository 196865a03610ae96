// Package holder keeps other members' bodies. It receives, serves, announces, checks, repairs and hands them over, all
// without a key. It gives up a body only for its owner's tombstone, when other holders have confirmed that the chunk
// can do without it, or when the user forces it.
package holder

import (
	"context"
	"log/slog"
	"math/rand/v2"

	"golang.org/x/sync/semaphore"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/budget"
	"github.com/ringvault/ringvault/peer/internal/events"
	"github.com/ringvault/ringvault/peer/internal/ring/overlay"
	"github.com/ringvault/ringvault/peer/internal/ring/records"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/peer/internal/transfer"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

// The memory for bodies, by kind of work.
const (
	receiveBudget = 24 << 20
	forwardBudget = 12 << 20
	serveBudget   = 16 << 20
	repairBudget  = 16 << 20
)

// Config sets up a Holder.
type Config struct {
	Self     protocol.Holder
	Chunks   *state.Chunks
	Capacity client.Size
	// ScrubPlace is where the background scrub notes how far it has come.
	ScrubPlace *state.Shelf
	// Inventories is where the lists of what the successors held are kept.
	Inventories *state.Shelf
	Tombstones  records.Tombstones
	Records     *records.Client
	Table       *overlay.Table
	Router      *overlay.Router
	Endpoint    *rpc.Endpoint
	Transfer    *transfer.Client
	NameOf      func(chord.ID) string
	Report      func(events.Event)
	Timing      timing.Timing
	Random      *rand.Rand
	Log         *slog.Logger
}

// Holder groups the parts that keep bodies for other members. They share one Store.
type Holder struct {
	Store      *Store
	Server     *Server
	Replicator *Replicator
	Reclaimer  *Reclaimer
	Announcer  *Announcer
	Scrubber   *Scrubber
	Successor  *Successor
}

// New builds the parts. It sets the capacity, but removes no body.
func New(c Config) (h Holder) {
	serving := budget.New(serveBudget)
	h.Store = &Store{self: c.Self, chunks: c.Chunks, transfer: c.Transfer, report: c.Report, timing: c.Timing, log: c.Log, leaving: map[chord.ID]bool{}}
	h.Server = &Server{
		self: c.Self, store: h.Store, chunks: c.Chunks, tombstones: c.Tombstones, router: c.Router, transfer: c.Transfer, timing: c.Timing, log: c.Log,
		receiving: budget.New(receiveBudget), serving: serving, forwarding: forwardingBudgets(),
	}
	h.Replicator = &Replicator{
		self: c.Self, store: h.Store, chunks: c.Chunks, records: c.Records, router: c.Router, transfer: c.Transfer, nameOf: c.NameOf, log: c.Log,
		buffers: budget.New(repairBudget),
	}
	h.Reclaimer = &Reclaimer{store: h.Store, chunks: c.Chunks, replicator: h.Replicator, table: c.Table, timing: c.Timing, log: c.Log, reclaiming: semaphore.NewWeighted(1)}
	h.Reclaimer.SetCapacity(c.Capacity)
	h.Announcer = &Announcer{
		self: c.Self, store: h.Store, chunks: c.Chunks, router: c.Router, endpoint: c.Endpoint, nameOf: c.NameOf, timing: c.Timing, random: c.Random, log: c.Log,
		refreshes: make(chan chan struct{}),
	}
	h.Scrubber = &Scrubber{store: h.Store, chunks: c.Chunks, shelf: c.ScrubPlace, transfer: c.Transfer, buffers: serving, timing: c.Timing, log: c.Log}
	h.Successor = &Successor{chunks: c.Chunks, table: c.Table, endpoint: c.Endpoint, period: c.Timing.Reconcile, log: c.Log, saved: inventories{c.Inventories}, refreshing: semaphore.NewWeighted(1)}
	return h
}

// Loops lists the work that runs in the background until its context ends.
func (h Holder) Loops() []func(context.Context) {
	return []func(context.Context){h.Store.Run, h.Reclaimer.Run, h.Announcer.Run, h.Scrubber.Run, h.Successor.Run}
}
