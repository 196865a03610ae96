package chord

// predecessor is the peer before this node, and the next in line for that
// place. Messages share the peers, so they are replaced, never changed.
type predecessor struct {
	peer  *Peer
	heard int64 // when peer last sent anything
	// standby takes over if peer fails the ping that its Notify caused.
	standby *Peer
}

func (p *predecessor) drop(match func(Peer) bool, now int64) {
	if p.standby != nil && match(*p.standby) {
		p.standby = nil
	}
	if p.peer != nil && match(*p.peer) {
		*p = predecessor{peer: p.standby, heard: now}
	}
}

func (p *predecessor) heardFrom(from Peer, now int64) {
	if p.peer == nil || p.peer.ID != from.ID {
		return
	}
	p.heard, p.standby = now, nil
	if p.peer.Addr != from.Addr {
		p.peer = new(from)
	}
}

// rectify weighs a peer's claim to be the predecessor.
func (n *Node) rectify(notifier Peer) {
	self, old := n.cfg.Self.ID, n.predecessor.peer
	switch {
	case old == nil:
		n.predecessor = predecessor{peer: new(notifier), heard: n.now}
	case old.ID == notifier.ID:
	case between(old.ID, notifier.ID, self):
		n.predecessor = predecessor{peer: new(notifier), heard: n.now}
		// The old predecessor has a new successor, and need not wait to learn it.
		n.sendState(kindState, *old)
	default:
		if c := n.predecessor.standby; c == nil || between(c.ID, notifier.ID, self) {
			n.predecessor.standby = new(notifier)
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
