package chord

// predecessor is the peer before this node, and a standby for that place. Sent messages point to
// the same Peer values, so those are replaced and never changed.
type predecessor struct {
	peer  *Peer
	heard int64 // when peer last sent anything
	// standby takes over when peer is dropped. It is a farther peer that has notified this node
	// since peer was last heard, or the predecessor that peer named as it left.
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

// rectify handles a notify, as in Zave's protocol. A closer notifier becomes the predecessor at
// once, and a farther one only if the present predecessor fails a ping.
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

// checkPredecessor pings a predecessor that has been silent for over a stabilization period.
func (n *Node) checkPredecessor() {
	if p := n.predecessor; p.peer != nil && n.now-p.heard > int64(n.cfg.StabilizeTicks) {
		n.probe(*p.peer, false)
	}
}
