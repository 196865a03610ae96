// Package directory is the work of a responsible peer: it knows who holds each
// chunk on its arc, and alone orders repairs, moves and trims. What it knows is
// soft state that holders announce again, and it never drops a body itself.
package directory

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/member/roster"
	"github.com/ringvault/ringvault/peer/internal/ring/overlay"
	"github.com/ringvault/ringvault/peer/internal/ring/records"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/peer/internal/transfer"
	"github.com/ringvault/ringvault/protocol"
)

// Directory is safe for concurrent use.
type Directory struct {
	ring    *overlay.Overlay
	records *records.Store
	mover   *transfer.Mover
	// needed rings when a repair may be due, and shifted when bodies may be misplaced.
	needed, shifted timing.Bell

	mu     sync.Mutex // guards ledger
	ledger *ledger
}

// New answers the messages that go to a responsible peer.
func New(ring *overlay.Overlay, recs *records.Store, mover *transfer.Mover) *Directory {
	d := &Directory{ring: ring, records: recs, mover: mover, ledger: newLedger(ring.Self.Peer.ID, ring.Timing)}
	overlay.Answer(ring, protocol.Announce, d.announced)
	overlay.Answer(ring, protocol.Claim, d.claimed)
	overlay.Receive(ring, protocol.Stored, d.stored)
	overlay.Receive(ring, protocol.Removed, d.removed)
	overlay.Receive(ring, protocol.PutChunk, d.putChunk)
	overlay.Receive(ring, protocol.GetChunk, d.getChunk)
	overlay.Receive(ring, protocol.CountChunk, d.count)
	overlay.Receive(ring, protocol.RepairNow, d.repairNow)
	return d
}

// Run watches holders and repairs chunks until ctx ends.
func (d *Directory) Run(ctx context.Context) {
	var all sync.WaitGroup
	all.Go(func() { d.watch(ctx) })
	all.Go(func() { d.repair(ctx) })
	all.Go(func() { d.rebalance(ctx) })
	all.Wait()
}

// with runs f on the ledger, brought up to date with the arc.
func (d *Directory) with(f func(l *ledger, now time.Time)) {
	d.mu.Lock()
	defer d.mu.Unlock()
	now := time.Now()
	if from, known := d.ring.Arc(); known {
		d.ledger.setArc(from, now)
	}
	f(d.ledger, now)
}

// Backlog counts the chunks below their degree by what is being done.
func (d *Directory) Backlog() (backlog client.Repair) {
	d.with(func(l *ledger, now time.Time) {
		for id, e := range l.wanting {
			switch l.phase(id, e, now) {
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

func (d *Directory) announced(_ context.Context, from protocol.Identity, a protocol.Announcement) (reply protocol.AnnounceReply, err error) {
	if a.Holder.Peer.ID != from.Peer || a.Holder.Member != from.Member || max(len(a.Holder.Zone), len(a.Holder.Peer.Addr)) > roster.MaxText {
		return reply, errors.New("the announcement does not describe its sender")
	}
	d.with(func(l *ledger, now time.Time) {
		var h *holder
		if h, err = l.hear(a.Holder, true, now); err != nil {
			return
		}
		if reply.Moved = !l.known || a.From != l.from; reply.Moved {
			return
		}
		for id := range h.news {
			if e := l.entries[id]; e != nil && e.claimOf(h) >= 0 {
				reply.News = append(reply.News, protocol.News{Chunk: id, Standing: e.claims[e.claimOf(h)].standing, Sure: l.sure(id)})
			}
		}
		h.news = map[chord.ID]struct{}{}
		// Until the arc settles, holders keep to the degrees they knew, so the tallies differ anyway.
		if len(reply.News) == 0 && (l.stable() || !h.synced) {
			reply.Buckets, reply.Eager = h.tally.Against(a.Sum), !h.synced
			h.synced = h.synced || len(reply.Buckets) == 0
		}
	})
	return reply, err
}

func (d *Directory) claimed(_ context.Context, from protocol.Identity, c protocol.Claims) ([]protocol.Verdict, error) {
	if len(c.Shards) != len(c.Descriptors) {
		return nil, errors.New("the claims do not name a shard for each chunk")
	}
	verdicts, ids := make([]protocol.Verdict, len(c.Descriptors)), make([]chord.ID, len(c.Descriptors))
	var err error
	for i, desc := range c.Descriptors {
		ids[i] = desc.ID()
		if verdicts[i].Tombstone, err = d.records.Tombstone(ids[i], desc.Owner); err != nil {
			return nil, err
		}
	}
	d.with(func(l *ledger, now time.Time) {
		h := l.holders[from.Peer]
		if h == nil {
			err = errors.New("claims must follow an announcement")
			return
		}
		h.heard = now
		for i, desc := range c.Descriptors {
			if verdicts[i].Tombstone != nil {
				l.forget(ids[i])
			} else if e := l.enter(ids[i], desc, now); e != nil {
				verdicts[i].Standing, verdicts[i].Sure = l.claim(ids[i], e, h, c.Shards[i], now), l.sure(ids[i])
				delete(h.news, ids[i])
			}
		}
		if c.Sweep != nil {
			l.sweep(h, *c.Sweep, now)
		}
	})
	return verdicts, err
}

func (d *Directory) stored(_ context.Context, _ []chord.Peer, receipts []protocol.Receipted) ([]protocol.Verdict, error) {
	verdicts := make([]protocol.Verdict, len(receipts))
	for i, r := range receipts {
		// STORED is routed, so its sender is unknown. What is passed over here is announced later.
		if m, _ := d.ring.Roster.Member(r.Holding.Member); m.Peer != r.Holding.Peer || m.Zone != r.Holding.Zone || !r.Descriptor.Degree.Valid() {
			continue
		}
		id := r.Descriptor.ID()
		tombstone, err := d.records.Tombstone(id, r.Descriptor.Owner)
		if verdicts[i].Tombstone = tombstone; err == nil && tombstone == nil {
			d.with(func(l *ledger, now time.Time) {
				var h *holder
				if h, err = l.hear(r.Holding.Holder, false, now); err != nil {
					return
				}
				if e := l.enter(id, r.Descriptor, now); e != nil {
					if !e.urgent && !e.mending {
						e.hold = now.Add(l.timing.Placing)
					}
					verdicts[i].Standing, verdicts[i].Sure = l.claim(id, e, h, r.Holding.Shard, now), l.sure(id)
				}
			})
		}
		if err != nil {
			return nil, err
		}
	}
	return verdicts, nil
}

func (d *Directory) removed(_ context.Context, _ []chord.Peer, removals []protocol.Removal) ([]protocol.None, error) {
	d.with(func(l *ledger, now time.Time) {
		for _, r := range removals {
			switch h := l.holders[r.Holder]; {
			case h == nil:
			case !r.Died:
				if e := l.entries[r.Chunk]; e != nil && r.False {
					e.doubt = &doubt{of: r.Holder, until: now.Add(2 * l.timing.Shun)}
				}
				l.strike(r.Chunk, h, now)
			// A holder that is heard here is not dead, whatever its predecessor sees.
			case !h.away && (now.Sub(h.heard) > l.timing.Round || d.ring.Transport.Suspect(h.Peer)):
				d.lose(l, h, now, "its predecessor has lost it")
			}
		}
	})
	d.needed.Ring()
	return make([]protocol.None, len(removals)), nil
}

func (d *Directory) count(_ context.Context, _ []chord.Peer, keys []protocol.Key) ([]protocol.Count, error) {
	counts := make([]protocol.Count, len(keys))
	d.with(func(l *ledger, now time.Time) {
		for i, key := range keys {
			counts[i] = l.count(chord.ID(key), now)
		}
	})
	return counts, nil
}

func (d *Directory) repairNow(_ context.Context, _ []chord.Peer, keys []protocol.Key) ([]protocol.Count, error) {
	defer d.needed.Ring()
	counts := make([]protocol.Count, len(keys))
	d.with(func(l *ledger, now time.Time) {
		for i, key := range keys {
			if e := l.wanting[chord.ID(key)]; e != nil {
				e.urgent, e.hold = true, time.Time{}
			}
			counts[i] = l.count(chord.ID(key), now)
		}
	})
	return counts, nil
}

func (d *Directory) putChunk(ctx context.Context, _ []chord.Peer, asks []protocol.Placement) ([]protocol.Placement, error) {
	for i, ask := range asks {
		if !ask.Degree.Valid() {
			return nil, fmt.Errorf("the degree %s is not valid", ask.Degree)
		}
		ask.Zones = d.ring.Roster.Zones(ask.Owner)
		var err error
		if asks[i], err = overlay.Call(ctx, d.ring, protocol.PutChunkWalk, d.ring.Self.Peer, protocol.Walk[protocol.Placement]{Message: ask}); err != nil {
			return nil, err
		}
	}
	return asks, nil
}
