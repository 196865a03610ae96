package simulator

import (
	"context"
	"slices"
	"time"

	"github.com/ringvault/ringvault/chord"
)

const (
	scheduleNodes  = 32 // at most, at the start
	scheduleEvents = 40
	convergeLimit  = 5 * time.Minute
	// stayFor is how long a converged ring must then stay correct.
	stayFor = 10 * time.Second
)

// recoveryResult is how a ring came through runSchedule.
type recoveryResult struct {
	// took is the simulated time from the last fault to a ring that stayed correct.
	took time.Duration
	// introduced is true if the faults left some nodes with no address of the
	// rest, nor the rest of them, so that they had to be given one.
	introduced bool
}

// runSchedule puts a ring through the joins, leaves, crashes, restarts, freezes,
// lost messages and partitions that the seed draws. Then the faults stop. It
// returns an error unless the ring converges and stays correct.
func runSchedule(ctx context.Context, seed uint64) (recoveryResult, error) {
	w := newNetwork(seed, chord.Config{})
	w.config.Successors = 1 + w.rand.IntN(7)
	if err := w.form(ctx, randomIDs(w.rand, 1+w.rand.IntN(scheduleNodes), MaxBits)); err != nil {
		return recoveryResult{}, err
	}
	for range scheduleEvents {
		w.injectFault()
		// The next fault mostly comes before the ring has recovered from the last.
		w.run(time.Duration(w.rand.ExpFloat64() * float64(2*time.Second)))
	}
	w.clearFaults()
	introduced := w.introduce()
	cleared := w.now
	if err := w.runUntil(ctx, convergeLimit, w.checkRing); err != nil {
		return recoveryResult{}, err
	}
	// Timeouts that began during the faults may still disturb it once.
	converged := w.now
	for w.now < converged+stayFor {
		w.run(tick)
		if w.checkRing() != nil {
			if err := w.runUntil(ctx, cleared+convergeLimit-w.now, w.checkRing); err != nil {
				return recoveryResult{}, err
			}
			converged = w.now
		}
	}
	return recoveryResult{took: converged - cleared, introduced: introduced}, w.converge(ctx, convergeLimit)
}

// injectFault makes one random thing happen.
func (w *network) injectFault() {
	live := w.live()
	n := live[w.rand.IntN(len(live))]
	switch w.rand.IntN(10) {
	case 0, 1:
		for range 1 + w.rand.IntN(4) {
			w.start(randomID(w.rand, MaxBits), n.peer).partition = n.partition
		}
	case 2:
		// Neighbours die together, at times more of them than a successor list holds.
		for range min(1+w.rand.IntN(w.config.Successors+1), len(w.members)-1) {
			w.crash(w.members.successor(n.peer.ID))
		}
	case 3:
		if len(live) > 1 {
			known := n.Known()
			w.leave(n)
			// Leave empties the cache, and a later restart needs the peers that the node knew.
			n.Join(known...)
		}
	case 4, 5:
		for _, old := range w.nodes {
			if old.dead && w.chance(0.3) {
				w.restart(old, w.chance(0.3))
			}
		}
	case 6:
		n.frozenUntil = w.now + time.Duration(w.rand.Int64N(int64(15*time.Second)))
	case 7:
		w.loss, w.duplicate = w.rand.Float64()*0.5, w.rand.Float64()*0.2
	case 8:
		partitions := 2 + w.rand.IntN(2)
		for _, n := range w.nodes {
			n.partition = w.rand.IntN(partitions)
		}
	case 9:
		w.heal()
	}
}

// heal ends a partition.
func (w *network) heal() {
	for _, n := range w.nodes {
		n.partition = 0
	}
}

// clearFaults ends every fault.
func (w *network) clearFaults() {
	w.heal()
	w.loss, w.duplicate = 0, 0
	for _, n := range w.nodes {
		n.frozenUntil = 0
	}
}

// introduce does what an operator would for nodes that no chain of remembered addresses links to
// the rest, since no protocol could unite them: it gives one node of each such group an address. It
// reports whether it had to.
func (w *network) introduce() (needed bool) {
	live := w.live()
	links := map[*node][]*node{}
	for _, n := range live {
		for _, p := range n.Known() {
			if other := w.byAddr[p.Addr]; other != nil {
				links[n], links[other] = append(links[n], other), append(links[other], n)
			}
		}
	}
	reached := map[*node]bool{}
	var reach func(*node)
	reach = func(n *node) {
		if !reached[n] {
			reached[n] = true
			for _, other := range links[n] {
				reach(other)
			}
		}
	}
	reach(live[0])
	for _, n := range live {
		if !reached[n] {
			w.send(n.Join(live[0].peer))
			reach(n)
			needed = true
		}
	}
	return needed
}

// restart brings a dead node back with nothing but the peers that it knew.
func (w *network) restart(old *node, newAddress bool) {
	peer := old.peer
	if newAddress {
		peer.Addr += "'"
	}
	w.boot(old.number, peer, old.Known()).partition = old.partition
}

func (w *network) live() []*node {
	return slices.DeleteFunc(slices.Clone(w.nodes), func(n *node) bool { return n.dead })
}
