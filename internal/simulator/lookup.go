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

// journey is a lookup under way. Like the daemon's routed messages it goes hop
// by hop, and tries the next candidate of a Route when one does not answer.
type journey struct {
	Lookup
	network *network
	began   time.Duration
	done    func(Lookup)
}

func (w *network) lookUp(from *node, key chord.ID, done func(Lookup)) {
	j := &journey{Lookup: Lookup{Key: key}, network: w, began: w.now, done: done}
	j.arrive(from, false)
}

func (j *journey) arrive(at *node, final bool) {
	j.Route = append(j.Route, at.number)
	if !final {
		if route := at.Route(j.Key); !route.Mine {
			j.try(route.Hops)
			return
		}
	}
	j.Failed = !j.rightly(at)
	j.done(j.Lookup)
}

func (j *journey) try(hops []chord.Hop) {
	w := j.network
	if len(hops) == 0 || len(j.Route) > maxHops {
		j.Failed = true
		j.done(j.Lookup)
		return
	}
	delay := w.delay()
	w.after(delay, func() {
		if next := w.byAddr[hops[0].Peer.Addr]; next != nil && !w.frozen(next) {
			j.arrive(next, hops[0].Final)
			return
		}
		j.Timeouts++
		w.after(lookupTimeout-delay, func() { j.try(hops[1:]) })
	})
}

// rightly reports whether end is the key's successor. A node that was frozen
// during the lookup may be passed over, as nobody can tell it from a dead one.
func (j *journey) rightly(end *node) bool {
	members := j.network.members
	first, _ := members.search(j.Key)
	for i := range members {
		n := members.at(first + i)
		if n == end {
			return true
		}
		if n.thaw <= j.began {
			return false
		}
	}
	return false
}
