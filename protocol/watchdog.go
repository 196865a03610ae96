package protocol

import (
	"errors"
	"time"
)

var errSilent = errors.New("the peer fell silent")

// watch has the link guarded until the returned function is called.
func (ls *links) watch(l *link) (done func()) {
	l.calls.Add(1)
	select {
	case l.wake <- struct{}{}:
	default:
	}
	return func() { l.calls.Add(-1) }
}

// guard ends a connection on which calls wait and no packet arrives, and
// returns when the connection has ended for any reason.
//
// Any packet counts as a sign of life, since the other side acknowledges them
// however busy its handlers are. Silence is counted in ticks, not by the clock,
// so that a pause of this process does not make others look dead.
func (ls *links) guard(l *link) {
	const ticksToDeath = 7
	tick := time.NewTimer(time.Hour)
	defer tick.Stop()
	for quiet := 0; ; {
		if l.calls.Load() == 0 {
			quiet = 0
			select {
			case <-l.wake:
			case <-l.conn.Context().Done():
				return
			}
		}
		received := l.conn.received()
		tick.Reset(ls.t.cfg.Silence / ticksToDeath)
		select {
		case <-tick.C:
		case <-l.conn.Context().Done():
			return
		}
		if l.conn.received() != received {
			quiet = 0
			continue
		}
		quiet++
		switch {
		case l.calls.Load() == 0:
		case l.to.lane == controlLane && quiet >= ticksToDeath:
			ls.bury(l)
			return
		case quiet >= 3*ticksToDeath:
			// Congestion alone can silence bodies for a while, so this says nothing of the peer.
			l.silence()
			return
		case quiet%2 == 1:
			ls.prod(l)
		}
	}
}

// prod gives the peer something to acknowledge. For the bulk lane it asks on
// the control lane too, whose watchdog has the verdict.
func (ls *links) prod(l *link) {
	ping := frame{kind: Ping.code, header: []byte{0xa0}}
	ls.t.spawn(func() {
		// The watchdog reads the outcome from the packet count.
		_, _ = ls.t.converse(ls.t.ctx, l, ping, nil, nil)
	})
	if l.to.lane == bulkLane {
		ls.t.spawn(func() {
			if _, err := ls.t.exchange(ls.t.ctx, endpoint{l.to.peer, controlLane}, ping, nil, nil); err != nil && ls.suspect(l.to.peer) {
				l.silence()
			}
		})
	}
}

func (ls *links) bury(l *link) {
	ls.drop(l)
	ls.died(l.to.peer, errSilent)
	l.silence()
}

func (l *link) silence() {
	l.silent.Store(true)
	hangUp(l.conn, errSilent)
}
