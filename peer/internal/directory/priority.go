package directory

import (
	"cmp"
	"math/bits"
	"slices"
	"time"
	"unique"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/protocol"
)

const maxBlocks = 4096

// class groups the chunks for which the same peers could be targets. A repair that finds no target blocks its whole
// class, so a ring that is too small for a degree is not searched once for each chunk.
type class struct {
	owner   unique.Handle[protocol.MemberID]
	degree  protocol.Degree
	size    int
	holders chord.ID
}

// block postpones the repair of the entries that point to it.
type block struct{ until time.Time }

func (e *entry) class() class {
	c := class{owner: e.owner, degree: e.degree, size: bits.Len32(e.size)}
	for _, cl := range e.claims {
		for i := 0; i < len(c.holders) && !cl.by.away; i++ {
			c.holders[i] ^= cl.by.Peer.ID[i]
		}
	}
	return c
}

// blockClass notes that no target was found for an entry.
func (rt *replicaTable) blockClass(e *entry, now time.Time) {
	if len(rt.blocks) >= maxBlocks {
		rt.unblock()
	}
	e.blockedBy = &block{until: now.Add(rt.timing.Retry)}
	rt.blocks[e.class()] = e.blockedBy
}

// unblock has every class tried again, since the ring has changed.
func (rt *replicaTable) unblock() {
	for _, b := range rt.blocks {
		b.until = time.Time{}
	}
	clear(rt.blocks)
}

// phase is the state of the repair of a chunk that is below its degree.
type phase int

const (
	waiting phase = iota
	due
	running
	blocked
)

// spare is how many more bodies the chunk can lose.
func (e *entry) spare() int { return int(e.perceived) - int(e.degree.Data) }

func (rt *replicaTable) phase(id chord.ID, e *entry, now time.Time) phase {
	if e.blockedBy == nil || !now.Before(e.blockedBy.until) {
		e.blockedBy = rt.blocks[e.class()]
	}
	switch {
	case e.repairing:
		return running
	case e.spare() < 0, e.blockedBy != nil && now.Before(e.blockedBy.until):
		return blocked
	case now.Before(e.graceUntil):
		return waiting
	case e.urgent, rt.sure(id) && (e.spare() == 0 || now.Sub(e.shortSince) >= rt.timing.RepairAfter):
		return due
	}
	return waiting
}

// dueRepairs lists up to limit chunks to repair now, the most endangered first.
func (rt *replicaTable) dueRepairs(now time.Time, limit int) []chord.ID {
	type candidate struct {
		id    chord.ID
		spare int
	}
	var candidates []candidate
	for id, e := range rt.underReplicated {
		if rt.phase(id, e, now) == due {
			candidates = append(candidates, candidate{id, e.spare()})
		}
	}
	slices.SortFunc(candidates, func(a, b candidate) int { return cmp.Compare(a.spare, b.spare) })
	ids := make([]chord.ID, min(limit, len(candidates)))
	for i := range ids {
		ids[i] = candidates[i].id
	}
	return ids
}

func (rt *replicaTable) count(id chord.ID, now time.Time) protocol.Count {
	c := protocol.Count{Sure: rt.sure(id)}
	if e := rt.entries[id]; e != nil {
		c.Perceived, c.ZoneProof = e.perceived, e.zoneProof
		if !e.shortSince.IsZero() {
			p := rt.phase(id, e, now)
			c.Mending = p == due || p == running
		}
	}
	return c
}
