package chord

import "slices"

const (
	// maxSearchSteps ends a search that goes round in circles.
	maxSearchSteps = 128
	// searchBreadth is how many of a peer's next hops a Found carries, of each sort.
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
		p, usable := n.hearOf(s.next[0])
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

func (n *Node) sendFind(s *search) { n.send(s.asked, Message{Kind: Find, Key: new(s.key)}) }

func (n *Node) onFind(m Message) {
	reply := Message{Kind: Found, Key: m.Key}
	if route := n.Route(*m.Key); route.Mine {
		reply.Peers, reply.Final = []Peer{n.cfg.Self}, 1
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
		if n.conclude(s.key, m.Peers[:m.Final]) {
			n.endSearch(s)
			continue
		}
		closer := m.Peers[m.Final:]
		if s.key == n.cfg.Self.ID && !slices.ContainsFunc(closer, func(p Peer) bool { return p.ID != s.key }) {
			// That ring has nobody else to offer, so the sender is the way in.
			n.consider(m.From)
		}
		s.next = slices.Concat(closer, s.next[:min(len(s.next), searchBreadth)])
		n.advance(s)
	}
}

// conclude uses the first usable one of a key's successors, if there is one.
func (n *Node) conclude(key ID, successors []Peer) bool {
	self := n.cfg.Self.ID
	for _, reported := range successors {
		if key == self && reported.ID == self {
			continue
		}
		p, usable := n.hearOf(reported)
		switch {
		case !usable:
			continue
		case key == self:
			n.consider(p)
		case key.Within(self, p.ID):
			n.fingers.set(key, p)
		}
		return true
	}
	return false
}
