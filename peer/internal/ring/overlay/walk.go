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

// Onward hands a walk to the first successor that answers, and gives that peer's result. If the walk has come round to
// where it began, or can go no further, it returns the argument last.
func Onward[T, Result any](ctx context.Context, r *Router, m protocol.Method[protocol.Walk[T], Result], walk protocol.Walk[T], last Result) (Result, error) {
	walk.Path = append(slices.Clip(walk.Path), r.self)
	if len(walk.Path) >= walkLimit {
		return last, nil
	}
	if err := r.cfg.Table.awaitOpen(ctx); err != nil {
		return last, err
	}
	var tried []chord.Peer
	for len(tried) < maxDetours {
		// The list is read afresh, since a dead successor makes room for another.
		successors := r.cfg.Table.Successors()
		i := slices.IndexFunc(successors, func(p chord.Peer) bool { return !slices.Contains(tried, p) && !r.cfg.Endpoint.Suspect(p) })
		if i < 0 || walk.Path[0].ID.Within(r.self.ID, successors[i].ID) {
			break
		}
		next := successors[i]
		if r.cfg.Log.Enabled(ctx, slog.LevelDebug) {
			r.cfg.Log.Debug(m.String()+" walks on", "path", r.names(walk.Path), "next", r.cfg.NameOf(next.ID))
		}
		result, err := m.Call(ctx, r.cfg.Endpoint.Transport, next, walk)
		if err == nil || ctx.Err() != nil {
			return result, err
		}
		r.cfg.Log.Debug("a successor is passed over", "peer", r.cfg.NameOf(next.ID), "cause", err)
		tried = append(tried, next)
	}
	return last, nil
}
