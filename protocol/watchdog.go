package protocol

import (
	"errors"
	"time"
)

var errSilent = errors.New("the peer fell silent")

// watch keeps l's watchdog active until the returned function is called.
func (l *link) watch() (done func()) {
	l.calls.Add(1)
	select {
	case l.wake <- struct{}{}:
	default:
	}
	return func() { l.calls.Add(-1) }
}

// runWatchdog ends a connection on which calls wait and no packet arrives, and
// returns when the connection has ended for any reason.
//
// Any packet counts as a sign of life, since the other side acknowledges them
// however busy its handlers are. Silence is counted in ticks, not by the clock,
// so that a pause of this process does not make others look dead.
func (ls *links) runWatchdog(l *link) {
	const ticksPerSilence = 7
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
		tick.Reset(ls.t.cfg.Silence / ticksPerSilence)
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
		case l.to.lane == controlLane && quiet >= ticksPerSilence:
			ls.declareDead(l)
			return
		case quiet >= 3*ticksPerSilence:
			// Congestion alone can silence the bulk lane, so the peer is not reported dead.
			l.closeAsSilent()
			return
		case quiet%2 == 1:
			ls.probe(l)
		}
	}
}

// probe sends a PING on l, to give the peer something to acknowledge. For the bulk lane
// it also sends one on the control lane, whose watchdog decides whether the peer is dead.
func (ls *links) probe(l *link) {
	ping := frame{kind: Ping.code, header: []byte{0xa0}}
	ls.t.spawn(func() {
		// The watchdog reads the outcome from the packet count.
		_, _ = ls.t.roundTrip(ls.t.ctx, l, ping, nil, nil)
	})
	if l.to.lane == bulkLane {
		ls.t.spawn(func() {
			if _, err := ls.t.exchange(ls.t.ctx, endpoint{l.to.peer, controlLane}, ping, nil, nil); err != nil && ls.suspect(l.to.peer) {
				l.closeAsSilent()
			}
		})
	}
}

// declareDead reports l's peer dead before it closes l, so that the calls which
// then fail find the peer suspected.
func (ls *links) declareDead(l *link) {
	ls.drop(l)
	ls.reportDead(l.to.peer, errSilent)
	l.closeAsSilent()
}

// closeAsSilent closes the connection, and makes its calls fail with errSilent.
func (l *link) closeAsSilent() {
	l.silent.Store(true)
	disconnect(l.conn, errSilent)
}
