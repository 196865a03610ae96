package protocol

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ringvault/ringvault/chord"
)

const (
	maxLinks    = 2048
	maxSuspects = 4096
)

// endpoint is what a link leads to: one lane of a peer at one address.
type endpoint struct {
	peer chord.Peer
	lane lane
}

// link is a connection that this side dialled, or is dialling, and that all calls to
// its endpoint share. The goroutine of links.run owns it from the dial to its end.
// It needs no lock: others read conn, remote and err only once ready is closed.
type link struct {
	to     endpoint
	ready  chan struct{} // closed once conn and remote, or err, are set
	conn   connection
	remote Identity
	err    error

	calls  atomic.Int32  // counts the calls under way
	wake   chan struct{} // tells the watchdog that a call has begun
	silent atomic.Bool   // is set if the watchdog closed the connection
	frames atomic.Uint64 // counts the frames that calls have read, as a sign of progress
}

// links is the pool of outgoing connections. It keeps at most one for each endpoint,
// dials when one is needed, and remembers the suspects: the peers that did not answer.
type links struct {
	t       *Transport
	dialler dialler

	mu       sync.Mutex // guards the maps, and is not held during a dial or a callback
	pool     map[endpoint]*link
	suspects map[chord.ID]suspicion
	dialling map[*link]bool // true once its peer has called from the address dialled
}

// suspicion records at which address, and when, a peer last failed to answer.
type suspicion struct {
	addr  string
	tried time.Time
}

func newLinks(t *Transport, d dialler) *links {
	return &links{t: t, dialler: d, pool: map[endpoint]*link{}, suspects: map[chord.ID]suspicion{}, dialling: map[*link]bool{}}
}

// get returns a connection, and whether it was open before the call.
func (ls *links) get(ctx context.Context, to endpoint) (l *link, kept bool, err error) {
	if l, err = ls.start(to); err != nil {
		return nil, false, err
	}
	if l.isOpen() {
		return l, true, nil
	}
	select {
	case <-l.ready:
		return l, false, l.err
	case <-ctx.Done():
		return nil, false, context.Cause(ctx)
	}
}

// start dials unless a connection is open or on its way. The dial outlives the
// caller, since others may wait for it too.
func (ls *links) start(to endpoint) (*link, error) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	if l := ls.pool[to]; l != nil {
		return l, nil
	}
	if len(ls.pool) >= maxLinks {
		return nil, fmt.Errorf("%d connections are open, which is the limit", maxLinks)
	}
	l := &link{to: to, ready: make(chan struct{}), wake: make(chan struct{}, 1)}
	if !ls.t.spawn(func() { ls.run(l) }) {
		return nil, errStopping
	}
	ls.pool[to], ls.dialling[l] = l, false
	return l, nil
}

// run dials l, watches it until it ends, and takes it out of the pool. It reports the peer
// dead if the dial fails, or if the connection is closed for a reason other than a refusal.
func (ls *links) run(l *link) {
	l.conn, l.err = ls.dial(l.to.peer)
	if heard := ls.endDial(l); heard && l.err != nil {
		// The peer started after the dial's last packet, and must not be reported dead.
		l.conn, l.err = ls.dial(l.to.peer)
	}
	if l.err == nil {
		l.remote, l.err = l.conn.identity()
	}
	if l.err != nil {
		ls.drop(l)
		ls.reportDead(l.to.peer, l.err)
		close(l.ready)
		return
	}
	ls.heardFrom(l.remote.Peer, l.conn.RemoteAddr())
	close(l.ready)
	// A Readmit between the handshake and now has missed this link, so Admit is asked again.
	if err := ls.t.cfg.Admit(l.remote); err != nil {
		disconnect(l.conn, err)
	}
	ls.runWatchdog(l)
	ls.drop(l)
	if closed, ok := errors.AsType[*closedError](l.conn.cause()); ok && closed.code != closedRefused {
		ls.reportDead(l.to.peer, closed)
	}
}

// endDial ends l's first dial, and reports whether its peer was heard from meanwhile.
func (ls *links) endDial(l *link) bool {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	heard := ls.dialling[l]
	delete(ls.dialling, l)
	return heard
}

// openStream opens a stream for a call. While the peer has as many as it allows,
// openStream waits, and gives up only if no call on the link reads a frame for stall.
func (l *link) openStream(ctx context.Context, stall time.Duration) (stream, error) {
	for {
		before := l.frames.Load()
		waiting, cancel := context.WithTimeout(ctx, stall)
		s, err := l.conn.openStream(waiting)
		cancel()
		if !errors.Is(err, context.DeadlineExceeded) || ctx.Err() != nil {
			return s, err
		}
		if l.frames.Load() == before {
			return nil, fmt.Errorf("all its calls stalled for %s", stall)
		}
	}
}

// drop takes l out of the pool, unless a newer link has replaced it. It does not close l.
func (ls *links) drop(l *link) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	if ls.pool[l.to] == l {
		delete(ls.pool, l.to)
	}
}

func (ls *links) open() (open []*link) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	for _, l := range ls.pool {
		if l.isOpen() {
			open = append(open, l)
		}
	}
	return open
}

func (ls *links) connected(to endpoint) bool {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	l := ls.pool[to]
	return l != nil && l.isOpen()
}

func (l *link) isOpen() bool {
	select {
	case <-l.ready:
		return l.err == nil
	default:
		return false
	}
}

// reportDead makes p a suspect and tells TransportConfig.Dead, unless this side is stopping.
func (ls *links) reportDead(p chord.Peer, cause error) {
	if ls.t.ctx.Err() != nil || p.ID == (chord.ID{}) {
		return
	}
	ls.mu.Lock()
	_, known := ls.suspects[p.ID]
	if !known && len(ls.suspects) >= maxSuspects {
		clear(ls.suspects)
	}
	ls.suspects[p.ID] = suspicion{addr: p.Addr, tried: time.Now()}
	ls.mu.Unlock()
	if !known {
		ls.t.cfg.Log.Debug("a peer does not answer", "peer", p.ID.Short(), "address", p.Addr, "cause", cause)
	}
	ls.t.cfg.Dead(p)
}

// heardFrom clears a peer of suspicion, and tells the dials to that address that it is up.
func (ls *links) heardFrom(id chord.ID, addr net.Addr) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	delete(ls.suspects, id)
	for l := range ls.dialling {
		if l.to.peer.ID == id && l.to.peer.Addr == addr.String() {
			ls.dialling[l] = true
		}
	}
}

// suspect implements Transport.Suspect. It redials at most once in an eighth of Silence.
func (ls *links) suspect(p chord.Peer) bool {
	ls.mu.Lock()
	s, ok := ls.suspects[p.ID]
	ls.mu.Unlock()
	if !ok || s.addr != p.Addr {
		return false
	}
	if time.Since(s.tried) > ls.t.cfg.Silence/8 {
		l, err := ls.start(endpoint{p, controlLane})
		return err != nil || !l.isOpen()
	}
	return true
}

func (ls *links) dial(to chord.Peer) (connection, error) {
	return ls.dialler.dial(ls.t.ctx, to, func(id Identity) error { return ls.t.checkCallee(to.ID, id) })
}

// finalError returns the error to report for a failed call if the connection
// ended in a way that makes another try pointless. Otherwise it returns nil.
func (l *link) finalError(err error) error {
	if l.silent.Load() {
		return errSilent
	}
	switch closed, ok := errors.AsType[*closedError](err); {
	case !ok:
		return nil
	case closed.code == closedRevoked && closed.remote:
		return ErrRevoked
	case closed.code == closedRefused:
		return nil
	default:
		return errors.New(printable(closed.reason))
	}
}
