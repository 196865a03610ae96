// Package directory is the work of a responsible peer: it knows who holds each chunk on its arc, and is the only one to
// order repairs, moves and the removal of surplus bodies. It keeps all in memory, since holders announce their bodies
// again after a restart, and it never drops a body itself.
package directory

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/events"
	"github.com/ringvault/ringvault/peer/internal/member/roster"
	"github.com/ringvault/ringvault/peer/internal/ring/overlay"
	"github.com/ringvault/ringvault/peer/internal/ring/records"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/peer/internal/transfer"
	"github.com/ringvault/ringvault/protocol"
)

// Config sets up a Directory.
type Config struct {
	Self       protocol.Holder
	Roster     *roster.Roster
	Table      *overlay.Table
	Endpoint   *rpc.Endpoint
	Transfer   *transfer.Client
	Tombstones records.Tombstones
	Report     func(events.Event)
	Timing     timing.Timing
	Random     *rand.Rand
	Log        *slog.Logger
}

// Directory owns the replica table of this peer's arc, and acts on it. It orders a repair for each chunk that stays
// below its degree, the most endangered first. It is safe for concurrent use.
type Directory struct {
	cfg Config
	// repairDue fires when a repair may be due, and rebalanceDue when bodies may be misplaced.
	repairDue, rebalanceDue timing.Signal

	mu    sync.Mutex // guards table
	table *replicaTable
}

// New returns a directory that knows no holder yet.
func New(cfg Config) *Directory {
	return &Directory{cfg: cfg, table: newReplicaTable(cfg.Self.Peer.ID, cfg.Timing)}
}

// Run watches holders and repairs chunks until ctx ends.
func (d *Directory) Run(ctx context.Context) {
	var all sync.WaitGroup
	all.Go(func() { d.detect(ctx) })
	all.Go(func() { d.repairLoop(ctx) })
	all.Go(func() { d.rebalance(ctx) })
	all.Wait()
}

// withTable runs f on the replica table under its lock, after updating the table's arc.
func (d *Directory) withTable(f func(rt *replicaTable, now time.Time)) {
	d.mu.Lock()
	defer d.mu.Unlock()
	now := time.Now()
	if from, known := d.cfg.Table.Arc(); known {
		d.table.setArc(from, now)
	}
	f(d.table, now)
}

// Backlog counts the chunks below their degree, by the phase of their repair.
func (d *Directory) Backlog() (backlog client.Repair) {
	d.withTable(func(rt *replicaTable, now time.Time) {
		for id, e := range rt.underReplicated {
			switch rt.phase(id, e, now) {
			case waiting:
				backlog.Waiting++
			case blocked:
				backlog.Blocked++
			case due, running:
				backlog.Running++
			}
		}
	})
	return backlog
}

// Announce answers ANNOUNCE. If standings (perceived degree and surplus) have changed, it tells the holder of those.
// Otherwise it compares the holder's digest with the table's.
func (d *Directory) Announce(_ context.Context, from protocol.Identity, a protocol.Announcement) (reply protocol.AnnounceReply, err error) {
	if a.Holder.Peer.ID != from.Peer || a.Holder.Member != from.Member || max(len(a.Holder.Zone), len(a.Holder.Peer.Addr)) > roster.MaxText {
		return reply, errors.New("the announcement does not describe its sender")
	}
	d.withTable(func(rt *replicaTable, now time.Time) {
		var h *holder
		if h, err = rt.heardFrom(a.Holder, true, now); err != nil {
			return
		}
		if reply.Moved = !rt.known || a.From != rt.from; reply.Moved {
			return
		}
		for id := range h.news {
			if e := rt.entries[id]; e != nil && e.claimOf(h) >= 0 {
				reply.News = append(reply.News, protocol.News{Chunk: id, Standing: e.claims[e.claimOf(h)].standing, Sure: rt.sure(id)})
			}
		}
		h.news = map[chord.ID]struct{}{}
		// Until the arc settles, holders keep the degrees that they knew, so the digests would differ anyway.
		if len(reply.News) == 0 && (rt.stable() || !h.synced) {
			reply.Buckets, reply.Eager = h.tally.Against(a.Sum), !h.synced
			h.synced = h.synced || len(reply.Buckets) == 0
		}
	})
	return reply, err
}

// Claim answers CLAIM, in which a holder lists its bodies in the buckets that differed.
func (d *Directory) Claim(_ context.Context, from protocol.Identity, c protocol.Claims) ([]protocol.Verdict, error) {
	if len(c.Shards) != len(c.Descriptors) {
		return nil, errors.New("the claims do not name a shard for each chunk")
	}
	verdicts, ids := make([]protocol.Verdict, len(c.Descriptors)), make([]chord.ID, len(c.Descriptors))
	var err error
	for i, desc := range c.Descriptors {
		ids[i] = desc.ID()
		if verdicts[i].Tombstone, err = d.cfg.Tombstones.Of(ids[i], desc.Owner); err != nil {
			return nil, err
		}
	}
	d.withTable(func(rt *replicaTable, now time.Time) {
		h := rt.holders[from.Peer]
		if h == nil {
			err = errors.New("claims must follow an announcement")
			return
		}
		h.heard = now
		for i, desc := range c.Descriptors {
			if verdicts[i].Tombstone != nil {
				rt.forget(ids[i])
			} else if e := rt.ensureEntry(ids[i], desc, now); e != nil {
				verdicts[i].Standing, verdicts[i].Sure = rt.claim(ids[i], e, h, c.Shards[i], now), rt.sure(ids[i])
				delete(h.news, ids[i])
			}
		}
		if c.Sweep != nil {
			rt.sweep(h, *c.Sweep, now)
		}
	})
	return verdicts, err
}

// Stored answers STORED, which a holder sends for a body that it has just written.
func (d *Directory) Stored(_ context.Context, _ []chord.Peer, receipts []protocol.Receipted) ([]protocol.Verdict, error) {
	verdicts := make([]protocol.Verdict, len(receipts))
	for i, r := range receipts {
		// STORED is routed, so its sender is unknown. A receipt that disagrees with the roster is ignored, and the
		// holder's next announcement makes up for it.
		if m, _ := d.cfg.Roster.Member(r.Holding.Member); m.Peer != r.Holding.Peer || m.Zone != r.Holding.Zone || !r.Descriptor.Degree.Valid() {
			continue
		}
		id := r.Descriptor.ID()
		tombstone, err := d.cfg.Tombstones.Of(id, r.Descriptor.Owner)
		if verdicts[i].Tombstone = tombstone; err == nil && tombstone == nil {
			d.withTable(func(rt *replicaTable, now time.Time) {
				var h *holder
				if h, err = rt.heardFrom(r.Holding.Holder, false, now); err != nil {
					return
				}
				if e := rt.ensureEntry(id, r.Descriptor, now); e != nil {
					if !e.urgent && !e.repairing {
						e.graceUntil = now.Add(rt.timing.UploadGrace)
					}
					verdicts[i].Standing, verdicts[i].Sure = rt.claim(id, e, h, r.Holding.Shard, now), rt.sure(id)
				}
			})
		}
		if err != nil {
			return nil, err
		}
	}
	return verdicts, nil
}

// Removed answers REMOVED. The body is known to be gone, so its repair does not wait for the holder to return.
func (d *Directory) Removed(_ context.Context, _ []chord.Peer, removals []protocol.Removal) ([]protocol.None, error) {
	d.withTable(func(rt *replicaTable, now time.Time) {
		for _, r := range removals {
			// Peers of the first release also report their dead successors, which detect finds by itself.
			if h := rt.holders[r.Holder]; h != nil && !r.Died {
				if e := rt.entries[r.Chunk]; e != nil && r.False {
					e.dispute = &dispute{of: r.Holder, until: now.Add(2 * rt.timing.Backoff)}
				}
				rt.removeClaim(r.Chunk, h, now)
			}
		}
	})
	d.repairDue.Notify()
	return make([]protocol.None, len(removals)), nil
}

// Count answers COUNTCHUNK with perceived degrees.
func (d *Directory) Count(_ context.Context, _ []chord.Peer, keys []protocol.Key) ([]protocol.Count, error) {
	counts := make([]protocol.Count, len(keys))
	d.withTable(func(rt *replicaTable, now time.Time) {
		for i, key := range keys {
			counts[i] = rt.count(chord.ID(key), now)
		}
	})
	return counts, nil
}

// RepairNow answers REPAIRNOW, which skips the wait for holders that may return.
func (d *Directory) RepairNow(_ context.Context, _ []chord.Peer, keys []protocol.Key) ([]protocol.Count, error) {
	defer d.repairDue.Notify()
	counts := make([]protocol.Count, len(keys))
	d.withTable(func(rt *replicaTable, now time.Time) {
		for i, key := range keys {
			if e := rt.underReplicated[chord.ID(key)]; e != nil {
				e.urgent, e.graceUntil = true, time.Time{}
			}
			counts[i] = rt.count(chord.ID(key), now)
		}
	})
	return counts, nil
}

// PutChunk answers PUTCHUNK by starting its walk along the successors, with this peer.
func (d *Directory) PutChunk(ctx context.Context, _ []chord.Peer, asks []protocol.Placement) ([]protocol.Placement, error) {
	for i, ask := range asks {
		if !ask.Degree.Valid() {
			return nil, fmt.Errorf("the degree %s is not valid", ask.Degree)
		}
		ask.Zones = d.cfg.Roster.Zones(ask.Owner)
		var err error
		if asks[i], err = rpc.Call(ctx, d.cfg.Endpoint, protocol.PutChunkWalk, d.cfg.Self.Peer, protocol.Walk[protocol.Placement]{Message: ask}); err != nil {
			return nil, err
		}
	}
	return asks, nil
}
