package graph

import (
	"bytes"
	"maps"
	"slices"

	"github.com/ringvault/ringvault/chord"
)

// A checkpoint repeats the facts that still matter, and covers all entries before it, which can then be removed. Of a
// deleted snapshot, a freed chunk and a covered entry it keeps a short name. So an old entry that turns up later brings
// nothing back, and any number of writers may write checkpoints at once.

// A checkpoint is due when the entries since the last one weigh half as much as it does, within these counts.
const (
	minLoose = 32
	maxLoose = 2048
)

// CheckpointDue reports whether a checkpoint would be worth its cost.
func (g *Graph) CheckpointDue() bool {
	var count, loose, base int
	for id, e := range g.stored {
		switch {
		case g.Covered(id):
		case e.checkpoint && !g.covered.has(id):
			base += e.weight
		default:
			count, loose = count+1, loose+e.weight
		}
	}
	return len(g.missing) == 0 && count >= minLoose && (2*loose >= base || count >= maxLoose)
}

// Checkpoint gives the facts of a checkpoint. listed are the chunks that the stored entries list. It waives the gaps,
// so with any it needs the user's consent.
func (g *Graph) Checkpoint(listed []Chunk) Entry {
	e := Entry{Checkpoint: true, Dropped: g.Dropped(), Forgotten: sorted(g.forgotten), Retired: sorted(g.retired), Settings: g.allSettings()}
	known := set[chord.ID]{}
	for _, c := range listed {
		if !known.has(c.ID) && !g.Freed(c.ID) {
			known.add(c.ID)
			e.Chunks = append(e.Chunks, c)
		}
	}
	e.Freed = slices.SortedFunc(maps.Keys(g.freed), func(a, b ChunkTag) int { return bytes.Compare(a[:], b[:]) })
	for _, id := range sorted(g.snapshots) {
		s := g.snapshots[id].Snapshot
		s.Follows = g.follows[id]
		if e.Snapshots = append(e.Snapshots, s); g.damaged.has(id) {
			e.Damaged = append(e.Damaged, id)
		}
	}
	for _, id := range sorted(g.groups) {
		e.Groups = append(e.Groups, g.groups[id].Group)
	}
	covers, waived := maps.Clone(g.covered), maps.Clone(g.waived)
	covers.add(sorted(g.stored)...)
	waived.add(g.Gaps()...)
	e.Covers, e.Waived = sorted(covers), sorted(waived)
	return e
}

// Covered reports whether a stored entry's facts are in a checkpoint of which no part is missing. A witness that is given
// the checkpoint need not be given that entry. A waived entry may have been such a part, so after a waiver only this
// writer's own checkpoint is known to have what it had stored.
func (g *Graph) Covered(id EntryID) bool {
	return g.covered.has(id) && len(g.missing) == 0 && (len(g.waived) == 0 || g.stored[id].at < g.lastCheckpoint)
}

// Obsolete lists the stored entries that the witnesses heard since End may remove.
func (g *Graph) Obsolete(ring Ring) []EntryID {
	// A peer of the first release passes a removal on, perhaps to a witness that lacks the checkpoint.
	mixed := slices.ContainsFunc(ring.Holders, func(h Holder) bool { return h.FirstRelease })
	if !g.Reached(DropSet, g.Since(g.end), ring) || mixed && len(g.Awaited(g.Since(g.end), ring)) > 0 {
		return nil
	}
	return slices.DeleteFunc(sorted(g.stored), func(id EntryID) bool { return !g.Covered(id) })
}

// Remove notes that the caller no longer has entries that were Obsolete.
func (g *Graph) Remove(ids ...EntryID) {
	for _, id := range ids {
		delete(g.stored, id)
		delete(g.named, id)
	}
}
