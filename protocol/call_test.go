package protocol

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/fxamacker/cbor/v2"
	"golang.org/x/sync/errgroup"

	"github.com/ringvault/ringvault/chord"
)

func TestBothSidesKnowEachOther(t *testing.T) {
	a := start(t, setup{name: "a"})
	b := start(t, setup{name: "b", handle: func(tr *Transport) {
		ask.Handle(tr, func(_ context.Context, r *Request, _ []byte) ([]byte, error) { return r.From.Peer[:], nil })
	}})
	_, port, err := net.SplitHostPort(b.peer.Addr)
	check(t, err)
	for _, to := range []chord.Peer{b.peer, {Addr: b.peer.Addr}, {ID: b.peer.ID, Addr: "localhost:" + port}} {
		reply, err := ask.Exchange(t.Context(), a.Transport, to, nil, nil, nil)
		check(t, err)
		if !bytes.Equal(reply.Value, a.peer.ID[:]) || reply.From.Name != "b" || reply.From.Member != b.Self().Member {
			t.Fatalf("the reply from %v is %+v", to, reply)
		}
	}
	check(t, a.ping(a.peer))
	wantError(t, a.ping(chord.Peer{ID: chord.ID{1}, Addr: b.peer.Addr}), `another peer, "b"`)
	wantIs(t, a.ping(chord.Peer{Addr: "no port"}), ErrUnreachable)
}

func TestHeadersAndBodiesArriveWhole(t *testing.T) {
	a, b := start(t, setup{name: "a"}), start(t, setup{name: "b", handle: echo})
	var calls errgroup.Group
	for i, size := range []int{0, 1, 1200, 64 << 10, 1<<20 + 1, MaxChunk} {
		for _, call := range []func(*node, []byte) ([]byte, error){a.ask, a.haul} {
			calls.Go(func() error {
				sent := noise(byte(i), size)
				got, err := call(b, sent[:min(size, maxHeader-5)])
				if err == nil && !bytes.Equal(got, sent[:min(size, maxHeader-5)]) {
					err = fmt.Errorf("%d bytes came back changed", size)
				}
				return err
			})
		}
	}
	check(t, calls.Wait())
	got, err := a.haul(b, noise(9, MaxChunk))
	if err != nil || !bytes.Equal(got, noise(9, MaxChunk)) {
		t.Fatalf("the largest body came back changed: %v", err)
	}
}

func TestMoreCallsThanStreams(t *testing.T) {
	onEachLane(t, func(t *testing.T, call func(from, to *node) error) {
		a, b := start(t, setup{name: "a"}), start(t, setup{name: "b", handle: echo})
		var calls errgroup.Group
		for range 4 * streamsPerCaller {
			calls.Go(func() error { return call(a, b) })
		}
		check(t, calls.Wait())
	})
}

func TestFailuresKeepTheirMeaning(t *testing.T) {
	known := []error{ErrNoRoom, ErrNotHeld, ErrRevoked, ErrWrongBody, ErrNewerFormat, ErrUnreachable}
	a := start(t, setup{name: "a"})
	b := start(t, setup{name: "b", handle: func(tr *Transport) {
		ask.Handle(tr, func(_ context.Context, _ *Request, req []byte) ([]byte, error) {
			if len(req) > 1 {
				return nil, errors.New(string(req))
			}
			return nil, fmt.Errorf("because: %w", known[req[0]])
		})
	}})
	for i, sent := range known {
		_, err := a.ask(b, []byte{byte(i)})
		// That a third peer did not answer says nothing against this one.
		wantRefusal(t, err, "because: "+sent.Error())
		for j, other := range known[:len(known)-1] {
			if errors.Is(err, other) != (i == j) {
				t.Errorf("%v is %v: %v", err, other, i != j)
			}
		}
	}
	_, err := a.ask(b, []byte("\x1b[2J\xff"+strings.Repeat("x", 5000)))
	if wantRefusal(t, err, "xxx"); len(err.Error()) > maxFailureText+2 || strings.Contains(err.Error(), "\x1b") {
		t.Errorf("the text was not tamed: %q", err)
	}
	_, err = a.haul(b, nil)
	wantRefusal(t, err, "does not answer requests of kind 201")
	_, err = Method[int, None]{code: ask.code, limit: brief}.Call(t.Context(), a.Transport, b.peer, 7)
	wantRefusal(t, err, "cannot read ASK")
	if a.reportedDead(b) || a.Suspect(b.peer) {
		t.Error("a peer that answers was taken for dead")
	}
}

func TestDeclinedBodyIsNotSent(t *testing.T) {
	a := start(t, setup{name: "a"})
	b := start(t, setup{name: "b", handle: func(tr *Transport) {
		haul.Handle(tr, func(context.Context, *Request, None) (None, error) { return None{}, ErrNoRoom })
	}})
	_, err := a.haul(b, make([]byte, MaxChunk))
	wantIs(t, err, ErrNoRoom)
	if sent := a.links.open()[0].conn.(quicConn).ConnectionStats().BytesSent; sent > 100<<10 {
		t.Fatalf("%d bytes were sent", sent)
	}
}

func TestLimitsOnSizes(t *testing.T) {
	released := make(chan None, 3)
	a := start(t, setup{name: "a"})
	b := start(t, setup{name: "b", handle: func(tr *Transport) {
		ask.Handle(tr, func(context.Context, *Request, []byte) ([]byte, error) { return make([]byte, maxHeader), nil })
		haul.Handle(tr, func(_ context.Context, r *Request, _ None) (None, error) {
			r.Attach(make([]byte, 100+r.BodyLength*MaxChunk), func() { released <- None{} })
			_, err := r.ReadBody(make([]byte, 1))
			return None{}, err
		})
	}})
	_, err := a.ask(b, make([]byte, maxHeader))
	wantRefusal(t, err, "cannot send ASK")
	_, err = a.haul(b, make([]byte, MaxChunk+1))
	wantRefusal(t, err, "cannot send HAUL")
	_, err = a.ask(b, nil)
	wantRefusal(t, err, "over the limits")
	_, err = a.haul(b, nil)
	wantError(t, err, "100 bytes where at most 0 were asked for")
	_, err = a.haul(b, make([]byte, 1))
	wantRefusal(t, err, "over the limits")
	_, err = a.haul(b, make([]byte, 2))
	wantRefusal(t, err, "at most 1 fit")
	for range cap(released) {
		<-released
	}
}

func TestBadFramesAreAnswered(t *testing.T) {
	a, b := start(t, setup{name: "a"}), start(t, setup{name: "b"})
	check(t, a.ping(b.peer))
	for want, request := range map[string][]byte{
		"needs a newer ringvault": {version + 1, 1, 0, 0, 0, 0, 0, 0, 0, 0},
		"over the limits":         {version, 1, 0xff, 0xff, 0xff, 0xff, 0, 0, 0, 0},
		"unexpected EOF":          {version, 1, 0, 0, 0, 9, 0, 0, 0, 0, 1},
	} {
		stream, err := a.links.open()[0].conn.openStream(t.Context())
		check(t, err)
		w := wire{stream, time.Minute}
		check(t, w.write(request))
		stream.closeWrite()
		f, err := readFrame(w)
		check(t, err)
		sent, err := Unmarshal[failure](f.header)
		check(t, err)
		wantError(t, sent, want)
	}
	check(t, a.ping(b.peer))
}

func TestOneMemberCannotFillThePeerWithHeaders(t *testing.T) {
	large, err := Marshal(make([]byte, maxHeader-5))
	check(t, err)
	t.Run("large as sent", func(t *testing.T) { fillWithHeaders(t, large, maxCharged/maxHeader) })
	t.Run("large once decoded", func(t *testing.T) { fillWithHeaders(t, hollow(2), 3) })
}

// fillWithHeaders has one member leave as many requests open as fit.
func fillWithHeaders(t *testing.T, header cbor.RawMessage, fit int) {
	hold := Method[cbor.RawMessage, None]{code: 203, limit: time.Hour}
	pass := Method[cbor.RawMessage, None]{code: 204, limit: time.Hour}
	held, release := make(chan None, fit+2), make(chan None)
	a, other := start(t, setup{name: "a"}), start(t, setup{name: "other"})
	b := start(t, setup{name: "b", handle: func(tr *Transport) {
		pass.Handle(tr, func(context.Context, *Request, cbor.RawMessage) (None, error) { return None{}, nil })
		hold.Handle(tr, func(ctx context.Context, _ *Request, _ cbor.RawMessage) (None, error) {
			held <- None{}
			select {
			case <-release:
			case <-ctx.Done():
			}
			return None{}, ctx.Err()
		})
	}})
	send := func(m Method[cbor.RawMessage, None], from *Transport) error {
		_, err := m.Exchange(t.Context(), from, b.peer, header, nil, nil)
		return err
	}
	// One at a time, since each header has a time limit for its way.
	calls, failed := errgroup.WithContext(t.Context())
	for range fit {
		calls.Go(func() error { return send(hold, a.Transport) })
		select {
		case <-held:
		case <-failed.Done():
			t.Fatal(context.Cause(failed))
		}
	}
	wantRefusal(t, send(pass, a.Transport), "64 MiB at a time")
	check(t, a.ping(b.peer))
	check(t, send(pass, other.Transport))

	close(release)
	check(t, calls.Wait())
	check(t, send(pass, a.Transport))
}

func TestCancellingEndsTheHandler(t *testing.T) {
	started, ended := make(chan None, 1), make(chan None)
	a := start(t, setup{name: "a"})
	endless := Method[None, None]{code: 202, limit: time.Hour}
	b := start(t, setup{name: "b", handle: func(tr *Transport) {
		endless.Handle(tr, func(ctx context.Context, _ *Request, _ None) (None, error) {
			started <- None{}
			<-ctx.Done()
			close(ended)
			return None{}, nil
		})
	}})
	ctx, cancel := context.WithCancel(t.Context())
	go func() { <-started; cancel() }()
	_, err := endless.Call(ctx, a.Transport, b.peer, None{})
	wantRefusal(t, err, context.Canceled.Error())
	<-ended
}

func TestUploadLimit(t *testing.T) {
	t.Parallel()
	// At a byte a second the body cannot leave within the method's limit, which the limiter knows at once.
	slow, b := start(t, setup{name: "slow", uploadLimit: 1}), start(t, setup{name: "b", handle: echo})
	_, err := slow.haul(b, make([]byte, 1000))
	wantError(t, err, "would exceed")
	_, err = slow.ask(b, make([]byte, 100_000))
	check(t, err)

	// A body that takes longer than Stall is waited for, in both directions.
	limited := setup{name: "a", uploadLimit: 256 << 10, stall: time.Second, handle: echo}
	a := start(t, limited)
	limited.name = "c"
	sent := noise(1, 300<<10)
	got, err := a.haul(start(t, limited), sent)
	if err != nil || !bytes.Equal(got, sent) {
		t.Fatalf("the body came back changed: %v", err)
	}
}

func TestSenderStopsWaitingForItsTurnWhenTheReceiverGivesUp(t *testing.T) {
	t.Parallel()
	patient := Method[None, None]{code: 204, limit: time.Hour}
	slow := start(t, setup{name: "slow", uploadLimit: 1})
	b := start(t, setup{name: "b", stall: time.Second, handle: func(tr *Transport) {
		patient.Handle(tr, func(_ context.Context, r *Request, _ None) (None, error) {
			_, err := r.ReadBody(make([]byte, r.BodyLength))
			return None{}, err
		})
	}})
	// Not a deadline, which the limiter would see. The second turn is over four minutes away.
	ctx, cancel := context.WithCancel(t.Context())
	defer time.AfterFunc(time.Minute, cancel).Stop()
	_, err := patient.Exchange(ctx, slow.Transport, b.peer, None{}, make([]byte, 1000), nil)
	wantRefusal(t, err, "stalled")
}

func BenchmarkBodies(b *testing.B) {
	const callers = 4
	buffers := make(chan []byte, callers)
	for range callers {
		buffers <- make([]byte, MaxChunk)
	}
	from := start(b, setup{name: "from"})
	to := start(b, setup{name: "to", handle: func(tr *Transport) {
		haul.Handle(tr, func(_ context.Context, r *Request, _ None) (None, error) {
			buf := <-buffers
			defer func() { buffers <- buf }()
			_, err := r.ReadBody(buf)
			return None{}, err
		})
	}})
	body := noise(0, MaxChunk)
	var calls errgroup.Group
	calls.SetLimit(callers)
	b.SetBytes(MaxChunk)
	b.ReportAllocs()
	b.ResetTimer()
	for range b.N {
		calls.Go(func() error {
			_, err := haul.Exchange(b.Context(), from.Transport, to.peer, None{}, body, nil)
			return err
		})
	}
	check(b, calls.Wait())
}

func BenchmarkPing(b *testing.B) {
	from, to := start(b, setup{name: "from"}), start(b, setup{name: "to"})
	b.ReportAllocs()
	for b.Loop() {
		check(b, from.ping(to.peer))
	}
}
