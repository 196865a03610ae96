// Package rpc makes calls to single peers, and connects incoming calls to their handlers. A call to the peer itself
// runs its handler without the network.
package rpc

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/protocol"
)

// Endpoint is a peer's transport, with the handlers that it can also call itself. It is safe for concurrent use once
// all handlers are set.
type Endpoint struct {
	*protocol.Transport
	// local maps each protocol.Method to its Handler.
	local map[any]any
}

// New returns an endpoint without handlers.
func New(t *protocol.Transport) *Endpoint { return &Endpoint{Transport: t, local: map[any]any{}} }

// Handler answers a request. from is the caller, as its certificate names it.
type Handler[Req, Resp any] func(ctx context.Context, from protocol.Identity, req Req) (Resp, error)

// Handle sets the handler of a method.
func Handle[Req, Resp any](e *Endpoint, m protocol.Method[Req, Resp], f Handler[Req, Resp]) {
	e.local[m] = f
	m.Handle(e.Transport, func(ctx context.Context, r *protocol.Request, req Req) (Resp, error) {
		return f(ctx, r.From, req)
	})
}

// HandleSlow is Handle for a handler that waits for other peers. The caller is told meanwhile that work goes on, so
// that it does not give up.
func HandleSlow[Req, Resp any](e *Endpoint, m protocol.Method[Req, Resp], f Handler[Req, Resp]) {
	e.local[m] = f
	m.Handle(e.Transport, func(ctx context.Context, r *protocol.Request, req Req) (Resp, error) {
		defer r.Waiting()()
		return f(ctx, r.From, req)
	})
}

// Call asks one peer, which may be this one.
func Call[Req, Resp any](ctx context.Context, e *Endpoint, m protocol.Method[Req, Resp], to chord.Peer, req Req) (Resp, error) {
	reply, err := Ask(ctx, e, m, to, req)
	return reply.Value, err
}

// Ask is Call for a caller that must also know which member answered.
func Ask[Req, Resp any](ctx context.Context, e *Endpoint, m protocol.Method[Req, Resp], to chord.Peer, req Req) (protocol.Reply[Resp], error) {
	if f, ok := e.local[m].(Handler[Req, Resp]); ok && to.ID == e.Self().Peer {
		value, err := f(ctx, e.Self(), req)
		return protocol.Reply[Resp]{Value: value, From: e.Self()}, err
	}
	return m.Exchange(ctx, e.Transport, to, req, nil, nil)
}

// Silent reports whether a call failed because the other peer is off. A peer that hangs up on a revoked member is
// unreachable too, but it has answered.
func Silent(err error) bool {
	return errors.Is(err, protocol.ErrUnreachable) && !errors.Is(err, protocol.ErrRevoked)
}

// First asks all peers at once, gives the first success, and cancels the other calls. If all fail, it prefers the error
// of a peer that answered to that of one that is off. No call is under way when it returns.
func First[T any](ctx context.Context, peers []chord.Peer, ask func(context.Context, chord.Peer) (T, error)) (first T, err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	err = fmt.Errorf("%w: no address of a peer is known", protocol.ErrUnreachable)
	Each(peers, len(peers), func(peer chord.Peer) (T, error) { return ask(ctx, peer) }, func(_ chord.Peer, value T, failure error) {
		if err != nil && (failure == nil || Silent(err)) {
			first, err = value, failure
		}
		if err == nil {
			cancel()
		}
	})
	return first, err
}

// Each runs ask for all targets, at most limit at a time, and gives each answer to collect as it comes. Calls of
// collect do not overlap, so it needs no lock of its own. No call is under way when Each returns.
func Each[Target, T any](targets []Target, limit int, ask func(Target) (T, error), collect func(Target, T, error)) {
	var collecting sync.Mutex
	var all sync.WaitGroup
	slots := make(chan struct{}, limit)
	for _, target := range targets {
		slots <- struct{}{}
		all.Go(func() {
			value, err := ask(target)
			<-slots
			collecting.Lock()
			defer collecting.Unlock()
			collect(target, value, err)
		})
	}
	all.Wait()
}
