package chord

import (
	"encoding/binary"
	"math/rand/v2"
	"slices"
)

// Node is one peer's part in the ring. It owns the peer's predecessor, successor list, fingers and
// cache of known peers, all of bounded size. The caller supplies ticks and incoming messages, and
// sends the messages that each method returns. The same seed and calls always give the same
// messages.
//
// A Node has no lock: the caller makes one call at a time.
type Node struct {
	now   int64 // in ticks
	phase int64 // keeps nodes that start together from acting together
	cfg   Config
	space space
	rand  *rand.Rand

	joining bool // the node was alone at a Join, and has found no successor since
	left    bool

	// successors is in clockwise order. Messages share it, so it is replaced, never changed.
	successors  []Peer
	predecessor predecessor
	fingers     fingerTable
	cache       peerCache

	waits    []wait
	searches []*search
	merges   []Peer // peers that may be in another ring, queued for a search through them

	changed bool // the predecessor has yet to hear of a new successor list
	out     []Message
}

// New returns a ring of one.
func New(cfg Config) *Node {
	cfg = cfg.withDefaults()
	id := cfg.Self.ID
	random := rand.New(rand.NewPCG(cfg.Seed, binary.BigEndian.Uint64(id[len(id)-8:])))
	return &Node{
		cfg:     cfg,
		space:   space(cfg.Bits),
		rand:    random,
		phase:   int64(random.Int32()),
		fingers: fingerTable{self: id, space: space(cfg.Bits)},
		cache:   peerCache{rand: random},
	}
}

// Tick advances the node's time by one step.
func (n *Node) Tick() []Message {
	if n.left {
		return nil
	}
	n.now++
	n.tickWaits()
	if n.every(n.cfg.StabilizeTicks) {
		n.stabilize()
		n.checkPredecessor()
	}
	if n.fingers.stale || n.every(n.cfg.FingerTicks) {
		n.fixFinger()
	}
	if n.every(n.cfg.RecallTicks) {
		n.recall()
		n.mergeMisplaced()
	}
	if n.every(n.cfg.MergeTicks) {
		n.mergeAtRandom()
	}
	return n.flush()
}

// Step takes in one message. It ignores one that is malformed or meant for another node.
func (n *Node) Step(m Message) []Message {
	if m.To.ID != n.cfg.Self.ID || m.From.ID == n.cfg.Self.ID || !m.wellFormed(n.space) {
		return nil
	}
	question := m.Kind == kindPing || m.Kind == kindNotify || m.Kind == kindFind
	switch {
	case n.left && question:
		n.send(m.From, Message{Kind: kindLeave})
	case n.left:
	case m.Kind == kindLeave:
		n.onLeave(m)
	case question:
		n.heardFrom(m.From)
		n.answer(m)
	case m.Kind == kindState:
		n.heardFrom(m.From)
		n.onState(m)
	case m.Kind == kindFound:
		n.heardFrom(m.From)
		n.onFound(m)
	}
	return n.flush()
}

func (n *Node) answer(m Message) {
	switch m.Kind {
	case kindFind:
		n.onFind(m)
	case kindNotify:
		n.rectify(m.From)
		fallthrough
	default:
		n.sendState(kindState, m.From)
	}
	switch {
	case n.alone():
		n.queueMerge(m.From)
	case m.Kind != kindPing:
		// A ping is not answered with a ping, or two nodes that decline each other as successor
		// would never stop.
		n.considerSuccessor(m.From)
	}
}

// Unreachable tells the node that the transport cannot reach p at p.Addr.
func (n *Node) Unreachable(p Peer) []Message {
	if !n.left && p.ID != n.cfg.Self.ID && n.space.validPeer(p) {
		n.markLost(p)
	}
	return n.flush()
}

// markLost takes p out of use until it is heard again. The same ID at another address stays.
func (n *Node) markLost(p Peer) {
	n.cache.markLost(p)
	n.drop(func(q Peer) bool { return q == p })
}

// drop takes the matching peers out of every table.
func (n *Node) drop(match func(Peer) bool) {
	n.waits = slices.DeleteFunc(n.waits, func(w wait) bool { return match(w.peer) })
	n.merges = slices.DeleteFunc(n.merges, match)
	n.fingers.drop(match)
	n.predecessor.drop(match, n.now)
	n.dropSuccessors(match)
	for _, s := range slices.Clone(n.searches) {
		if match(s.asked) {
			n.advance(s)
		}
	}
}

func (n *Node) alone() bool { return len(n.successors) == 0 }

func (n *Node) every(ticks int) bool { return (n.now+n.phase)%int64(ticks) == 0 }

func (n *Node) send(to Peer, m Message) {
	m.From, m.To = n.cfg.Self, to
	n.out = append(n.out, m)
}

func (n *Node) sendState(kind kind, to Peer) {
	n.send(to, Message{Kind: kind, Predecessor: n.predecessor.peer, Peers: n.successors})
}

// flush returns the queued messages, and ends every call that may send. It pushes a changed
// successor list to the predecessor at once, since the change would otherwise travel back only one
// node per stabilization.
func (n *Node) flush() []Message {
	n.startMerges()
	if p := n.predecessor.peer; n.changed && p != nil {
		n.sendState(kindState, *p)
	}
	out := n.out
	n.out, n.changed = nil, false
	return out
}
