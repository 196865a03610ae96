package graph

import (
	"slices"

	"github.com/ringvault/ringvault/chord"
)

// A backup that reuses a chunk and a drop of that chunk always meet. Each writes its entry to witnesses and then reads
// from them, and their sets of witnesses overlap. So the backup finds the drop and sends the data again, or the drop
// finds the snapshot and spares the chunk. Two drops meet in the same way, so they cannot each rely on the duplicate
// that the other removes.

// addDrops reports whether the entry drops or frees a chunk that was usable.
func (g *Graph) addDrops(at Mark, e Entry) (news bool) {
	for _, id := range e.Dropped {
		if g.Usable(id) {
			g.dropped[id], news = at, true
		}
	}
	if len(e.Freed) == 0 {
		return news
	}
	unknown := set[ChunkTag]{}
	for _, tag := range e.Freed {
		if !g.freed.has(tag) {
			unknown.add(tag)
		}
	}
	g.freed.add(e.Freed...)
	for id := range g.dropped {
		if unknown.has(TagOf(id)) {
			delete(g.dropped, id)
			delete(unknown, TagOf(id))
		}
	}
	return news || len(unknown) > 0
}

// Usable reports whether no known drop names the chunk. A drop is never taken back, even if it has spared the chunk,
// because a clone of its writer may have decided otherwise.
func (g *Graph) Usable(id chord.ID) bool {
	_, dropped := g.dropped[id]
	return !dropped && !g.Freed(id)
}

// Freed reports whether the chunk is known to have a tombstone.
func (g *Graph) Freed(id chord.ID) bool { return g.freed.has(TagOf(id)) }

// Dropped lists the chunks that are dropped and not yet freed.
func (g *Graph) Dropped() []chord.ID {
	ids := make([]chord.ID, 0, len(g.dropped))
	for id := range g.dropped {
		ids = append(ids, id)
	}
	slices.SortFunc(ids, chord.ID.Compare)
	return ids
}

// Keepers picks, from the chunks that have a needed piece, best first, those that must stay. That is the best usable
// one, or else all, since another writer may be freeing any of them.
func Keepers[C any](ranked []C, usable func(C) bool) []C {
	if i := slices.IndexFunc(ranked, usable); i >= 0 {
		return ranked[i : i+1]
	}
	return ranked
}

// Verdict is what may be said of a backup.
type Verdict uint8

// The verdicts on a backup.
const (
	// Confirmed means that no drop can take its chunks without finding its snapshot.
	Confirmed Verdict = iota
	// Unconfirmed means that too few witnesses have answered to tell.
	Unconfirmed
	// Resend means that a drop names one of its chunks.
	Resend
)

// Judge gives the verdict on a backup whose last entry has the mark at. New chunks are no exception, since a copy of the
// writer's folder knows of them, and may take them for those of an abandoned backup.
func (g *Graph) Judge(at Mark, chunks []chord.ID, ring Ring) Verdict {
	switch {
	case slices.ContainsFunc(chunks, func(id chord.ID) bool { return !g.Usable(id) }):
		return Resend
	case !g.Reached(BackupSet, g.Since(at), ring):
		return Unconfirmed
	}
	return Confirmed
}

// LastUnconfirmed gives the mark of the last snapshot that was entered without a backup set, or 0. It is confirmed
// for good once such a set has been heard since.
func (g *Graph) LastUnconfirmed() (last Mark) {
	for _, s := range g.snapshots {
		if s.Unconfirmed {
			last = max(last, s.at)
		}
	}
	return last
}

// Review is what has become known since a prune listed the snapshots.
type Review struct {
	// Met says that the chunks are dropped, and that a drop set has answered since.
	Met bool
	// Rival says that another writer has dropped chunks, on which the prune may have relied. It must begin again.
	Rival bool
	// Snapshots are new, and the prune must spare what they need.
	Snapshots []Snapshot
}

// Review decides on chunks that no snapshot up to the mark basis needs. They may get their tombstones if it is Met
// and has no Rival, but for those that its Snapshots need.
func (g *Graph) Review(basis Mark, chunks []chord.ID, ring Ring) (r Review) {
	var last Mark
	r.Met, r.Rival = true, g.lastRival > basis
	for _, id := range chunks {
		r.Met, last = r.Met && !g.Usable(id), max(last, g.dropped[id])
	}
	r.Met = r.Met && g.Reached(DropSet, g.Since(last), ring)
	for _, s := range g.Snapshots() {
		if g.snapshots[s.ID].at > basis {
			r.Snapshots = append(r.Snapshots, s)
		}
	}
	return r
}
