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

// standing is what a node believes of a peer that it remembers.
type standing uint8

const (
	trusted standing = iota // heard, or reported by the successor, and not missed since
	hinted                  // given to Join and not yet heard
	lost                    // failed to answer
)

type acquaintance struct {
	peer     Peer
	standing standing
	alive    int64 // when it was last heard; 0 for never
	recalled int64 // the number of the recall that last chose it
}

type farewell struct {
	id    ID
	until int64
}

// memory is the bounded set of peers that a node has known. Through it a ring
// heals after a partition, which the tables alone forget.
type memory struct {
	rand *rand.Rand
	all  []acquaintance
	// tags has a few bits of each ID in all. Every message looks up several
	// peers, and scanning these takes a fraction of a map's time and room.
	tags      []uint16
	farewells []farewell
	recalls   int64
}

func tag(id ID) uint16 { return uint16(id[0]^id[30])<<8 | uint16(id[1]^id[31]) }

func (m *memory) index(id ID) int {
	want := tag(id)
	for at, t := range m.tags {
		if t == want && m.all[at].peer.ID == id {
			return at
		}
	}
	return -1
}

// find returns the entry for id, or nil. It is valid until an entry comes or goes.
func (m *memory) find(id ID) *acquaintance {
	if at := m.index(id); at >= 0 {
		return &m.all[at]
	}
	return nil
}

// note returns the entry for p's ID. A new one starts with the given standing.
func (m *memory) note(p Peer, s standing) *acquaintance {
	if a := m.find(p.ID); a != nil {
		return a
	}
	at := len(m.all)
	if at < maxKnown {
		m.all, m.tags = append(m.all, acquaintance{}), append(m.tags, 0)
	} else {
		at = m.victim()
	}
	m.all[at], m.tags[at] = acquaintance{peer: p, standing: s}, tag(p.ID)
	return &m.all[at]
}

// victim picks the entry to give up. Lost peers may keep half of the memory,
// since during a partition they are the only trace of the other side.
func (m *memory) victim() int {
	at := m.rand.IntN(len(m.all))
	if m.all[at].standing != lost {
		return at
	}
	count, oldest := 0, at
	for i := range m.all {
		if a := &m.all[i]; a.standing == lost {
			if a.alive < m.all[oldest].alive {
				oldest = i
			}
			count++
		}
	}
	if count > maxKnown/2 {
		return oldest
	}
	for m.all[at].standing == lost {
		at = (at + 1) % len(m.all)
	}
	return at
}

func (m *memory) lose(p Peer) {
	if slices.ContainsFunc(m.farewells, func(f farewell) bool { return f.id == p.ID }) && m.find(p.ID) == nil {
		return
	}
	if a := m.note(p, lost); a.peer == p {
		a.standing = lost
	}
}

// forget drops id, and disbelieves reports of it until the given tick: other
// nodes' lists still name it for a while.
func (m *memory) forget(id ID, until int64) {
	if at := m.index(id); at >= 0 {
		m.all, m.tags = slices.Delete(m.all, at, at+1), slices.Delete(m.tags, at, at+1)
	}
	m.welcome(id)
	if len(m.farewells) == maxForgotten {
		m.farewells = slices.Delete(m.farewells, 0, 1)
	}
	m.farewells = append(m.farewells, farewell{id: id, until: until})
}

// welcome believes reports of id again.
func (m *memory) welcome(id ID) {
	m.farewells = slices.DeleteFunc(m.farewells, func(f farewell) bool { return f.id == id })
}

func (m *memory) forgotten(id ID, now int64) bool {
	return slices.ContainsFunc(m.farewells, func(f farewell) bool { return now < f.until && f.id == id })
}

func (m *memory) with(s standing) []Peer {
	peers := make([]Peer, 0, len(m.all))
	for _, a := range m.all {
		if a.standing == s {
			peers = append(peers, a.peer)
		}
	}
	return peers
}

// anyTrusted picks a peer that is believed alive.
func (m *memory) anyTrusted() (Peer, bool) {
	first := m.rand.IntN(max(len(m.all), 1))
	for i := range m.all {
		if a := &m.all[(first+i)%len(m.all)]; a.standing == trusted {
			return a.peer, true
		}
	}
	return Peer{}, false
}

// nextToRecall picks a peer that is not trusted. All get their turn, but the
// last ones seen alive get more, so that the long dead do not delay a merge.
func (m *memory) nextToRecall() (Peer, bool) {
	var absent []*acquaintance
	for i := range m.all {
		if a := &m.all[i]; a.standing != trusted {
			absent = append(absent, a)
		}
	}
	if len(absent) == 0 {
		return Peer{}, false
	}
	m.recalls++
	if m.recalls%2 == 0 {
		slices.SortStableFunc(absent, func(a, b *acquaintance) int { return cmp.Compare(b.alive, a.alive) })
		heard := slices.IndexFunc(absent, func(a *acquaintance) bool { return a.alive == 0 })
		if heard <= 0 {
			heard = len(absent)
		}
		absent = absent[:min(heard, recentlyLost)]
	}
	a := slices.MinFunc(absent, func(a, b *acquaintance) int { return cmp.Compare(a.recalled, b.recalled) })
	a.recalled = m.recalls
	return a.peer, true
}
