package chord

import "slices"

// stabilize asks the successor for its state and offers to be its predecessor.
func (n *Node) stabilize() {
	if n.alone() {
		n.mergeAtRandom()
		return
	}
	n.await(n.successors[0], false)
	n.send(n.successors[0], Message{Kind: kindNotify})
}

// closer reports whether id would be a better successor than the present one.
func (n *Node) closer(id ID) bool {
	if n.alone() {
		return id != n.cfg.Self.ID
	}
	return between(n.cfg.Self.ID, id, n.successors[0].ID)
}

// considerSuccessor pings p if it would be a better successor. p is adopted only when it answers,
// because adopting a dead peer on another node's report can break the ring.
func (n *Node) considerSuccessor(p Peer) {
	if n.closer(p.ID) {
		n.probe(p, true)
	}
}

func (n *Node) onState(m Message) {
	candidate := n.answered(m.From.ID)
	var adopt bool
	switch {
	case n.alone():
		// A lone node adopts only a peer that it has probed for the purpose. Any peer is closer
		// than none, but from a distant one it would walk back round the ring one predecessor at a
		// time.
		adopt = candidate
	case m.From.ID == n.successors[0].ID:
		n.adoptSuccessor(m)
	default:
		// A peer with no successors is still joining, and would be a dead end.
		adopt = n.closer(m.From.ID) && len(m.Peers) > 0
	}
	if adopt {
		n.adoptSuccessor(m)
		n.stabilize()
	}
}

// adoptSuccessor makes the sender of a kindState the successor, and takes over its list.
func (n *Node) adoptSuccessor(m Message) {
	n.setSuccessors(n.buildSuccessors(m.From, m.Peers))
	if m.Predecessor != nil {
		n.considerSuccessor(*m.Predecessor)
	}
	// In a small ring the list wraps past this node, and may name a closer successor.
	for _, p := range m.Peers {
		n.considerSuccessor(p)
	}
}

// buildSuccessors makes a successor list of first and the peers that it has reported, as far as
// they go clockwise without passing this node. If the report is too short, peers of the present
// list fill it up.
func (n *Node) buildSuccessors(first Peer, reported []Peer) []Peer {
	if r := n.cfg.Successors; len(n.successors) == r && len(reported) >= r-1 &&
		n.successors[0] == first && slices.Equal(n.successors[1:], reported[:r-1]) {
		return n.successors // unchanged, as in every round of a quiet ring
	}
	list := append(make([]Peer, 0, n.cfg.Successors), first)
	fits := func(p Peer) bool {
		return len(list) < n.cfg.Successors && between(list[len(list)-1].ID, p.ID, n.cfg.Self.ID)
	}
	for _, p := range reported {
		if !fits(p) {
			return list
		}
		if p, usable := n.checkReported(p); usable {
			list = append(list, p)
		}
	}
	for _, p := range n.successors {
		if fits(p) {
			list = append(list, p)
		}
	}
	return list
}

func (n *Node) setSuccessors(list []Peer) {
	if slices.Equal(list, n.successors) {
		return
	}
	if n.alone() {
		n.fingers.stale = true
	}
	n.successors, n.changed = list, true
	n.joining = n.joining && n.alone()
	for _, p := range list {
		n.cache.findOrAdd(p, live)
	}
}

func (n *Node) dropSuccessors(match func(Peer) bool) {
	if !slices.ContainsFunc(n.successors, match) {
		return
	}
	first := match(n.successors[0])
	n.setSuccessors(slices.DeleteFunc(slices.Clone(n.successors), match))
	switch {
	case n.alone():
		n.probeNearest()
	case first:
		n.stabilize()
		n.probeSuccessors()
	}
}

// probeSuccessors pings the whole list, so that neighbours that died together
// cost one timeout and not one each.
func (n *Node) probeSuccessors() {
	for _, p := range n.successors {
		n.probe(p, false)
	}
}

// probeNearest looks for a successor when the whole list has died.
func (n *Node) probeNearest() {
	peers := n.cache.withStatus(live)
	slices.SortFunc(peers, clockwise(n.cfg.Self.ID))
	peers = append(peers[:min(len(peers), n.cfg.Successors)], n.fingers.peers...)
	if p := n.predecessor.peer; p != nil {
		peers = append(peers, *p)
	}
	for _, p := range peers {
		n.considerSuccessor(p)
	}
}
