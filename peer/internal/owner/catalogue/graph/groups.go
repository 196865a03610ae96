package graph

import (
	"io"
	"slices"

	"github.com/ringvault/ringvault/protocol"
)

// Witnesses change in two steps, which need no agreement between writers. First an entry proposes a new group, and from
// then on a set is needed in the old groups and in the new one. Then an entry retires the old groups, once a drop set
// of each has the proposal and has been read, and a drop set of the new group has all that was read. A backup or drop
// that used an old group has thus either been carried over, or has seen the proposal.

// Group is the witnesses from which the sets are taken. It is in force until an entry retires it.
type Group struct {
	ID        EntryID         `cbor:"1,keyasint"`
	Ring      protocol.RingID `cbor:"2,keyasint"`
	Witnesses []Witness       `cbor:"3,keyasint,omitempty"`
	// Replaces are the groups that were in force when this one was proposed. So no two groups can retire each other.
	Replaces []EntryID `cbor:"4,keyasint,omitempty"`
	// Former counts the former members that its proposer knew.
	Former int `cbor:"5,keyasint,omitempty"`
}

func (g Group) has(member protocol.MemberID) bool {
	return slices.ContainsFunc(g.Witnesses, func(w Witness) bool { return w.Member == member })
}

// current reports whether the group was proposed after the last known member went. A member that leaves hands its
// entries to any other, so only visits since such a proposal are sure to have found them.
func (g Group) current(ring Ring) bool { return g.Former >= len(ring.Former) }

// activeGroup is a group that is in force, with the mark at which it was learnt.
type activeGroup struct {
	Group
	at Mark
}

func (g *Graph) addGroups(at Mark, e Entry) {
	for _, group := range e.Groups {
		if _, known := g.groups[group.ID]; !known && !g.retired.has(group.ID) {
			g.groups[group.ID] = activeGroup{group, at}
		}
	}
	for _, id := range e.Retired {
		if !g.retired.has(id) {
			g.lastRetired = at
		}
		g.retired.add(id)
		delete(g.groups, id)
	}
}

// HasGroup reports whether any group is in force. One must be before a chunk is made, so that all writers that ever
// know of the chunk begin with the same witnesses.
func (g *Graph) HasGroup() bool { return len(g.groups) > 0 }

// smallGroup is the size below which no replica is left out of a group.
const smallGroup = 4

// wanted gives the witnesses that the group should have: the replicas of the catalogue's key. A large group leaves out
// those that are away, and takes no new one that has not answered. A first group leaves out nobody, since it must
// overlap with one that another writer may have begun unseen.
func (g *Graph) wanted(ring Ring) (witnesses []Witness) {
	spare := 0
	if g.HasGroup() {
		spare = ring.Near - smallGroup
	}
	for _, h := range slices.Backward(ring.Holders[:ring.Near]) {
		if _, heard := g.heard[h.Witness]; spare > 0 && (h.Away || !heard && !g.inGroup(h.Member)) {
			spare--
		} else {
			witnesses = append(witnesses, h.Witness)
		}
	}
	slices.Reverse(witnesses)
	return witnesses
}

// Regroup gives the facts of the next step towards a single group that fits the ring, if a step can be taken now.
func (g *Graph) Regroup(ring Ring, random io.Reader) (facts Entry, due bool, err error) {
	wanted, active := g.wanted(ring), sorted(g.groups)
	if len(wanted) == 0 {
		return facts, false, nil
	}
	for _, id := range active {
		next := g.groups[id]
		old := slices.DeleteFunc(slices.Clone(active), func(other EntryID) bool { return other == id })
		fits := next.Ring == ring.ID && slices.Equal(next.Witnesses, wanted) && (len(old) == 0 || next.current(ring))
		if fits && !slices.ContainsFunc(old, func(other EntryID) bool { return !slices.Contains(next.Replaces, other) }) {
			return Entry{Retired: old}, len(old) > 0 && g.mayRetire(old, next, ring), nil
		}
	}
	id, err := newID(random)
	return Entry{Groups: []Group{{ID: id, Ring: ring.ID, Witnesses: wanted, Replaces: active, Former: len(ring.Former)}}}, err == nil, err
}

// Regrouped gives the mark of the last change to the groups. Visits from before it may not count.
func (g *Graph) Regrouped() Mark {
	at := g.lastRetired
	for _, group := range g.groups {
		at = max(at, group.at)
	}
	return at
}

// Settled reports whether at most one group is in force.
func (g *Graph) Settled() bool { return len(g.groups) <= 1 }

func (g *Graph) mayRetire(old []EntryID, next activeGroup, ring Ring) bool {
	for _, id := range old {
		if !g.readOut(g.groups[id], next.at, ring) {
			return false
		}
	}
	// This writer's own later entries need no carrying over, since their sets included the new group.
	return len(g.missing) == 0 && g.reachedIn(next, DropSet, g.Since(max(next.at, g.lastLearnt)), ring)
}

// readOut reports whether all that can still be learnt from a group has been, by visits since the mark.
func (g *Graph) readOut(group activeGroup, at Mark, ring Ring) bool {
	if group.ID == legacyGroup {
		// A holder that returns may cause a new proposal, for which those that have gone off since need not answer again.
		// A writer that has seen an earlier proposal uses that group too, and is carried over when that group is retired.
		for id, proposed := range g.groups {
			if id != legacyGroup && proposed.current(ring) {
				at = min(at, proposed.at)
			}
		}
		return len(g.Since(max(at, group.at)).silent(ring.Holders)) == 0
	}
	if g.reachedIn(group, DropSet, g.Since(at), ring) {
		return true
	}
	// Too many witnesses may be gone for a drop set. Whatever is left of their records is then with the others, or was
	// handed over to the replicas of the key, so all of those must answer.
	for _, w := range group.Witnesses {
		listed := slices.Contains(ring.Former, w.Member) || slices.ContainsFunc(ring.Holders, func(h Holder) bool { return h.Member == w.Member })
		if !listed && group.Ring == ring.ID {
			return false
		}
	}
	return len(g.Awaited(g.Since(at), ring)) == 0
}
