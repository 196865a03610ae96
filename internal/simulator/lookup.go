package simulator

import (
	"time"

	"github.com/ringvault/ringvault/chord"
)

const (
	// lookupTimeout is how long a lookup waits for a hop, as in the paper.
	lookupTimeout = 500 * time.Millisecond
	maxHops       = 256
)

// Lookup is the outcome of looking up one key.
type Lookup struct {
	Key chord.ID
	// Route has the numbers of the nodes that it reached, the asker first.
	Route []int
	// Timeouts counts the hops that it tried in vain.
	Timeouts int
	// Failed is true unless Route ends at the key's true successor.
	Failed bool
}

// pendingLookup is a lookup under way. Like the daemon's routed messages it goes hop
// by hop, and tries the next candidate of a Route when one does not answer.
type pendingLookup struct {
	Lookup
	network *network
	began   time.Duration
	done    func(Lookup)
}

func (w *network) lookUp(from *node, key chord.ID, done func(Lookup)) {
	l := &pendingLookup{Lookup: Lookup{Key: key}, network: w, began: w.now, done: done}
	l.arrive(from, false)
}

func (l *pendingLookup) arrive(at *node, final bool) {
	l.Route = append(l.Route, at.number)
	if !final {
		if route := at.Route(l.Key); !route.Mine {
			l.try(route.Hops)
			return
		}
	}
	l.Failed = !l.isCorrectEnd(at)
	l.done(l.Lookup)
}

func (l *pendingLookup) try(hops []chord.Hop) {
	w := l.network
	if len(hops) == 0 || len(l.Route) > maxHops {
		l.Failed = true
		l.done(l.Lookup)
		return
	}
	delay := w.delay()
	w.after(delay, func() {
		if next := w.byAddr[hops[0].Peer.Addr]; next != nil && !w.frozen(next) {
			l.arrive(next, hops[0].Final)
			return
		}
		l.Timeouts++
		w.after(lookupTimeout-delay, func() { l.try(hops[1:]) })
	})
}

// isCorrectEnd reports whether end is the key's successor. A node that was frozen during the lookup
// may be passed over, as nobody can tell it from a dead one.
func (l *pendingLookup) isCorrectEnd(end *node) bool {
	members := l.network.members
	first, _ := members.search(l.Key)
	for i := range members {
		n := members.at(first + i)
		if n == end {
			return true
		}
		if n.frozenUntil <= l.began {
			return false
		}
	}
	return false
}
