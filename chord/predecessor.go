package chord

// predecessor is the peer before this node, and the next in line for that
// place. Messages share the peers, so they are replaced, never changed.
type predecessor struct {
	peer  *Peer
	heard int64 // when peer last sent anything
	// challenger takes over if peer fails the ping that its Notify caused.
	challenger *Peer
}

func (p *predecessor) drop(match func(Peer) bool, now int64) {
	if p.challenger != nil && match(*p.challenger) {
		p.challenger = nil
	}
	if p.peer != nil && match(*p.peer) {
		*p = predecessor{peer: p.challenger, heard: now}
	}
}

func (p *predecessor) hear(from Peer, now int64) {
	if p.peer == nil || p.peer.ID != from.ID {
		return
	}
	p.heard, p.challenger = now, nil
	if p.peer.Addr != from.Addr {
		p.peer = new(from)
	}
}

// rectify weighs a peer's claim to be the predecessor.
func (n *Node) rectify(claimant Peer) {
	self, old := n.cfg.Self.ID, n.predecessor.peer
	switch {
	case old == nil:
		n.predecessor = predecessor{peer: new(claimant), heard: n.now}
	case old.ID == claimant.ID:
	case between(old.ID, claimant.ID, self):
		n.predecessor = predecessor{peer: new(claimant), heard: n.now}
		// The old predecessor has a new successor, and need not wait to learn it.
		n.sendState(kindState, *old)
	default:
		if c := n.predecessor.challenger; c == nil || between(c.ID, claimant.ID, self) {
			n.predecessor.challenger = new(claimant)
		}
		n.probe(*old, false)
	}
}

// checkPredecessor pings a predecessor that has missed its turn to stabilize.
func (n *Node) checkPredecessor() {
	if p := n.predecessor; p.peer != nil && n.now-p.heard > int64(n.cfg.StabilizeTicks) {
		n.probe(*p.peer, false)
	}
}
