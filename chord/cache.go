package chord

import (
	"cmp"
	"math/rand/v2"
	"slices"
)

const (
	maxKnown     = 128
	maxForgotten = 64
	// recentlyLost is how many of the peers last seen alive get every other recall.
	recentlyLost = 4
)

// status is what a node believes of a peer that it remembers.
type status uint8

const (
	live   status = iota // heard, or reported by the successor, and not missed since
	hinted               // given to Join and not yet heard
	lost                 // failed to answer
)

type cacheEntry struct {
	peer      Peer
	status    status
	lastHeard int64 // when it was last heard; 0 for never
	recalled  int64 // the number of the recall that last chose it
}

type forgottenPeer struct {
	id    ID
	until int64
}

// cache is the bounded set of peers that a node has known. Through it a ring
// heals after a partition, which the tables alone forget.
type peerCache struct {
	rand *rand.Rand
	all  []cacheEntry
	// tags has a few bits of each ID in all. Every message looks up several
	// peers, and scanning these takes a fraction of a map's time and room.
	tags      []uint16
	forgotten []forgottenPeer
	recalls   int64
}

func tag(id ID) uint16 { return uint16(id[0]^id[30])<<8 | uint16(id[1]^id[31]) }

func (c *peerCache) index(id ID) int {
	want := tag(id)
	for at, t := range c.tags {
		if t == want && c.all[at].peer.ID == id {
			return at
		}
	}
	return -1
}

// find returns the entry for id, or nil. It is valid until an entry comes or goes.
func (c *peerCache) find(id ID) *cacheEntry {
	if at := c.index(id); at >= 0 {
		return &c.all[at]
	}
	return nil
}

// findOrAdd returns the entry for p's ID. A new one starts with the given standing.
func (c *peerCache) findOrAdd(p Peer, s status) *cacheEntry {
	if e := c.find(p.ID); e != nil {
		return e
	}
	at := len(c.all)
	if at < maxKnown {
		c.all, c.tags = append(c.all, cacheEntry{}), append(c.tags, 0)
	} else {
		at = c.victim()
	}
	c.all[at], c.tags[at] = cacheEntry{peer: p, status: s}, tag(p.ID)
	return &c.all[at]
}

// victim picks the entry to give up. Lost peers may keep half of the memory,
// since during a partition they are the only trace of the other side.
func (c *peerCache) victim() int {
	at := c.rand.IntN(len(c.all))
	if c.all[at].status != lost {
		return at
	}
	count, oldest := 0, at
	for i := range c.all {
		if e := &c.all[i]; e.status == lost {
			if e.lastHeard < c.all[oldest].lastHeard {
				oldest = i
			}
			count++
		}
	}
	if count > maxKnown/2 {
		return oldest
	}
	for c.all[at].status == lost {
		at = (at + 1) % len(c.all)
	}
	return at
}

func (c *peerCache) markLost(p Peer) {
	if slices.ContainsFunc(c.forgotten, func(f forgottenPeer) bool { return f.id == p.ID }) && c.find(p.ID) == nil {
		return
	}
	if e := c.findOrAdd(p, lost); e.peer == p {
		e.status = lost
	}
}

// forget drops id, and disbelieves reports of it until the given tick: other
// nodes' lists still name it for a while.
func (c *peerCache) forget(id ID, until int64) {
	if at := c.index(id); at >= 0 {
		c.all, c.tags = slices.Delete(c.all, at, at+1), slices.Delete(c.tags, at, at+1)
	}
	c.unforget(id)
	if len(c.forgotten) == maxForgotten {
		c.forgotten = slices.Delete(c.forgotten, 0, 1)
	}
	c.forgotten = append(c.forgotten, forgottenPeer{id: id, until: until})
}

// unforget believes reports of id again.
func (c *peerCache) unforget(id ID) {
	c.forgotten = slices.DeleteFunc(c.forgotten, func(f forgottenPeer) bool { return f.id == id })
}

func (c *peerCache) isForgotten(id ID, now int64) bool {
	return slices.ContainsFunc(c.forgotten, func(f forgottenPeer) bool { return now < f.until && f.id == id })
}

func (c *peerCache) withStatus(s status) []Peer {
	peers := make([]Peer, 0, len(c.all))
	for _, e := range c.all {
		if e.status == s {
			peers = append(peers, e.peer)
		}
	}
	return peers
}

// randomLive picks a peer that is believed alive.
func (c *peerCache) randomLive() (Peer, bool) {
	first := c.rand.IntN(max(len(c.all), 1))
	for i := range c.all {
		if e := &c.all[(first+i)%len(c.all)]; e.status == live {
			return e.peer, true
		}
	}
	return Peer{}, false
}

// nextToRecall picks a peer that is not trusted. All get their turn, but the
// last ones seen alive get more, so that the long dead do not delay a merge.
func (c *peerCache) nextToRecall() (Peer, bool) {
	var absent []*cacheEntry
	for i := range c.all {
		if e := &c.all[i]; e.status != live {
			absent = append(absent, e)
		}
	}
	if len(absent) == 0 {
		return Peer{}, false
	}
	c.recalls++
	if c.recalls%2 == 0 {
		slices.SortStableFunc(absent, func(a, b *cacheEntry) int { return cmp.Compare(b.lastHeard, a.lastHeard) })
		heard := slices.IndexFunc(absent, func(e *cacheEntry) bool { return e.lastHeard == 0 })
		if heard <= 0 {
			heard = len(absent)
		}
		absent = absent[:min(heard, recentlyLost)]
	}
	e := slices.MinFunc(absent, func(a, b *cacheEntry) int { return cmp.Compare(a.recalled, b.recalled) })
	e.recalled = c.recalls
	return e.peer, true
}
