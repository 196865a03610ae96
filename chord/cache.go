package chord

import (
	"cmp"
	"math/rand/v2"
	"slices"
)

const (
	maxKnown     = 128
	maxForgotten = 64
	// recentlyLost is how many of the most recently heard lost peers share every second recall.
	recentlyLost = 4
)

// status is what a node believes about a peer in its cache.
type status uint8

const (
	live   status = iota // heard, or reported by the successor, and has not timed out since
	hinted               // given to Join and not yet heard
	lost                 // failed to answer
)

type cacheEntry struct {
	peer      Peer
	status    status
	lastHeard int64 // one more than the tick at which it was last heard; 0 for never
	recalled  int64 // the number of the recall that last chose it
}

type forgottenPeer struct {
	id    ID
	until int64
}

// peerCache is the bounded set of peers that a node has known, with the status of each. The routing
// tables drop an unreachable peer, so after a partition only the cache can lead the node back to
// the other side.
type peerCache struct {
	rand *rand.Rand
	all  []cacheEntry
	// tags[i] is a 16-bit hash of the ID in all[i]. Every message looks up several peers, and
	// scanning the tags takes a fraction of a map's time and memory.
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

// find returns the entry for id, or nil. The pointer is valid until an entry is added or removed.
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

// victim picks the entry to evict. Lost peers may keep half of the cache, since during a partition
// they are the only trace of the other side.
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

// forget drops id, and has reports of it ignored until the given tick, because other nodes' lists
// still name it for a while.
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

// unforget lets reports of id be believed again.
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

func (c *peerCache) randomLive() (Peer, bool) {
	first := c.rand.IntN(max(len(c.all), 1))
	for i := range c.all {
		if e := &c.all[(first+i)%len(c.all)]; e.status == live {
			return e.peer, true
		}
	}
	return Peer{}, false
}

// nextToRecall picks the lost or hinted peer that was pinged longest ago. Every second call
// considers only those heard most recently, so that long-dead peers do not delay a merge.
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
