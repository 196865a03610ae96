package protocol

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/ringvault/ringvault/chord"
)

// lane picks one of the two connections to a peer. Bodies have their own, so
// that they never queue ahead of the messages that keep the ring together.
type lane uint8

const (
	controlLane lane = iota
	bulkLane
)

// Method is one kind of request, with the types of its header and its answer's.
// A call of any method may be repeated without harm. A Method never changes.
type Method[Req, Resp any] struct {
	code byte
	name string
	lane lane
	// limit is the longest that a call may take, even if it makes progress.
	limit time.Duration
	// open allows strangers to call the method.
	open bool
	// exact marks a method that tests an address, and so never falls back to another.
	exact bool
}

// String gives the method's name in logs.
func (m Method[Req, Resp]) String() string { return m.name }

// Reply is an answer with its body and its authenticated sender.
type Reply[Resp any] struct {
	Value Resp
	Body  []byte
	From  Identity
}

// Call sends a request with no body to a peer. If to.ID is zero, any member of
// the ring at that address will do.
func (m Method[Req, Resp]) Call(ctx context.Context, t *Transport, to chord.Peer, req Req) (Resp, error) {
	reply, err := m.Exchange(ctx, t, to, req, nil, nil)
	return reply.Value, err
}

// Exchange is Call with bodies. It sends body once the peer asks for it, and
// reads the answer's body into the capacity of into. An error that the peer did
// not send itself, and that is not the context's or that of a request too
// large to send, wraps ErrUnreachable.
func (m Method[Req, Resp]) Exchange(ctx context.Context, t *Transport, to chord.Peer, req Req, body, into []byte) (Reply[Resp], error) {
	header, err := Marshal(req)
	request := frame{kind: m.code, header: header, body: len(body)}
	if err == nil {
		err = request.check()
	}
	if err != nil {
		return Reply[Resp]{}, fmt.Errorf("cannot send %s: %w", m, err)
	}
	limited, cancel := context.WithTimeout(ctx, m.limit)
	defer cancel()
	send := t.exchangeWithFallback
	if m.exact {
		send = t.exchange
	}
	raw, err := send(limited, endpoint{to, m.lane}, request, body, into)
	reply := Reply[Resp]{Body: raw.Body, From: raw.From}
	if err == nil {
		reply.Value, err = Unmarshal[Resp](raw.Value)
	}
	switch _, sent := errors.AsType[failure](err); {
	case err == nil:
		return reply, nil
	case ctx.Err() != nil:
		return Reply[Resp]{}, context.Cause(ctx)
	case sent:
		return Reply[Resp]{}, err
	}
	return Reply[Resp]{}, fmt.Errorf("%w from %s: %w", ErrUnreachable, to.Addr, err)
}

// exchangeWithFallback is exchange with a second try at the address that the peer has
// published, since others pass on a moved peer's old address for a while. The published
// address may be the older of the two, so it goes first only if it is connected.
func (t *Transport) exchangeWithFallback(ctx context.Context, to endpoint, request frame, body, into []byte) (Reply[[]byte], error) {
	listed := t.listed(to)
	if listed != to && t.links.connected(listed) {
		return t.exchange(ctx, listed, request, body, into)
	}
	reply, err := t.exchange(ctx, to, request, body, into)
	if _, answered := errors.AsType[failure](err); err == nil || answered || ctx.Err() != nil {
		return reply, err
	}
	// The peer may have published a new address during the first try.
	if listed = t.listed(to); listed == to {
		return reply, err
	}
	if reply, err = t.exchange(ctx, listed, request, body, into); err != nil {
		return reply, fmt.Errorf("at its listed address %s: %w", listed.peer.Addr, err)
	}
	return reply, nil
}

// listed returns the endpoint with the address that its peer has published, if there is one.
func (t *Transport) listed(to endpoint) endpoint {
	if t.cfg.Listed != nil {
		to.peer.Addr = cmp.Or(t.cfg.Listed(to.peer.ID), to.peer.Addr)
	}
	return to
}

// exchange makes a call to one address. It tries once more if a pooled
// connection turns out to have ended, as it has when the peer was restarted.
func (t *Transport) exchange(ctx context.Context, to endpoint, request frame, body, into []byte) (Reply[[]byte], error) {
	for again := true; ; again = false {
		began := time.Now()
		l, kept, err := t.links.get(ctx, to)
		if timeout, ok := errors.AsType[net.Error](err); ok && timeout.Timeout() && again && ctx.Err() == nil && time.Since(began) < t.cfg.Silence/2 {
			continue // This call joined an older dial near its end, and the peer may be back by now.
		}
		if err != nil {
			return Reply[[]byte]{}, err
		}
		reply, err := t.roundTrip(ctx, l, request, body, into)
		if err == nil {
			return reply, nil
		}
		if final := l.finalError(err); final != nil {
			return reply, final
		}
		if !again || !kept || ctx.Err() != nil || !errors.Is(err, net.ErrClosed) {
			return reply, err
		}
		t.links.drop(l)
	}
}

// roundTrip makes a call on a new stream of l, under its watchdog, and frees the stream.
func (t *Transport) roundTrip(ctx context.Context, l *link, request frame, body, into []byte) (Reply[[]byte], error) {
	defer l.watch()()
	reply := Reply[[]byte]{From: l.remote}
	s, err := l.openStream(ctx, t.cfg.Stall)
	if err != nil {
		return reply, err
	}
	defer context.AfterFunc(ctx, s.abort)()
	w := wire{s, t.cfg.Stall}

	f, err := t.sendRequest(ctx, l, w, request, body)
	if err == nil && f.body > cap(into) {
		err = fmt.Errorf("%w: a body of %d bytes where at most %d were asked for", errMalformed, f.body, cap(into))
	}
	if err == nil {
		reply.Value, reply.Body = f.header, into[:f.body]
		_, err = w.Read(reply.Body)
	}
	if err != nil {
		s.abort()
		return reply, err
	}
	s.close()
	return reply, nil
}

// sendRequest writes a request, and its body if the peer asks for it, and returns the answer frame.
func (t *Transport) sendRequest(ctx context.Context, l *link, w wire, request frame, body []byte) (frame, error) {
	if err := w.writeFrame(request); err != nil && !errors.Is(err, errStoppedReading) {
		return frame{}, err
	}
	if len(body) == 0 {
		w.stream.closeWrite()
	}
	for {
		f, err := readFrame(w)
		if err != nil {
			return f, err
		}
		l.frames.Add(1)
		switch f.kind {
		case frameAnswer:
			return f, nil
		case frameFailure:
			sent, err := Unmarshal[failure](f.header)
			if err != nil {
				return f, fmt.Errorf("%w: %w", errMalformed, err)
			}
			return f, sent
		case frameGoAhead:
			if err := w.writeBody(ctx, body, t.upload); err != nil && !errors.Is(err, errStoppedReading) {
				return f, err
			}
			body = nil
		case frameWorking:
		default:
			return f, fmt.Errorf("%w: a frame of kind %d", errMalformed, f.kind)
		}
	}
}
