package protocol

import (
	"bytes"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// quic-go sends at most 20 KiB at once. A batch over fullBatch had no room for another packet.
	fullBatch = 20<<10 - 1500
	// The kernel's limits on one send.
	maxRun, maxSegments = 65000, 64
	// gatherFor is how long a full batch waits for the next.
	gatherFor = 500 * time.Microsecond
	maxRuns   = 64
)

// gatherer joins quic-go's batches of datagrams for one address into sends of three times the
// size, in the same order. That saves two in three system calls, wake-ups and acknowledgements.
// Only a full batch is held back, since more is sure to follow it: slow links and small
// messages never wait. Each run has its own lock, so a send holds up no other address.
type gatherer struct {
	socket *net.UDPConn
	// failed makes the next batch go out directly, so that quic-go gets the error.
	failed atomic.Bool

	mu   sync.Mutex // guards runs
	runs map[netip.AddrPort]*run
}

// run holds the datagrams that wait to be sent to one address, and the timer that sends them. Only real
// sockets have runs, so its mutex is never held under testing/synctest.
type run struct {
	mu        sync.Mutex // guards the fields below, and keeps the sends in order
	data, oob []byte
	timer     *time.Timer
}

// runTo returns the run for an address. If there is none, it makes one or
// returns nil, as create says.
func (g *gatherer) runTo(to netip.AddrPort, create bool) *run {
	g.mu.Lock()
	defer g.mu.Unlock()
	r := g.runs[to]
	if r == nil && create {
		if len(g.runs) >= maxRuns {
			clear(g.runs) // their timers send what they have
		}
		r = new(run)
		r.timer = time.AfterFunc(gatherFor, func() {
			r.mu.Lock()
			defer r.mu.Unlock()
			g.flush(r, to)
		})
		g.runs[to] = r
	}
	return r
}

// write sends a batch, or adds it to its address's run. It keeps no reference to b or oob.
func (g *gatherer) write(b, oob []byte, addr *net.UDPAddr) (int, int, error) {
	to, segment := addr.AddrPort(), segmentOption(oob, unix.UDP_SEGMENT)
	more := len(b) > fullBatch && segment > 0 && len(b)%segment == 0 && !g.failed.Load()
	if r := g.runTo(to, more); r != nil {
		r.mu.Lock()
		defer r.mu.Unlock()
		fits := func() bool { return len(r.data)+len(b) <= min(maxRun, maxSegments*segment) }
		if !bytes.Equal(oob, r.oob) || !fits() {
			g.flush(r, to)
		}
		if len(r.data) > 0 || more {
			if len(r.data) == 0 {
				r.oob = append(r.oob[:0], oob...)
				r.timer.Reset(gatherFor)
			}
			if r.data = append(r.data, b...); !more || !fits() {
				g.flush(r, to)
			}
			return len(b), len(oob), nil
		}
	}
	n, oobn, err := g.socket.WriteMsgUDP(b, oob, addr)
	if err == nil && len(b) > fullBatch {
		g.failed.Store(false)
	}
	return n, oobn, err
}

// flush sends a run, whose lock the caller holds. QUIC recovers a failed send as lost packets.
func (g *gatherer) flush(r *run, to netip.AddrPort) {
	if len(r.data) == 0 {
		return
	}
	r.timer.Stop()
	if _, _, err := g.socket.WriteMsgUDP(r.data, r.oob, net.UDPAddrFromAddrPort(to)); err != nil {
		g.failed.Store(true)
	}
	r.data = r.data[:0]
}
