package chord

import "slices"

// fingerTable holds the routing entries beyond the successor list: the first peer of each finger
// interval, and the peer after it as a spare. Without the spare, a dead finger would force a hop of
// half the length. Empty intervals, which are all but about log2 N of the 256, take no room.
type fingerTable struct {
	stale bool // the last check changed something, so the next one should not wait
	next  int  // the finger to check next, counted from the farthest
	self  ID
	space space
	peers []Peer // clockwise
}

// set records the first of start's successors as a finger and the second as its spare, and drops
// the entries that they supersede. successors must not be empty.
func (t *fingerTable) set(start ID, successors []Peer) {
	first := successors[0]
	keep := []Peer{first}
	if first.ID == t.self {
		keep = nil
	} else if len(successors) > 1 && between(first.ID, successors[1].ID, t.self) {
		keep = append(keep, successors[1])
	}
	last := successors[max(len(keep)-1, 0)].ID
	interval := t.space.interval(t.self, first.ID)
	before := slices.Clone(t.peers)
	t.drop(func(p Peer) bool {
		covered := p.ID == start || start != last && p.ID.Within(start, last)
		return covered || t.space.interval(t.self, p.ID) == interval
	})
	t.peers = append(t.peers, keep...)
	slices.SortFunc(t.peers, clockwise(t.self))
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
		t.set(start, []Peer{n.cfg.Self})
		return
	}
	// The present finger is asked first: if it is still right, the check takes one round trip.
	var ask []Peer
	if at := atOrAfter(t.self, t.peers, start); at >= 0 {
		ask = append(ask, t.peers[at])
	}
	n.startSearch(start, append(ask, n.preceding(start)...))
}
