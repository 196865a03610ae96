package chord

import "slices"

const (
	// maxHints is how many of the peers given to one Join are used.
	maxHints = maxKnown * 3 / 4
	// maxMerges is how many searches for the node's own place run at once.
	maxMerges = 3
)

// Join remembers the given peers and merges with the ring of each that answers.
// It may be called at any time; dead peers do no harm. Of a long list it uses a
// random sample.
func (n *Node) Join(via ...Peer) []Message {
	via = slices.DeleteFunc(slices.Clone(via), func(p Peer) bool {
		return p.ID == n.cfg.Self.ID || !n.space.validPeer(p)
	})
	n.left = false
	n.joining = n.joining || n.alone() && len(via) > 0
	if len(via) > maxHints {
		n.rand.Shuffle(len(via), func(i, j int) { via[i], via[j] = via[j], via[i] })
		via = via[:maxHints]
	}
	for _, p := range via {
		n.cache.unforget(p.ID)
		entry := n.cache.findOrAdd(p, hinted)
		if entry.status == lost {
			// The cached address has failed, so the caller's can be no worse.
			entry.peer = p
		}
		if entry.status != live || entry.peer != p || n.alone() {
			n.probe(p, false)
		}
	}
	return n.flush()
}

// Leave tells the neighbours, and makes the node a ring of one that knows
// nobody. Until the next Join it answers every question with a Leave.
func (n *Node) Leave() []Message {
	if p := n.predecessor.peer; p != nil {
		n.sendState(kindLeave, *p)
	}
	for _, p := range n.successors {
		if q := n.predecessor.peer; q == nil || q.ID != p.ID {
			n.sendState(kindLeave, p)
		}
	}
	out := n.out
	*n = *New(n.cfg)
	n.left = true
	return out
}

func (n *Node) onLeave(m Message) {
	if len(n.successors) == 1 && n.successors[0].ID == m.From.ID && len(m.Peers) > 0 && m.Peers[0].ID != n.cfg.Self.ID {
		// The only successor has left, so the node tries that peer's successor.
		n.probe(m.Peers[0], true)
	}
	if p, previous := n.predecessor.peer, m.Predecessor; p != nil && p.ID == m.From.ID && previous != nil && previous.ID != n.cfg.Self.ID {
		n.predecessor.standby = new(*previous)
	}
	n.forget(m.From.ID)
}

// Forget drops a peer that has left or been revoked from the tables and the cache.
func (n *Node) Forget(id ID) []Message {
	n.forget(id)
	return n.flush()
}

func (n *Node) forget(id ID) {
	n.cache.forget(id, n.now+2*int64(n.cfg.TimeoutTicks+n.cfg.StabilizeTicks))
	n.drop(func(p Peer) bool { return p.ID == id })
}

// heardFrom records that p itself has sent a message. Only this changes the address of a live peer,
// since another node's report of it may be out of date.
func (n *Node) heardFrom(p Peer) {
	n.cache.unforget(p.ID)
	n.predecessor.heardFrom(p, n.now)
	moved := func(q Peer) bool { return q.ID == p.ID && q.Addr != p.Addr }
	if at := slices.IndexFunc(n.successors, moved); at >= 0 {
		list := slices.Clone(n.successors)
		list[at] = p
		n.setSuccessors(list)
	}
	if at := slices.IndexFunc(n.fingers.peers, moved); at >= 0 {
		n.fingers.peers[at] = p
	}

	entry := n.cache.findOrAdd(p, live)
	was := entry.status
	entry.peer, entry.status, entry.lastHeard = p, live, n.now+1
	if was != live {
		n.queueMerge(p)
	}
	if was == lost && !n.alone() {
		// While p was lost it was left out of the successor list, so the list is fetched again.
		n.stabilize()
	}
}

// checkReported compares another node's report of p with the cache, and returns p at the address to
// use. A lost or forgotten peer is not usable. If the report contradicts the cache, p is pinged, so
// that its own answer decides.
func (n *Node) checkReported(p Peer) (_ Peer, usable bool) {
	entry := n.cache.find(p.ID)
	if entry == nil {
		isForgotten := n.cache.isForgotten(p.ID, n.now)
		if isForgotten {
			n.probe(p, false)
		}
		return p, !isForgotten
	}
	if entry.status == lost || entry.peer != p {
		n.probe(p, false)
	}
	return entry.peer, entry.status != lost
}

// recall pings one lost or hinted peer. If it answers, heardFrom starts a merge with its ring.
func (n *Node) recall() {
	if p, ok := n.cache.nextToRecall(); ok {
		n.send(p, Message{Kind: kindPing})
	}
}

// mergeMisplaced queues a merge through each live peer whose ID lies among this node's neighbours
// but which is not one of them. Such a peer is either dead or in another ring.
func (n *Node) mergeMisplaced() {
	before := n.predecessor.peer
	if before == nil || n.alone() {
		return
	}
	self, last := n.cfg.Self.ID, n.successors[len(n.successors)-1].ID
	for _, entry := range n.cache.all {
		id := entry.peer.ID
		near := between(before.ID, id, self) || between(self, id, last)
		if near && entry.status == live && !slices.ContainsFunc(n.successors, func(p Peer) bool { return p.ID == id }) {
			n.queueMerge(entry.peer)
		}
	}
}

// mergeAtRandom queues a merge through a random live peer. This finds what stabilization cannot
// see: a second ring among the known peers, or one ring that winds round the IDs twice.
func (n *Node) mergeAtRandom() {
	if p, ok := n.cache.randomLive(); ok {
		n.queueMerge(p)
	}
}

func (n *Node) queueMerge(p Peer) {
	asking := func(s *search) bool { return s.key == n.cfg.Self.ID && s.asked == p }
	if len(n.merges) < maxKnown && !slices.Contains(n.merges, p) && !slices.ContainsFunc(n.searches, asking) {
		n.merges = append(n.merges, p)
	}
}

// startMerges looks this node up through the queued peers. A closer successor
// found that way starts the merge, and stabilization carries it round the ring.
func (n *Node) startMerges() {
	for len(n.merges) > 0 && len(n.searches) < maxMerges {
		via := n.merges[0]
		n.merges = n.merges[1:]
		n.startSearch(n.cfg.Self.ID, []Peer{via})
	}
}
