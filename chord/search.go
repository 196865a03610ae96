package chord

import "slices"

const (
	// maxSearchSteps ends a search that goes round in circles.
	maxSearchSteps = 128
	// searchBreadth is the most final hops, and the most other hops, that a kindFound carries.
	searchBreadth = 4
)

// search is a lookup that the node makes for its own tables: of a finger's
// start, or of its own ID. It asks each hop itself, so it sees which one is dead.
type search struct {
	key   ID
	asked Peer
	since int64
	next  []Peer // best first
	steps int
}

func (n *Node) startSearch(key ID, ask []Peer) {
	s := &search{key: key, next: ask}
	n.searches = append(n.searches, s)
	n.advance(s)
}

// advance asks the next peer, or ends a search that has none.
func (n *Node) advance(s *search) {
	for len(s.next) > 0 && s.steps < maxSearchSteps {
		p, usable := n.checkReported(s.next[0])
		s.next = s.next[1:]
		if usable && p.ID != n.cfg.Self.ID {
			s.asked, s.since = p, n.now
			s.steps++
			n.sendFind(s)
			return
		}
	}
	n.endSearch(s)
}

func (n *Node) endSearch(s *search) {
	n.searches = slices.DeleteFunc(n.searches, func(other *search) bool { return other == s })
}

func (n *Node) sendFind(s *search) { n.send(s.asked, Message{Kind: kindFind, Key: new(s.key)}) }

func (n *Node) onFind(m Message) {
	reply := Message{Kind: kindFound, Key: m.Key, Peers: make([]Peer, 0, searchBreadth)}
	if route := n.Route(*m.Key); route.Mine {
		reply.Peers = append([]Peer{n.cfg.Self}, n.successors[:min(len(n.successors), 1)]...)
		reply.Final = uint8(len(reply.Peers))
	} else {
		for _, hop := range route.Hops {
			switch {
			case hop.Final && reply.Final < searchBreadth:
				reply.Peers = append(reply.Peers, hop.Peer)
				reply.Final++
			case !hop.Final && len(reply.Peers)-int(reply.Final) < searchBreadth:
				reply.Peers = append(reply.Peers, hop.Peer)
			}
		}
	}
	n.send(m.From, reply)
}

func (n *Node) onFound(m Message) {
	for _, s := range slices.Clone(n.searches) {
		if s.key != *m.Key || s.asked.ID != m.From.ID {
			continue
		}
		if n.applyFound(s.key, m.Peers[:m.Final]) {
			n.endSearch(s)
			continue
		}
		closer := m.Peers[m.Final:]
		switch self := n.cfg.Self.ID; {
		case s.key == self && !slices.ContainsFunc(closer, func(p Peer) bool { return p.ID != self }):
			// The sender knows no closer peer, so it is the only way into its ring.
			n.considerSuccessor(m.From)
		case between(self, s.key, m.From.ID):
			// The sender was an outdated finger beyond the key, so its hops go the long way round.
			closer = nil
		}
		s.next = slices.Concat(closer, s.next[:min(len(s.next), searchBreadth)])
		n.advance(s)
	}
}

// applyFound uses the successors that a search has found for key: as a finger, or for the node's
// own ID as the start of a merge. It reports whether any of them was usable.
func (n *Node) applyFound(key ID, reported []Peer) bool {
	self := n.cfg.Self.ID
	var successors []Peer
	for _, p := range reported {
		if p, usable := n.checkReported(p); usable && (key != self || p.ID != self) {
			successors = append(successors, p)
		}
	}
	switch {
	case len(successors) == 0:
		return false
	case key == self && n.closer(successors[0].ID):
		n.considerSuccessor(successors[0])
	case key == self:
		if reported[0].ID != self {
			// The other ring offers no better successor, but must learn of this node.
			n.send(successors[0], Message{Kind: kindNotify})
		}
	case key.Within(self, successors[0].ID):
		n.fingers.set(key, successors)
	}
	return true
}
