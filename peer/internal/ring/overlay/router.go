// Package overlay keeps a peer in the Chord ring. A Table holds what the peer knows of its neighbours. A Router keeps
// that up to date over the network, and carries messages hop by hop to the peers that are responsible for their keys.
package overlay

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/protocol"
)

// RouterConfig sets up a Router.
type RouterConfig struct {
	Table    *Table
	Endpoint *rpc.Endpoint
	// Tick is the period of the chord state machine.
	Tick   time.Duration
	NameOf func(chord.ID) string
	Log    *slog.Logger
}

// Router sends a Table's messages, and routes requests by key. A request bypasses hops that do not answer, and fails
// with ErrNoRoute only when none is left. It is safe for concurrent use once all handlers are set.
type Router struct {
	// Lookups counts the routed items that have ended at this peer, and Hops the hops that they took.
	Lookups, Hops atomic.Int64

	cfg  RouterConfig
	self chord.Peer
	// handlers maps each protocol.RoutedMethod to its Arrival.
	handlers map[any]any
}

// NewRouter returns a router without handlers.
func NewRouter(cfg RouterConfig) *Router {
	return &Router{cfg: cfg, self: cfg.Table.cfg.Self, handlers: map[any]any{}}
}

// Run keeps the tables up to date until ctx ends.
func (r *Router) Run(ctx context.Context) {
	var sending sync.WaitGroup
	defer sending.Wait()
	slots := make(chan struct{}, maxSending)
	tick := time.NewTicker(r.cfg.Tick)
	defer tick.Stop()
	if r.cfg.Table.cfg.ClientOnly {
		tick.Stop()
	}
	for {
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
			r.cfg.Table.drive((*chord.Node).Tick)
		case m := <-r.cfg.Table.outbox:
			select {
			case slots <- struct{}{}:
				sending.Go(func() { r.send(ctx, m); <-slots })
			default:
				r.cfg.Log.Debug("dropped a message to the ring: too many are under way", "to", m.To.Addr)
			}
		}
	}
}

func (r *Router) send(ctx context.Context, m chord.Message) {
	// The transport itself reports a peer that does not answer.
	if _, err := protocol.Chord.Call(ctx, r.cfg.Endpoint.Transport, m.To, m); err != nil && ctx.Err() == nil && !errors.Is(err, protocol.ErrUnreachable) {
		r.cfg.Log.Debug("a peer refused a message of the ring", "peer", r.cfg.NameOf(m.To.ID), "cause", err)
	}
}

func (r *Router) names(peers []chord.Peer) []string {
	names := make([]string, len(peers))
	for i, p := range peers {
		names[i] = r.cfg.NameOf(p.ID)
	}
	return names
}

// Leave tells the neighbours to close the gap, and stops taking part.
func (r *Router) Leave(ctx context.Context) {
	var sending sync.WaitGroup
	for _, m := range r.cfg.Table.leave() {
		sending.Go(func() { r.send(ctx, m) })
	}
	sending.Wait()
}
