package graph

import (
	"bytes"
	"cmp"
	"slices"
)

// placed is a snapshot with the mark at which it was learnt.
type placed struct {
	Snapshot
	at Mark
}

func (g *Graph) addSnapshots(at Mark, e Entry) {
	for _, s := range e.Snapshots {
		for _, id := range s.Follows {
			if !slices.Contains(g.follows[s.ID], id) {
				g.follows[s.ID] = append(slices.Clip(g.follows[s.ID]), id)
			}
		}
		if _, known := g.snapshots[s.ID]; !known && !g.forgotten.has(s.ID) {
			g.snapshots[s.ID] = placed{s, at}
		}
		g.list = nil
	}
	for _, id := range e.Forgotten {
		g.forgotten.add(id)
		delete(g.snapshots, id)
		g.list = nil
	}
	g.damaged.add(e.Damaged...)
}

// liveAncestors replaces each deleted snapshot among ids by those that it followed.
func (g *Graph) liveAncestors(ids []SnapshotID) []SnapshotID {
	live, visited := set[SnapshotID]{}, set[SnapshotID]{}
	for pending := slices.Clone(ids); len(pending) > 0; pending = pending[1:] {
		switch id := pending[0]; {
		case visited.has(id):
		case g.forgotten.has(id):
			visited.add(id)
			pending = append(pending, g.follows[id]...)
		default:
			live.add(id)
		}
	}
	all := sorted(live)
	return all[:min(len(all), maxFollows)]
}

// tips gives, for each path, the snapshots that no other follows.
func (g *Graph) tips() map[string][]Snapshot {
	followed := set[SnapshotID]{}
	var pending []SnapshotID
	for id := range g.snapshots {
		pending = append(pending, g.follows[id]...)
	}
	for ; len(pending) > 0; pending = pending[1:] {
		if id := pending[0]; !followed.has(id) {
			followed.add(id)
			pending = append(pending, g.follows[id]...)
		}
	}
	tips := map[string][]Snapshot{}
	for id, s := range g.snapshots {
		if !followed.has(id) {
			tips[string(s.Path)] = append(tips[string(s.Path)], s.Snapshot)
		}
	}
	return tips
}

func byStart(a, b Snapshot) int {
	return cmp.Or(cmp.Compare(a.Started, b.Started), bytes.Compare(a.ID[:], b.ID[:]))
}

// Snapshots lists the snapshots, each after all that it follows. Of a path with a fork, the one that started last comes
// last. The caller must not change the slice.
func (g *Graph) Snapshots() []Snapshot {
	if g.list != nil {
		return g.list
	}
	forks, order := set[SnapshotID]{}, map[SnapshotID]int64{}
	for _, tips := range g.tips() {
		if len(tips) > 1 {
			chosen := slices.MaxFunc(tips, byStart).ID
			for _, s := range tips {
				forks.add(s.ID)
				order[chosen] = max(order[chosen], s.Order)
			}
		}
	}
	g.list = make([]Snapshot, 0, len(g.snapshots))
	for id, s := range g.snapshots {
		s.Fork, s.Order = forks.has(id), max(s.Order, order[id])
		g.list = append(g.list, g.withSettings(s.Snapshot))
	}
	slices.SortFunc(g.list, func(a, b Snapshot) int { return cmp.Or(cmp.Compare(a.Order, b.Order), byStart(a, b)) })
	return g.list
}

// Begin gives the snapshot of a backup that starts now, with its place in the history. It must be called before any
// file is read: a snapshot that is completed meanwhile may have later content, and so must not count as older.
func (g *Graph) Begin(path []byte, now int64) Snapshot {
	s := Snapshot{Path: path, Started: now, Order: now}
	all := g.Snapshots()
	if len(all) > 0 {
		s.Order = max(now, all[len(all)-1].Order+1)
	}
	for _, other := range slices.Backward(all) {
		if bytes.Equal(other.Path, path) && (other.Fork || len(s.Follows) == 0) {
			s.Follows = append(s.Follows, other.ID)
		}
	}
	return s
}

// Damaged reports whether the user has accepted that the snapshot needs pieces that no chunk has.
func (g *Graph) Damaged(id SnapshotID) bool { return g.damaged.has(id) }

// Learnt gives the mark at which a snapshot became known.
func (g *Graph) Learnt(id SnapshotID) Mark { return g.snapshots[id].at }
