package overlay

import (
	"context"
	"log/slog"
	"slices"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/protocol"
)

// walkLimit bounds the successors that one message visits.
const walkLimit = 256

// Onward hands a walk to the first successor that answers. If the walk has come
// round to where it began, or can go no further, the result is last.
func Onward[T, Result any](ctx context.Context, o *Overlay, m protocol.Method[protocol.Walk[T], Result], walk protocol.Walk[T], last Result) (Result, error) {
	walk.Path = append(slices.Clip(walk.Path), o.Self.Peer)
	if len(walk.Path) >= walkLimit {
		return last, nil
	}
	if err := o.awaitOpen(ctx); err != nil {
		return last, err
	}
	var tried []chord.Peer
	for len(tried) < maxDetours {
		// The list is read afresh, since a dead successor makes room for another.
		successors := o.Successors()
		i := slices.IndexFunc(successors, func(p chord.Peer) bool { return !slices.Contains(tried, p) && !o.Transport.Suspect(p) })
		if i < 0 || walk.Path[0].ID.Within(o.Self.Peer.ID, successors[i].ID) {
			break
		}
		next := successors[i]
		if o.Log.Enabled(ctx, slog.LevelDebug) {
			o.Log.Debug(m.String()+" walks on", "path", o.Names(walk.Path), "next", o.Roster.Name(next.ID))
		}
		result, err := m.Call(ctx, o.Transport, next, walk)
		if err == nil || ctx.Err() != nil {
			return result, err
		}
		o.Log.Debug("a successor is passed over", "peer", o.Roster.Name(next.ID), "cause", err)
		tried = append(tried, next)
	}
	return last, nil
}
