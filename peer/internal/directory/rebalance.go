package directory

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/placement"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/protocol"
)

// rebalance moves bodies to the peers that a new backup would choose, one at a time, and trims those that have long
// been surplus.
func (d *Directory) rebalance(ctx context.Context) {
	t := d.cfg.Timing
	longest := min(t.Rebalance, t.Surplus)
	for rebalanceDue, pause := d.rebalanceDue.Next(), longest; timing.Pause(ctx, pause, rebalanceDue); {
		// A busy peer can fail to offer room or to move a body, so more passes follow a change, ever further apart.
		if timing.Fired(rebalanceDue) {
			pause = t.Round
		}
		pause = min(2*pause, longest)
		if !timing.Pause(ctx, t.Round) {
			return
		}
		rebalanceDue = d.rebalanceDue.Next()
		var ids []chord.ID
		d.withTable(func(rt *replicaTable, _ time.Time) { ids = slices.Collect(maps.Keys(rt.entries)) })
		offers, ring := map[class]*protocol.Placement{}, d.cfg.Table.Changed()
		for _, id := range ids {
			if ctx.Err() != nil || timing.Fired(ring) {
				break
			}
			if err := d.rebalanceChunk(ctx, id, offers); err != nil {
				d.cfg.Log.Debug("a body stays where it is", "chunk", id.Short(), "cause", err)
			}
		}
	}
}

// rebalanceChunk releases a chunk's overdue surplus, or moves its misplaced bodies. offers caches, for each owner and
// degree, the peers that have room, or nil once a move has failed in this pass.
func (d *Directory) rebalanceChunk(ctx context.Context, id chord.ID, offers map[class]*protocol.Placement) error {
	var kind class
	var held []protocol.Holding
	var overdue []chord.Peer
	d.withTable(func(rt *replicaTable, now time.Time) {
		switch e := rt.entries[id]; {
		case e == nil, !rt.sure(id), !e.shortSince.IsZero():
		case e.surplusSince.IsZero():
			kind, held = class{owner: e.owner, degree: e.degree}, e.live()
		case now.Sub(e.surplusSince) >= rt.timing.Surplus:
			for _, c := range e.claims {
				if c.standing.Surplus {
					overdue = append(overdue, c.by.Peer)
				}
			}
		}
	})
	for _, peer := range overdue {
		if _, err := rpc.Call(ctx, d.cfg.Endpoint, protocol.Release, peer, protocol.Order{Chunk: id}); err != nil {
			return err
		}
	}
	if held == nil {
		return nil
	}
	offered, made := offers[kind]
	if !made {
		offers[kind] = nil
		answers, err := d.PutChunk(ctx, nil, []protocol.Placement{{Chunk: d.cfg.Self.Peer.ID, Owner: kind.owner.Value(), Degree: kind.degree, Size: protocol.MaxChunk}})
		if err != nil {
			return err
		}
		offered = &answers[0]
		offers[kind] = offered
	}
	for moves := 0; offered != nil && moves < kind.degree.Total(); moves++ {
		plan := *offered
		plan.Held = held
		from, to, ok := placement.Move(d.cfg.Self.Peer.ID, plan)
		if !ok {
			break
		}
		if _, err := rpc.Call(ctx, d.cfg.Endpoint, protocol.Release, from.Peer, protocol.Order{Chunk: id, To: &to.Peer}); err != nil {
			offers[kind] = nil
			return err
		}
		held[slices.Index(held, from)].Holder = to
	}
	return nil
}
