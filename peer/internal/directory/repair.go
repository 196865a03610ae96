package directory

import (
	"context"
	"errors"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/placement"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/protocol"
)

const (
	// repairBatch is how many repairs run before the chunks are sorted by urgency again.
	repairBatch     = 128
	parallelRepairs = 4
	// maxSources is how many holders are asked in turn to do one repair.
	maxSources = 3
)

// repairLoop repairs the chunks that are due, a batch at a time, until ctx ends.
func (d *Directory) repairLoop(ctx context.Context) {
	for ctx.Err() == nil {
		repairDue := d.repairDue.Next()
		var ids []chord.ID
		d.withTable(func(rt *replicaTable, now time.Time) { ids = rt.dueRepairs(now, repairBatch) })
		if len(ids) == 0 {
			timing.Pause(ctx, time.Hour, repairDue)
			continue
		}
		var all errgroup.Group
		all.SetLimit(parallelRepairs)
		for _, id := range ids {
			all.Go(func() error { return d.repair(ctx, id) })
		}
		if err := all.Wait(); err != nil && ctx.Err() == nil {
			d.cfg.Log.Warn("a repair failed, and will be tried again", "cause", err)
		}
		d.rebalanceDue.Notify()
	}
}

// repair has one of a chunk's holders bring it back to its degree.
func (d *Directory) repair(ctx context.Context, id chord.ID) error {
	var e *entry
	var claimed []protocol.Holding
	order := protocol.Order{Chunk: id}
	d.withTable(func(rt *replicaTable, now time.Time) {
		// A holder may have returned since the repair was found due.
		if found := rt.underReplicated[id]; found != nil && rt.phase(id, found, now) == due {
			e, claimed, order.Avoid = found, found.live(), found.disputed(now)
			e.repairing = true
		}
	})
	if e == nil {
		return nil
	}
	order.Held = d.confirm(ctx, id, claimed)
	held, err := d.sendOrder(ctx, order, e.degree)
	stuck := err == nil && len(order.Held) == len(claimed) && len(placement.Missing(e.degree, held)) > 0
	if duplicate, ok := d.findDuplicate(e.degree, held); stuck && ok {
		// A peer holds at most one shard of a chunk, so releasing a duplicate frees a peer for a missing shard.
		_, err = rpc.Call(ctx, d.cfg.Endpoint, protocol.Release, duplicate, protocol.Order{Chunk: id})
		stuck = false
	}
	d.withTable(func(rt *replicaTable, now time.Time) {
		if e.repairing = false; rt.entries[id] != e {
			return
		}
		// The walk may have met holders that have yet to announce themselves.
		for _, found := range held {
			if known := rt.holders[found.Peer.ID]; known != nil && !known.away && !placement.Has(claimed, found.Peer.ID) {
				rt.claim(id, e, known, found.Shard, now)
			}
		}
		switch {
		case e.shortSince.IsZero():
			d.cfg.Log.Debug("repaired a chunk", "chunk", id.Short())
		case stuck:
			rt.blockClass(e, now)
		case err != nil:
			e.blockedBy = &block{until: now.Add(rt.timing.Retry / 2)}
		default:
			e.blockedBy = &block{until: now.Add(rt.timing.Round)}
		}
	})
	return err
}

// findDuplicate picks a holder of a shard that another holder has too. It prefers this peer, because another holder
// does not drop its shard on the strength of the responsible peer's own duplicate.
func (d *Directory) findDuplicate(degree protocol.Degree, held []protocol.Holding) (duplicate chord.Peer, found bool) {
	for i, h := range held {
		for j, other := range held {
			if !degree.Replicated() && i != j && h.Shard == other.Shard && duplicate != d.cfg.Self.Peer {
				duplicate, found = h.Peer, true
			}
		}
	}
	return duplicate, found
}

// confirm asks each listed holder whether it still has its body, so that one order repairs every loss.
func (d *Directory) confirm(ctx context.Context, id chord.ID, claimed []protocol.Holding) (confirmed []protocol.Holding) {
	var all sync.WaitGroup
	for _, h := range claimed {
		all.Go(func() {
			_, answers, err := d.cfg.Transfer.Ask(ctx, h.Peer, protocol.Question{Chunks: []chord.ID{id}})
			d.withTable(func(rt *replicaTable, now time.Time) {
				switch known := rt.holders[h.Peer.ID]; {
				case known == nil, ctx.Err() != nil:
				case err != nil && !known.away:
					d.markLost(rt, known, now, err.Error())
				case err != nil:
				case answers[0].Held:
					confirmed = append(confirmed, h)
				default:
					rt.removeClaim(id, known, now)
				}
			})
		})
	}
	all.Wait()
	return confirmed
}

// sendOrder sends REPAIR to random holders until one succeeds, and gives the chunk's holders after that.
func (d *Directory) sendOrder(ctx context.Context, order protocol.Order, degree protocol.Degree) ([]protocol.Holding, error) {
	held := order.Held
	if placement.Perceived(degree, held) < int(degree.Data) {
		return nil, errors.New("too few holders of a chunk answer")
	}
	var failures error
	for _, i := range d.cfg.Random.Perm(len(held))[:min(len(held), maxSources)] {
		after, err := rpc.Call(ctx, d.cfg.Endpoint, protocol.Repair, held[i].Peer, order)
		if err == nil {
			return after, nil
		}
		failures = errors.Join(failures, err)
	}
	return nil, failures
}
