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
	rand      *rand.Rand
	all       []*acquaintance // a map's order would make runs differ
	byID      map[ID]*acquaintance
	farewells []farewell
	recalls   int64
}

// note returns the entry for p's ID. A new one starts with the given standing.
func (m *memory) note(p Peer, s standing) *acquaintance {
	if a := m.byID[p.ID]; a != nil {
		return a
	}
	a := &acquaintance{peer: p, standing: s}
	if len(m.all) < maxKnown {
		m.all = append(m.all, a)
	} else {
		at := m.victim()
		delete(m.byID, m.all[at].peer.ID)
		m.all[at] = a
	}
	m.byID[p.ID] = a
	return a
}

// victim picks the entry to give up. Lost peers may keep half of the memory,
// since during a partition they are the only trace of the other side.
func (m *memory) victim() int {
	count, oldest := 0, 0
	for at, a := range m.all {
		if a.standing == lost {
			if count == 0 || a.alive < m.all[oldest].alive {
				oldest = at
			}
			count++
		}
	}
	if count > maxKnown/2 {
		return oldest
	}
	at := m.rand.IntN(len(m.all))
	for m.all[at].standing == lost {
		at = (at + 1) % len(m.all)
	}
	return at
}

func (m *memory) lose(p Peer) {
	if slices.ContainsFunc(m.farewells, func(f farewell) bool { return f.id == p.ID }) && m.byID[p.ID] == nil {
		return
	}
	if a := m.note(p, lost); a.peer == p {
		a.standing = lost
	}
}

// forget drops id, and disbelieves reports of it until the given tick: other
// nodes' lists still name it for a while.
func (m *memory) forget(id ID, until int64) {
	delete(m.byID, id)
	m.all = slices.DeleteFunc(m.all, func(a *acquaintance) bool { return a.peer.ID == id })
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
	var peers []Peer
	for _, a := range m.all {
		if a.standing == s {
			peers = append(peers, a.peer)
		}
	}
	return peers
}

// nextToRecall picks a peer that is not trusted. All get their turn, but the
// last ones seen alive get more, so that the long dead do not delay a merge.
func (m *memory) nextToRecall() (Peer, bool) {
	var absent []*acquaintance
	for _, a := range m.all {
		if a.standing != trusted {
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
