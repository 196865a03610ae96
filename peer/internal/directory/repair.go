package directory

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/placement"
	"github.com/ringvault/ringvault/peer/internal/ring/overlay"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/protocol"
)

const (
	// repairBatch is how many repairs go by before the order of urgency is worked out again.
	repairBatch     = 128
	parallelRepairs = 4
	// maxSources is how many holders are asked in turn to do one repair.
	maxSources = 3
)

func (d *Directory) repair(ctx context.Context) {
	for ctx.Err() == nil {
		needed := d.needed.Next()
		var ids []chord.ID
		d.with(func(l *ledger, now time.Time) { ids = l.triage(now, repairBatch) })
		if len(ids) == 0 {
			timing.Pause(ctx, time.Hour, needed)
			continue
		}
		var all errgroup.Group
		all.SetLimit(parallelRepairs)
		for _, id := range ids {
			all.Go(func() error { return d.mend(ctx, id) })
		}
		if err := all.Wait(); err != nil && ctx.Err() == nil {
			d.ring.Log.Warn("a repair failed, and will be tried again", "cause", err)
		}
		d.shifted.Ring()
	}
}

// mend has one of a chunk's holders bring it back to its degree.
func (d *Directory) mend(ctx context.Context, id chord.ID) error {
	var e *entry
	var claimed []protocol.Holding
	order := protocol.Order{Chunk: id}
	d.with(func(l *ledger, now time.Time) {
		// A holder may have returned since the triage.
		if found := l.wanting[id]; found != nil && l.phase(id, found, now) == due {
			e, claimed, order.Avoid = found, found.live(), found.doubted(now)
			e.mending = true
		}
	})
	if e == nil {
		return nil
	}
	order.Held = d.confirm(ctx, id, claimed)
	held, err := d.order(ctx, order, e.degree)
	stuck := err == nil && len(order.Held) == len(claimed) && len(placement.Missing(e.degree, held)) > 0
	if twin, ok := d.twin(e.degree, held); stuck && ok {
		// A peer holds one shard of a chunk, so one that is there twice takes up the place of one that is missing.
		_, err = overlay.Call(ctx, d.ring, protocol.Release, twin, protocol.Order{Chunk: id})
		stuck = false
	}
	d.with(func(l *ledger, now time.Time) {
		if e.mending = false; l.entries[id] != e {
			return
		}
		// The walk may have met holders that have yet to announce themselves.
		for _, found := range held {
			if known := l.holders[found.Peer.ID]; known != nil && !known.away && !placement.Has(claimed, found.Peer.ID) {
				l.claim(id, e, known, found.Shard, now)
			}
		}
		switch {
		case e.short.IsZero():
			d.ring.Log.Debug("repaired a chunk", "chunk", id.Short())
		case stuck:
			l.blockClass(e, now)
		case err != nil:
			e.blockedBy = &block{until: now.Add(l.timing.Retry / 2)}
		default:
			e.blockedBy = &block{until: now.Add(l.timing.Round)}
		}
	})
	return err
}

// twin picks a holder whose shard another has too: this peer if it is one, since others do not take its word for a twin.
func (d *Directory) twin(degree protocol.Degree, held []protocol.Holding) (twin chord.Peer, found bool) {
	for i, h := range held {
		for j, other := range held {
			if !degree.Replicated() && i != j && h.Shard == other.Shard && twin != d.ring.Self.Peer {
				twin, found = h.Peer, true
			}
		}
	}
	return twin, found
}

// confirm asks the claimants, so that one order makes up for all that is lost.
func (d *Directory) confirm(ctx context.Context, id chord.ID, claimed []protocol.Holding) (confirmed []protocol.Holding) {
	var all sync.WaitGroup
	for _, h := range claimed {
		all.Go(func() {
			_, answers, err := d.mover.Ask(ctx, h.Peer, protocol.Question{Chunks: []chord.ID{id}})
			d.with(func(l *ledger, now time.Time) {
				switch known := l.holders[h.Peer.ID]; {
				case known == nil, ctx.Err() != nil:
				case err != nil && !known.away:
					d.lose(l, known, now, err.Error())
				case err != nil:
				case answers[0].Held:
					confirmed = append(confirmed, h)
				default:
					l.strike(id, known, now)
				}
			})
		})
	}
	all.Wait()
	return confirmed
}

func (d *Directory) order(ctx context.Context, order protocol.Order, degree protocol.Degree) ([]protocol.Holding, error) {
	held := order.Held
	if placement.Perceived(degree, held) < int(degree.Data) {
		return nil, errors.New("too few holders of a chunk answer")
	}
	var failures error
	for _, i := range rand.Perm(len(held))[:min(len(held), maxSources)] {
		after, err := overlay.Call(ctx, d.ring, protocol.Repair, held[i].Peer, order)
		if err == nil {
			return after, nil
		}
		failures = errors.Join(failures, err)
	}
	return nil, failures
}
