package overlay

import (
	"context"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/protocol"
)

// Handler answers a request of a member.
type Handler[Req, Resp any] func(ctx context.Context, from protocol.Identity, req Req) (Resp, error)

// Answer sets the handler of a method, for other peers and for this one.
func Answer[Req, Resp any](o *Overlay, m protocol.Method[Req, Resp], f Handler[Req, Resp]) {
	o.local[m] = f
	m.Handle(o.Transport, func(ctx context.Context, r *protocol.Request, req Req) (Resp, error) {
		return f(ctx, r.From, req)
	})
}

// AnswerSlowly is Answer for a handler that waits for other peers. Its caller is told to hold on.
func AnswerSlowly[Req, Resp any](o *Overlay, m protocol.Method[Req, Resp], f Handler[Req, Resp]) {
	o.local[m] = f
	m.Handle(o.Transport, func(ctx context.Context, r *protocol.Request, req Req) (Resp, error) {
		defer r.Waiting()()
		return f(ctx, r.From, req)
	})
}

// Call asks one peer directly, which may be this one.
func Call[Req, Resp any](ctx context.Context, o *Overlay, m protocol.Method[Req, Resp], to chord.Peer, req Req) (Resp, error) {
	if f, ok := o.local[m].(Handler[Req, Resp]); ok && to.ID == o.Self.Peer.ID {
		return f(ctx, o.Transport.Self(), req)
	}
	return m.Call(ctx, o.Transport, to, req)
}
