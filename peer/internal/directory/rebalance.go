package directory

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/placement"
	"github.com/ringvault/ringvault/peer/internal/ring/overlay"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/protocol"
)

// rebalance moves bodies to the peers that a new backup would choose, one at a
// time, and trims those that have long been surplus.
func (d *Directory) rebalance(ctx context.Context) {
	t := d.ring.Timing
	longest := min(t.Rebalance, t.Surplus)
	for shifted, pause := d.shifted.Next(), longest; timing.Pause(ctx, pause, shifted); {
		// A busy peer can miss a survey or a move, so more passes follow a shift, ever further apart.
		if timing.Rang(shifted) {
			pause = t.Round
		}
		pause = min(2*pause, longest)
		if !timing.Pause(ctx, t.Round, nil) {
			return
		}
		shifted = d.shifted.Next()
		var ids []chord.ID
		d.with(func(l *ledger, _ time.Time) { ids = slices.Collect(maps.Keys(l.entries)) })
		surveys, ring := map[class]*protocol.Placement{}, d.ring.Changed()
		for _, id := range ids {
			if ctx.Err() != nil || timing.Rang(ring) {
				break
			}
			if err := d.tidy(ctx, id, surveys); err != nil {
				d.ring.Log.Debug("a body stays where it is", "chunk", id.Short(), "cause", err)
			}
		}
	}
}

// tidy keeps in surveys who has room for each owner and degree, or nil where a move has failed.
func (d *Directory) tidy(ctx context.Context, id chord.ID, surveys map[class]*protocol.Placement) error {
	var kind class
	var held []protocol.Holding
	var overdue []chord.Peer
	d.with(func(l *ledger, now time.Time) {
		switch e := l.entries[id]; {
		case e == nil, !l.sure(id), !e.short.IsZero():
		case e.surplus.IsZero():
			kind, held = class{owner: e.owner, degree: e.degree}, e.live()
		case now.Sub(e.surplus) >= l.timing.Surplus:
			for _, c := range e.claims {
				if c.standing.Surplus {
					overdue = append(overdue, c.by.Peer)
				}
			}
		}
	})
	for _, peer := range overdue {
		if _, err := overlay.Call(ctx, d.ring, protocol.Release, peer, protocol.Order{Chunk: id}); err != nil {
			return err
		}
	}
	if held == nil {
		return nil
	}
	survey, made := surveys[kind]
	if !made {
		surveys[kind] = nil
		answers, err := d.putChunk(ctx, nil, []protocol.Placement{{Chunk: d.ring.Self.Peer.ID, Owner: kind.owner.Value(), Degree: kind.degree, Size: protocol.MaxChunk}})
		if err != nil {
			return err
		}
		survey = &answers[0]
		surveys[kind] = survey
	}
	for moves := 0; survey != nil && moves < kind.degree.Total(); moves++ {
		plan := *survey
		plan.Held = held
		from, to, ok := placement.Move(d.ring.Self.Peer.ID, plan)
		if !ok {
			break
		}
		if _, err := overlay.Call(ctx, d.ring, protocol.Release, from.Peer, protocol.Order{Chunk: id, To: &to.Peer}); err != nil {
			surveys[kind] = nil
			return err
		}
		held[slices.Index(held, from)].Holder = to
	}
	return nil
}
