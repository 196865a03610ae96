// Package catalogue keeps a member's list of snapshots and chunks, as sealed records on its witnesses and in a local
// copy. It does the I/O for package graph, which makes every decision.
package catalogue

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"

	"golang.org/x/sync/semaphore"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/peer/internal/member/roster"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"
	"github.com/ringvault/ringvault/peer/internal/ring/records"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

// Errors that callers tell apart.
var (
	ErrAlone      = errors.New("no other peer of the ring can be reached")
	ErrChunksLost = errors.New("chunks were lost or deleted while it ran")
	ErrSuperseded = errors.New("this member was recovered on another peer, which alone may change its backups now")
)

// Config sets up a Catalogue.
type Config struct {
	Keys     *chunker.Keys
	Self     protocol.Holder
	Roster   *roster.Roster
	Endpoint *rpc.Endpoint
	Records  *records.Client
	Replica  *records.Replica
	DB       *state.DB
	// Recovering says that the member's backups were made by another peer, whose place this one takes.
	Recovering bool
	Timing     timing.Timing
	Log        *slog.Logger
}

// Catalogue reads and appends entries, and keeps the stages of the index in step with them. It is safe for concurrent
// use.
type Catalogue struct {
	cfg   Config
	key   chord.ID
	local *localCopy
	log   legacyLog
	// fetching admits one download of entries, since all witnesses have much the same.
	fetching *semaphore.Weighted
	due      timing.Signal

	mu   sync.Mutex // guards last
	last Reading
}

// Open reads the local copy, and converts one that the first release wrote.
func Open(cfg Config) (*Catalogue, error) {
	c := &Catalogue{cfg: cfg, key: records.CatalogueKey(cfg.Self.Member), fetching: semaphore.NewWeighted(1)}
	var err error
	if c.local, err = openLocalCopy(cfg); err == nil {
		err = c.upgradeLocalCopy()
	}
	if err == nil && c.local.end() == 0 && (cfg.Recovering || cfg.DB.Rebuilt()) {
		err = c.local.setTrust(trust{Stale: true, Partial: true})
	}
	if err != nil {
		return nil, fmt.Errorf("cannot load the catalogue: %w", err)
	}
	return c, nil
}

// Snapshots lists the snapshots, oldest first.
func (c *Catalogue) Snapshots() []graph.Snapshot {
	return slices.Clone(view(c.local, (*graph.Graph).Snapshots))
}

// Usable reports whether a backup may rely on the chunk, as far as the local copy knows.
func (c *Catalogue) Usable(id chord.ID) bool {
	return view(c.local, func(g *graph.Graph) bool { return g.Usable(id) })
}

// Freed reports whether the chunk is known to have a tombstone.
func (c *Catalogue) Freed(id chord.ID) bool {
	return view(c.local, func(g *graph.Graph) bool { return g.Freed(id) })
}

// Dropped lists the chunks that are dropped and not yet freed.
func (c *Catalogue) Dropped() []chord.ID { return view(c.local, (*graph.Graph).Dropped) }

// Damaged reports whether the user has accepted that the snapshot needs pieces that no chunk has.
func (c *Catalogue) Damaged(id graph.SnapshotID) bool {
	return view(c.local, func(g *graph.Graph) bool { return g.Damaged(id) })
}

// Condition says how far the local copy can be relied on.
type Condition struct {
	// Stale means that it was lost, and has yet to be read back from the ring.
	Stale bool
	// Unheard names the members that may know more, if too few have answered since it was lost.
	Unheard []string
	// Gaps counts the entries that cannot be found.
	Gaps int
	// Unconfirmed says that too few witnesses have answered since some snapshot was made to rule out a drop of its chunks.
	Unconfirmed bool
	Superseded  bool
}

// Condition describes the local copy, without asking the ring.
func (c *Catalogue) Condition() Condition {
	t := c.local.trusted()
	condition := Condition{Stale: t.Stale, Gaps: len(view(c.local, (*graph.Graph).Gaps)), Superseded: c.superseded()}
	condition.Unconfirmed = view(c.local, func(g *graph.Graph) bool { return g.LastUnconfirmed() > c.local.confirmed })
	if t.Partial {
		c.mu.Lock()
		defer c.mu.Unlock()
		condition.Unheard = c.last.Unheard
	}
	return condition
}

// superseded reports whether the roster has another peer for this member. No rule of the catalogue depends on that,
// but a machine that was replaced must not go on making the newest snapshots of the same paths.
func (c *Catalogue) superseded() bool {
	m, listed := c.cfg.Roster.Member(c.cfg.Self.Member)
	return listed && m.Peer.ID != c.cfg.Self.Peer.ID
}

// Reading says how complete the local copy is after the witnesses were asked.
type Reading struct {
	// Unheard names the members that did not answer, unless enough did to know every acknowledged snapshot.
	Unheard []string
	// at is the mark up to which the witnesses were given the entries.
	at graph.Mark
}

// Refresh brings the local copy and the witnesses up to date with each other. The reading is valid with an error too.
func (c *Catalogue) Refresh(ctx context.Context) (Reading, error) {
	s, err := c.synchronise(ctx, goal{set: graph.DropSet})
	return s.reading(), err
}
