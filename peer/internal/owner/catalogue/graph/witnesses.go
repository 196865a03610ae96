package graph

import (
	"maps"
	"slices"

	"github.com/ringvault/ringvault/protocol"
)

// Witness is a member's peer for as long as it keeps its records. Once it has lost them, it is another witness.
type Witness struct {
	_           struct{} `cbor:",toarray"`
	Member      protocol.MemberID
	Incarnation uint64
}

// Holder is a member that has a place on the ring.
type Holder struct {
	Witness
	// Away says that it has not answered for long.
	Away bool
	// FirstRelease says that its peer runs the first release.
	FirstRelease bool
}

// Ring is what the writer's roster says of the other members. It must be taken after the calls of Heard.
type Ring struct {
	ID protocol.RingID
	// Holders are in ring order from the catalogue's key. The first Near of them are replicas of that key, and the others
	// pass its records on and forget them.
	Holders []Holder
	Near    int
	// Former are the members that have no place on the ring: revoked, left or client-only.
	Former []protocol.MemberID
	// Forgetful counts the members that have ever left, been revoked or lost their records.
	Forgetful int
}

// Set is a number of witnesses that is enough for a purpose.
type Set uint8

// The sets of witnesses.
const (
	BackupSet Set = iota
	DropSet
)

// Size gives the size of the set in a group of n. A drop set overlaps every backup set and every other drop set.
func (s Set) Size(n int) int {
	backup := 2
	if n <= 2 {
		backup = 1
	} else if n >= 8 {
		backup = 3
	}
	if s == BackupSet {
		return backup
	}
	return n - backup + 1
}

// Heard notes a visit to a witness, in which it has first stored all entries up to the mark, and then given all that it
// has and its roster. That stays true, so visits count however long ago they were.
func (g *Graph) Heard(w Witness, at Mark) {
	g.heard[w], g.end = max(g.heard[w], at), max(g.end, at)
}

// Visits gives, for each witness, the highest mark that Heard was given.
func (g *Graph) Visits() map[Witness]Mark { return maps.Clone(g.heard) }

// Answered says which witnesses count.
type Answered func(Witness) bool

// Since counts the witnesses that have been heard at the mark or later. Visits from before a group was retired do not
// count, since its witnesses may have passed their entries on to those already visited, and then forgotten them.
func (g *Graph) Since(at Mark) Answered {
	at = max(at, g.lastRetired)
	return func(w Witness) bool {
		heard, ever := g.heard[w]
		return ever && heard >= at
	}
}

// silent lists the holders that do not count.
func (answered Answered) silent(holders []Holder) []Holder {
	return slices.DeleteFunc(slices.Clone(holders), func(h Holder) bool { return answered(h.Witness) })
}

// Reached reports whether the set, in every group that is in force, has answered. With a gap it never has,
// since the missing entry may name another group.
func (g *Graph) Reached(s Set, answered Answered, ring Ring) bool {
	for _, group := range g.groups {
		if !g.reachedIn(group, s, answered, ring) {
			return false
		}
	}
	return len(g.groups) > 0 && len(g.missing) == 0
}

func (g *Graph) reachedIn(group activeGroup, s Set, answered Answered, ring Ring) bool {
	if group.ID == legacyGroup {
		return g.reachedLegacy(group, s, ring)
	}
	voters := slices.DeleteFunc(slices.Clone(ring.Holders[:ring.Near]), func(h Holder) bool { return !slices.Contains(group.Witnesses, h.Witness) })
	return len(voters)-len(answered.silent(voters)) >= s.Size(len(group.Witnesses))
}

// Contacts lists the holders that may have entries that no other has: the replicas of the catalogue's key, and the
// members of the groups that are in force.
func (g *Graph) Contacts(ring Ring) (contacts []Holder) {
	for i, h := range ring.Holders {
		if i < ring.Near || g.Upgrading() || g.inGroup(h.Member) {
			contacts = append(contacts, h)
		}
	}
	return contacts
}

func (g *Graph) inGroup(member protocol.MemberID) bool {
	for _, group := range g.groups {
		if group.has(member) {
			return true
		}
	}
	return false
}

// Awaited lists the contacts that have not answered.
func (g *Graph) Awaited(answered Answered, ring Ring) []Holder {
	return answered.silent(g.Contacts(ring))
}
