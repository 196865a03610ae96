package protocol

import (
	"bytes"
	"context"
	"net"
	"os"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quic-go/quic-go/testutils/simnet"
)

// simulatedSockets returns two sockets of an in-memory network with the given
// one-way latency. It must be called inside a synctest bubble.
func simulatedSockets(t *testing.T, latency time.Duration) (a, b net.PacketConn) {
	network := &simnet.Simnet{Router: &simnet.PerfectRouter{}}
	t.Cleanup(func() { check(t, network.Close()) })
	socket := func(port int) net.PacketConn {
		// simnet compares the bytes of addresses, and a transport dials IPv4 with four.
		return network.NewEndpoint(&net.UDPAddr{IP: net.IP{127, 0, 0, 1}, Port: port}, simnet.NodeBiDiLinkSettings{Latency: latency})
	}
	return socket(1), socket(2)
}

// The answer's header takes many round trips, so the timer of Waiting fires
// while it is being written. If the timer then waited on a mutex, virtual time
// would stand still and this test would hang.
func TestWaitingDuringASlowAnswerLetsVirtualTimePass(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const stall = time.Second
		header, body := noise(1, 1<<20), noise(2, 100<<10)
		here, there := simulatedSockets(t, stall/10)
		a := start(t, setup{name: "a", socket: here, stall: stall})
		b := start(t, setup{name: "b", socket: there, stall: stall, handle: func(tr *Transport) {
			ask.Handle(tr, func(_ context.Context, r *Request, _ []byte) ([]byte, error) {
				r.Waiting()
				time.Sleep(3*stall + stall/8)
				r.Attach(body, nil)
				return header, nil
			})
		}})
		reply, err := ask.Exchange(t.Context(), a.Transport, b.peer, nil, nil, make([]byte, len(body)))
		check(t, err)
		if !bytes.Equal(reply.Value, header) || !bytes.Equal(reply.Body, body) {
			t.Error("a frame landed inside the answer")
		}
	})
}

// pipeStream is a stream whose every write waits for its reader. It has only the methods for writing.
type pipeStream struct {
	stream
	pipe net.Conn
}

func (s pipeStream) Write(b []byte) (int, error)        { return s.pipe.Write(b) }
func (s pipeStream) SetWriteDeadline(t time.Time) error { return s.pipe.SetWriteDeadline(t) }

func TestWaitingEndsOnlyAfterItsLastFrame(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const stall = time.Second
		here, there := net.Pipe()
		r := &Request{wire: wire{pipeStream{pipe: here}, stall}, writing: newSemaphore()}
		done := r.Waiting()
		time.Sleep(stall / 2)
		ended := inBackground(func() error { done(); return nil })
		if synctest.Wait(); len(ended) > 0 {
			t.Fatal("done returned while a frame was being written")
		}
		if f, err := readFrame(there); err != nil || f.kind != frameWorking {
			t.Fatalf("got the frame %+v, %v", f, err)
		}
		check(t, <-ended)
		check(t, there.SetReadDeadline(time.Now().Add(10*stall)))
		_, err := readFrame(there)
		wantIs(t, err, os.ErrDeadlineExceeded)
	})
}
