package chord

import "slices"

// Route says where a message for a key goes next.
type Route struct {
	// Mine is true when this node is responsible for the key. There are no Hops then.
	Mine bool
	// Hops are the candidates, best first: the caller tries the next when one is dead.
	Hops []Hop
}

// Hop is one candidate of a Route.
type Hop struct {
	Peer Peer
	// Final means that Peer is responsible if the Final hops before it are dead.
	Final bool
}

// Route gives the key's successors if the successor list reaches that far, and
// then the peers that precede the key, closest to it first.
func (n *Node) Route(key ID) Route {
	if n.responsible(key) {
		return Route{Mine: true}
	}
	var final []Peer
	if at := atOrAfter(n.cfg.Self.ID, n.successors, key); at >= 0 {
		final = n.successors[at:]
	}
	preceding := n.preceding(key)
	hops := make([]Hop, 0, len(final)+len(preceding))
	for _, p := range final {
		hops = append(hops, Hop{Peer: p, Final: true})
	}
	for _, p := range preceding {
		if len(final) == 0 || p.ID != final[0].ID {
			hops = append(hops, Hop{Peer: p})
		}
	}
	if p := n.predecessor.peer; len(hops) == 0 && p != nil {
		hops = append(hops, Hop{Peer: *p})
	}
	return Route{Mine: len(hops) == 0, Hops: hops}
}

func (n *Node) responsible(key ID) bool {
	p := n.predecessor.peer
	return key == n.cfg.Self.ID || p != nil && key.Within(p.ID, n.cfg.Self.ID)
}

// preceding lists the fingers and successors up to key, closest to it first.
func (n *Node) preceding(key ID) []Peer {
	peers := n.table()
	peers = slices.DeleteFunc(peers, func(p Peer) bool { return !p.ID.Within(n.cfg.Self.ID, key) })
	slices.Reverse(peers)
	return peers
}

// table lists the successors and the fingers beyond them, clockwise.
func (n *Node) table() []Peer {
	fingers := n.fingers.peers
	for !n.alone() && len(fingers) > 0 && fingers[0].ID.Within(n.cfg.Self.ID, n.successors[len(n.successors)-1].ID) {
		fingers = fingers[1:]
	}
	return slices.Concat(n.successors, fingers)
}
