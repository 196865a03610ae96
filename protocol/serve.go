package protocol

import (
	"context"
	"errors"
	"fmt"
	"time"
)

// Request is an incoming call as its handler sees it. It owns the call's stream, on which
// frames never interleave and none follows the answer. Only the handler's goroutine may use it.
type Request struct {
	// From is the caller. For a stranger, only Member is set.
	From Identity
	// BodyLength is the length of the body that the caller offers.
	BodyLength int

	wire    wire
	answer  []byte // the body that Attach set
	release func()

	writing  semaphore // keeps the frames of Waiting's timer apart from others, and guards answered
	answered bool
}

// ReadBody asks the caller for its body, and fills buf[:BodyLength] with it. A
// handler that declines without it has cost the caller no upload.
func (r *Request) ReadBody(buf []byte) ([]byte, error) {
	if r.BodyLength > cap(buf) {
		return nil, fmt.Errorf("a body of %d bytes was offered where at most %d fit", r.BodyLength, cap(buf))
	}
	if err := r.send(frame{kind: frameGoAhead}); err != nil {
		return nil, err
	}
	_, err := r.wire.Read(buf[:r.BodyLength])
	return buf[:r.BodyLength], err
}

// Attach gives the answer a body. release, unless nil, is called when the body
// is no longer needed.
func (r *Request) Attach(body []byte, release func()) {
	if r.release != nil {
		r.release()
	}
	r.answer, r.release = body, release
}

// Waiting sends "working" frames, so that the caller holds on, until done is called. None is
// written after done returns. Waiting is for waits on other peers or in a queue, which have
// bounds of their own, and not for the disk: a peer whose disk hangs should be passed over.
func (r *Request) Waiting() (done func()) {
	var timer *time.Timer // r.writing guards timer and over
	over, period := false, r.wire.stall/4
	r.writing.acquire()
	defer r.writing.release()
	timer = time.AfterFunc(period, func() {
		r.writing.acquire()
		defer r.writing.release()
		if !over && !r.answered && r.wire.writeFrame(frame{kind: frameWorking}) == nil {
			timer.Reset(period)
		}
	})
	return func() {
		r.writing.acquire()
		defer r.writing.release()
		over = true
		timer.Stop()
	}
}

// send writes a frame, unless the answer has been written: a frame after that
// would land inside the answer's body.
func (r *Request) send(f frame) error {
	r.writing.acquire()
	defer r.writing.release()
	if r.answered {
		return errors.New("the request has been answered")
	}
	r.answered = f.kind == frameAnswer || f.kind == frameFailure
	return r.wire.writeFrame(f)
}

// handler serves one Method, with the types of its headers hidden behind their encoding.
type handler struct {
	open  bool
	limit time.Duration
	serve func(ctx context.Context, r *Request, header []byte) ([]byte, error)
}

// Handle makes t answer the method with f. It must be called before Serve.
func (m Method[Req, Resp]) Handle(t *Transport, f func(ctx context.Context, r *Request, req Req) (Resp, error)) {
	t.handlers[m.code] = handler{open: m.open, limit: m.limit, serve: func(ctx context.Context, r *Request, header []byte) ([]byte, error) {
		req, err := Unmarshal[Req](header)
		if err != nil {
			return nil, fmt.Errorf("cannot read %s: %w", m, err)
		}
		resp, err := f(ctx, r, req)
		if err != nil {
			return nil, err
		}
		return Marshal(resp)
	}}
}

// Serve returns at once. From then on, calls are answered until the transport is closed.
func (t *Transport) Serve() error {
	accept, err := t.socket.listen(t.checkCaller, t.callers.isMember)
	if err != nil {
		return fmt.Errorf("cannot accept connections: %w", err)
	}
	t.spawn(func() {
		for {
			conn, err := accept(t.ctx)
			if err != nil {
				t.cfg.Log.Debug("no longer accepting connections", "cause", err)
				return
			}
			t.spawn(func() { t.serveConn(conn) })
		}
	})
	return nil
}

// serveConn admits or refuses a connection, and serves its streams until it ends.
func (t *Transport) serveConn(conn connection) {
	from, err := conn.identity()
	if err == nil {
		err = t.callers.add(conn, from)
		defer t.callers.remove(conn)
	}
	// Admit follows add, so that either it or a concurrent Readmit sees each revocation.
	if err == nil && !from.stranger() {
		err = t.cfg.Admit(from)
	}
	if err != nil {
		t.cfg.Log.Debug("refused a connection", "from", conn.RemoteAddr(), "cause", err)
		disconnect(conn, err)
		return
	}
	if from.stranger() {
		defer time.AfterFunc(strangerTime, func() { disconnect(conn, errors.New("a stranger's time is up")) }).Stop()
	}
	for {
		s, err := conn.acceptStream(t.ctx)
		if err != nil {
			disconnect(conn, context.Cause(t.ctx))
			return
		}
		if from.stranger() {
			t.serveStream(s, from) // A stranger gets one call at a time.
			continue
		}
		t.links.heardFrom(from.Peer, conn.RemoteAddr())
		t.spawn(func() { t.serveStream(s, from) })
	}
}

// serveStream answers one call, with its handler's result or a failure, and frees the stream.
func (t *Transport) serveStream(s stream, from Identity) {
	r := &Request{From: from, wire: wire{s, t.cfg.Stall}, writing: newSemaphore()}
	defer r.Attach(nil, nil)
	header, err := t.dispatch(r)
	answer := frame{kind: frameAnswer, header: header, body: len(r.answer)}
	if err == nil {
		err = answer.check()
	}
	if err != nil {
		answer, r.answer = frame{kind: frameFailure}, nil
		answer.header, err = Marshal(failureOf(err))
	}
	if err == nil {
		err = r.send(answer)
	}
	if err == nil {
		err = r.wire.writeBody(s.Context(), r.answer, t.upload)
	}
	if err != nil {
		t.cfg.Log.Debug("cannot answer", "caller", from.Name, "cause", err)
		s.abort()
	}
	s.close()
}

// dispatch reads a request within its caller's limits, and returns the header
// that the handler answers with.
func (t *Transport) dispatch(r *Request) ([]byte, error) {
	limit := maxHeader
	if r.From.stranger() {
		limit = maxStrangerHeader
	}
	f, length, err := readHead(r.wire, limit)
	if err != nil {
		return nil, err
	}
	refund, err := t.callers.charge(r.From.Member, length)
	if err != nil {
		return nil, err
	}
	defer refund()
	if f.header, err = readHeader(r.wire, length); err != nil {
		return nil, err
	}
	h, ok := t.handlers[f.kind]
	switch {
	case r.From.stranger() && !h.open:
		return nil, errors.New("only members of the ring may ask that")
	case !ok:
		return nil, fmt.Errorf("this peer does not answer requests of kind %d", f.kind)
	}
	elements, err := countElements(f.header)
	if err != nil {
		return nil, fmt.Errorf("cannot read the request: %w", err)
	}
	if refund, err = t.callers.charge(r.From.Member, elements*elementCost); err != nil {
		return nil, err
	}
	defer refund()
	r.BodyLength = f.body
	ctx, cancel := context.WithTimeout(r.wire.stream.Context(), h.limit)
	defer cancel()
	return h.serve(ctx, r, f.header)
}
