package overlay

import (
	"context"
	"slices"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/protocol"
)

// deadEntries is for a client-only peer whose first way into the ring has failed. It asks all other ways to the key at
// once, and returns them if none answers. Trying them in turn would cost a timeout for each. A peer with a place on the
// ring has no need of this, since chord drops its dead neighbours.
func (r *Router) deadEntries(ctx context.Context, key chord.ID, dead []chord.Peer) (entries []chord.Peer) {
	if !r.cfg.Table.cfg.ClientOnly || len(dead) == 0 {
		return nil
	}
	for _, hop := range r.cfg.Table.route(key).Hops {
		if !slices.Contains(dead, hop.Peer) && !slices.Contains(entries, hop.Peer) {
			entries = append(entries, hop.Peer)
		}
	}
	_, err := rpc.First(ctx, entries, func(ctx context.Context, p chord.Peer) (protocol.None, error) {
		return rpc.Call(ctx, r.cfg.Endpoint, protocol.Ping, p, protocol.None{})
	})
	if !rpc.Silent(err) {
		return nil
	}
	return entries
}
