package directory

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/overlay"
	"github.com/ringvault/ringvault/peer/internal/placement"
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
	d.with(func(l *ledger, now time.Time) {
		// A holder may have returned since the triage.
		if found := l.wanting[id]; found != nil && l.phase(id, found, now) == due {
			e, claimed = found, found.live()
			e.mending = true
		}
	})
	if e == nil {
		return nil
	}
	confirmed := d.confirm(ctx, id, claimed)
	held, err := d.order(ctx, id, e.degree, confirmed)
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
		case err == nil && len(confirmed) == len(claimed) && len(placement.Missing(e.degree, held)) > 0:
			l.blockClass(e, now)
		case err != nil:
			e.blockedBy = &block{until: now.Add(l.timing.Retry / 2)}
		default:
			e.blockedBy = &block{until: now.Add(l.timing.Round)}
		}
	})
	return err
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
					d.lose(l, known, now)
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

func (d *Directory) order(ctx context.Context, id chord.ID, degree protocol.Degree, held []protocol.Holding) ([]protocol.Holding, error) {
	if placement.Perceived(degree, held) < int(degree.Data) {
		return nil, errors.New("too few holders of a chunk answer")
	}
	var failures error
	for _, i := range rand.Perm(len(held))[:min(len(held), maxSources)] {
		after, err := overlay.Call(ctx, d.ring, protocol.Repair, held[i].Peer, protocol.Order{Chunk: id, Held: held})
		if err == nil {
			return after, nil
		}
		failures = errors.Join(failures, err)
	}
	return nil, failures
}
