package chord

import "slices"

// View is a copy of a node's tables.
type View struct {
	Self        Peer  `cbor:"1,keyasint" json:"self"`
	Predecessor *Peer `cbor:"2,keyasint,omitempty" json:"predecessor"`
	// Successors never includes Self, and is empty when the node is alone.
	Successors []Peer `cbor:"3,keyasint" json:"successors"`
	// Fingers has one entry for each bit of an ID, nearest first.
	Fingers []Finger `cbor:"4,keyasint" json:"fingers"`
}

// Finger is the first known peer at or after Start. Its interval runs from
// Start to End, both included. The last one closes the circle at the node itself.
type Finger struct {
	Start ID   `cbor:"1,keyasint" json:"start"`
	End   ID   `cbor:"2,keyasint" json:"end"`
	Peer  Peer `cbor:"3,keyasint" json:"peer"`
}

// View copies the node's tables.
func (n *Node) View() View {
	self := n.cfg.Self
	view := View{Self: self, Successors: n.Successors(), Fingers: make([]Finger, n.cfg.Bits)}
	if p, ok := n.Predecessor(); ok {
		view.Predecessor = &p
	}
	peers := append(n.table(), self)
	one := ID{len(ID{}) - 1: 1}
	for i := range view.Fingers {
		start := n.space.start(self.ID, i)
		peers = peers[atOrAfter(self.ID, peers, start):]
		end := n.space.distance(one, n.space.start(start, i))
		view.Fingers[i] = Finger{Start: start, End: end, Peer: peers[0]}
	}
	view.Fingers[n.cfg.Bits-1].End = self.ID
	return view
}

// Predecessor gives the peer before this node, if it knows one.
func (n *Node) Predecessor() (Peer, bool) {
	if p := n.predecessor.peer; p != nil {
		return *p, true
	}
	return Peer{}, false
}

// Successors lists the peers after this node, nearest first.
func (n *Node) Successors() []Peer { return slices.Clone(n.successors) }

// Known lists the peers that the node remembers, lost ones too. Give them to
// Join after a restart.
func (n *Node) Known() []Peer {
	return slices.Concat(n.cache.withStatus(live), n.cache.withStatus(hinted), n.cache.withStatus(lost))
}

// Joined is false from a Join on a lone node until the node has a successor.
func (n *Node) Joined() bool { return !n.joining }
