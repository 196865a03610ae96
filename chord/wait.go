package chord

import "slices"

const maxWaits = 256

// wait is a ping or notify that has not yet been answered with a kindState.
type wait struct {
	peer  Peer
	since int64
	// candidate marks a peer that even a lone node may take as its successor.
	candidate bool
}

// await starts the timeout for p, and reports whether none was running.
func (n *Node) await(p Peer, candidate bool) bool {
	for i := range n.waits {
		if w := &n.waits[i]; w.peer == p {
			w.candidate = w.candidate || candidate
			return false
		}
	}
	if len(n.waits) == maxWaits {
		n.waits = slices.Delete(n.waits, 0, 1)
	}
	n.waits = append(n.waits, wait{peer: p, since: n.now, candidate: candidate})
	return true
}

// probe pings p unless it owes an answer already.
func (n *Node) probe(p Peer, candidate bool) {
	if n.await(p, candidate) {
		n.send(p, Message{Kind: kindPing})
	}
}

// answered ends the waits for id, and reports whether it was a candidate.
func (n *Node) answered(id ID) (candidate bool) {
	n.waits = slices.DeleteFunc(n.waits, func(w wait) bool {
		candidate = candidate || w.peer.ID == id && w.candidate
		return w.peer.ID == id
	})
	return candidate
}

// tickWaits repeats the requests that are late, and marks as lost the peers that have timed out.
func (n *Node) tickWaits() {
	var silent []Peer
	late := func(p Peer, since int64) bool {
		age := n.now - since
		if age >= int64(n.cfg.TimeoutTicks) {
			silent = append(silent, p)
			return false
		}
		// A request sent just before a tick is not late at that tick.
		return age > 1 && age%n.cfg.repeatTicks() == 0
	}
	successorLate := false
	for _, w := range n.waits {
		if late(w.peer, w.since) {
			n.send(w.peer, Message{Kind: kindPing})
			successorLate = successorLate || !n.alone() && w.peer == n.successors[0]
		}
	}
	for _, s := range n.searches {
		if late(s.asked, s.since) {
			n.sendFind(s)
		}
	}
	if successorLate {
		n.probeSuccessors()
	}
	if len(silent) > 0 {
		for _, p := range silent {
			n.cache.markLost(p)
		}
		n.drop(func(p Peer) bool { return slices.Contains(silent, p) })
	}
}
