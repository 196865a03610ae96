package chord

import "slices"

// fingerTable keeps the first peer of each finger interval beyond the successor
// list. Of 256 intervals all but about log2 N are empty, and take no room.
type fingerTable struct {
	stale bool // the last check changed something, so the next one should not wait
	next  int  // the finger to check next, counted from the farthest
	self  ID
	space space
	peers []Peer // clockwise
}

// set records that p is the successor of start.
func (t *fingerTable) set(start ID, p Peer) {
	interval := t.space.interval(t.self, p.ID)
	before := slices.Clone(t.peers)
	t.drop(func(q Peer) bool {
		skipped := start != p.ID && (q.ID == start || between(start, q.ID, p.ID))
		return skipped || t.space.interval(t.self, q.ID) == interval
	})
	if p.ID != t.self {
		t.peers = append(t.peers, p)
		slices.SortFunc(t.peers, clockwise(t.self))
	}
	t.stale = !slices.Equal(before, t.peers)
}

func (t *fingerTable) drop(match func(Peer) bool) { t.peers = slices.DeleteFunc(t.peers, match) }

// atOrAfter finds the first of peers, which are in clockwise order from self, that does not precede key.
func atOrAfter(self ID, peers []Peer, key ID) int {
	return slices.IndexFunc(peers, func(p Peer) bool { return key.Within(self, p.ID) })
}

// fixFinger checks the next finger that the successor list does not give.
func (n *Node) fixFinger() {
	t := &n.fingers
	t.stale = false
	if n.alone() || slices.ContainsFunc(n.searches, func(s *search) bool { return s.key != t.self }) {
		return
	}
	last := n.successors[len(n.successors)-1].ID
	t.drop(func(p Peer) bool { return p.ID.Within(t.self, last) })
	outermost := n.cfg.Bits - 1
	beyond := outermost - n.space.interval(t.self, last)
	if beyond == 0 {
		return
	}
	if t.next >= beyond {
		t.next = 0
	}
	start := n.space.start(t.self, outermost-t.next)
	t.next++

	if n.responsible(start) {
		t.set(start, n.cfg.Self)
		return
	}
	// A finger that is still right says so itself, in one round trip.
	var ask []Peer
	if at := atOrAfter(t.self, t.peers, start); at >= 0 {
		ask = append(ask, t.peers[at])
	}
	n.startSearch(start, append(ask, n.preceding(start)...))
}
