// Package simulator drives package chord on a virtual clock and network, for the simulate command
// and for tests. The same seed always gives the same run. Rings form by real joins: a sorted list
// of the nodes is used to check them, and never to fill their tables.
package simulator

import (
	"math/rand/v2"
	"slices"
	"strconv"
	"time"

	"github.com/ringvault/ringvault/chord"
)

const (
	// resolution is the step of the virtual clock.
	resolution = 10 * time.Millisecond
	// tick is the daemon's tick, so that chord's defaults mean the same here.
	tick = 250 * time.Millisecond
	// meanDelay is that of the paper's network, where delays are exponential.
	meanDelay = 50 * time.Millisecond
	maxDelay  = 500 * time.Millisecond
	// maxBacklog is how many messages wait for a frozen node, as in a socket's buffer.
	maxBacklog = 64
)

// node is one simulated process. A restart makes a new one.
type node struct {
	*chord.Node
	peer        chord.Peer
	number      int // from 1, in order of creation
	dead        bool
	frozenUntil time.Duration
	backlog     []chord.Message
	partition   int // only nodes with the same number reach each other
}

// network owns the virtual clock, the nodes and the messages between them. All of it runs on the
// caller's goroutine and draws from one random source, which is what makes a run repeatable.
type network struct {
	rand   *rand.Rand
	config chord.Config // shared by all nodes, except for Self and Seed
	now    time.Duration

	nodes   []*node // by number
	byAddr  map[string]*node
	members sortedNodes // the live nodes that have joined
	joiners []*node

	// tickers and inFlight are timing wheels with one slot for each step of the clock.
	tickers  [tick / resolution][]*node
	inFlight [maxDelay/resolution + 1][]chord.Message
	timers   map[time.Duration][]func()

	halted    bool    // no node ticks or receives
	loss      float64 // the chance that a message is lost
	duplicate float64 // the chance that it arrives twice
	sent      int
}

func newNetwork(seed uint64, config chord.Config) *network {
	return &network{
		rand:   rand.New(rand.NewPCG(seed, 0)),
		config: config,
		byAddr: map[string]*node{},
		timers: map[time.Duration][]func(){},
	}
}

// start runs a new node that joins through the given peers, or founds a ring.
func (w *network) start(id chord.ID, via ...chord.Peer) *node {
	number := len(w.nodes) + 1
	w.nodes = append(w.nodes, nil)
	return w.boot(number, chord.Peer{ID: id, Addr: strconv.Itoa(number)}, via)
}

func (w *network) boot(number int, peer chord.Peer, via []chord.Peer) *node {
	config := w.config
	config.Self, config.Seed = peer, w.rand.Uint64()
	n := &node{Node: chord.New(config), peer: peer, number: number}
	w.nodes[number-1], w.byAddr[peer.Addr] = n, n
	slot := &w.tickers[w.rand.IntN(len(w.tickers))]
	*slot = append(*slot, n)
	w.send(n.Join(via...))
	w.joiners = append(w.joiners, n)
	w.promoteJoiners()
	return n
}

// promoteJoiners makes members of the nodes that have found a successor.
func (w *network) promoteJoiners() {
	w.joiners = slices.DeleteFunc(w.joiners, func(n *node) bool {
		if !n.dead && n.Joined() {
			w.members.add(n)
		}
		return n.dead || n.Joined()
	})
}

func (w *network) crash(n *node) {
	n.dead = true
	delete(w.byAddr, n.peer.Addr)
	w.members.remove(n)
	for i, slot := range w.tickers {
		w.tickers[i] = slices.DeleteFunc(slot, func(other *node) bool { return other == n })
	}
}

func (w *network) leave(n *node) {
	w.send(n.Leave())
	w.crash(n)
}

func (w *network) frozen(n *node) bool { return w.now < n.frozenUntil }

func (w *network) anyMember() *node { return w.members[w.rand.IntN(len(w.members))] }

func (w *network) chance(p float64) bool { return p > 0 && w.rand.Float64() < p }

func (w *network) delay() time.Duration {
	return min(max(time.Duration(w.rand.ExpFloat64()*float64(meanDelay)).Round(resolution), resolution), maxDelay)
}

func (w *network) send(messages []chord.Message) {
	w.sent += len(messages)
	for _, m := range messages {
		if w.chance(w.loss) {
			continue
		}
		w.enqueue(m)
		if w.chance(w.duplicate) {
			w.enqueue(m)
		}
	}
}

func (w *network) enqueue(m chord.Message) {
	slot := &w.inFlight[int((w.now+w.delay())/resolution)%len(w.inFlight)]
	*slot = append(*slot, m)
}

func (w *network) deliver(m chord.Message) {
	to := w.byAddr[m.To.Addr]
	if from := w.byAddr[m.From.Addr]; to == nil || from != nil && from.partition != to.partition {
		return
	}
	switch {
	case !w.frozen(to):
		w.send(to.Step(m))
	case len(to.backlog) < maxBacklog:
		to.backlog = append(to.backlog, m)
	}
}

// after calls f when d has passed, and no sooner than the next step of the clock.
func (w *network) after(d time.Duration, f func()) {
	at := w.now + max(d.Round(resolution), resolution)
	w.timers[at] = append(w.timers[at], f)
}

// run advances the clock by d.
func (w *network) run(d time.Duration) {
	for end := w.now + d; w.now < end; {
		w.now += resolution
		if !w.halted {
			w.runNodes()
		}
		for _, f := range w.timers[w.now] {
			f()
		}
		delete(w.timers, w.now)
	}
}

func (w *network) runNodes() {
	at := int(w.now / resolution)
	arrivals := &w.inFlight[at%len(w.inFlight)]
	for _, m := range *arrivals {
		w.deliver(m)
	}
	*arrivals = (*arrivals)[:0]
	for _, n := range w.tickers[at%len(w.tickers)] {
		if w.frozen(n) {
			continue
		}
		for _, m := range n.backlog {
			w.send(n.Step(m))
		}
		n.backlog = nil
		w.send(n.Tick())
	}
	w.promoteJoiners()
}
