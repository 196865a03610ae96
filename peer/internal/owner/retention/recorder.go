package retention

import (
	"bytes"
	"cmp"
	"context"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"github.com/ringvault/ringvault/internal/filetree"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"
)

// Search reports whether an earlier snapshot has what a backup has omitted, or may have. For each snapshot it is called
// in the order of the paths.
type Search func(ctx context.Context, in graph.Snapshot, o filetree.Omission) bool

// Recorder works out a new snapshot's Missed and Mounts. Whatever the backup does not see has its last copy either in a
// snapshot that the new one follows, or where that snapshot says. So the newest snapshot alone leads to every last copy,
// and a note ends with the first backup that sees its paths again. It implements filetree.Observer, and its memory does
// not grow with the omissions.
type Recorder struct {
	id      graph.SnapshotID
	before  []graph.Snapshot
	parents []graph.Snapshot
	search  Search

	// missed has the paths of each note that the snapshot will have.
	missed map[note]*pathSet
	// mounted has the mount points that are stored, and omitted those of the parents that lie in an omission.
	mounted, omitted map[string]bool
	mountBytes       int
}

// note is a graph.Missed without its paths.
type note struct {
	last, since graph.SnapshotID
	order       int64
	unmounted   bool
}

// NewRecorder returns a recorder for the snapshot id, which follows the snapshots before it, given oldest first.
func NewRecorder(id graph.SnapshotID, before []graph.Snapshot, search Search) *Recorder {
	return &Recorder{
		id: id, before: before, parents: tips(before), search: search,
		missed: map[note]*pathSet{}, mounted: map[string]bool{}, omitted: map[string]bool{},
	}
}

// Mounted implements filetree.Observer. Mount points beyond the limit of a snapshot are noted only if a parent has them.
func (r *Recorder) Mounted(path string) {
	known := slices.ContainsFunc(r.parents, func(s graph.Snapshot) bool {
		return slices.ContainsFunc(s.Mounts, func(m graph.Mount) bool { return string(m.Path) == path })
	})
	if r.mountBytes += len(path) + graph.PathCost; known || r.mountBytes <= graph.MaxUnseen {
		r.mounted[path] = true
	}
}

// Omitted implements filetree.Observer.
func (r *Recorder) Omitted(ctx context.Context, o filetree.Omission) {
	for i, parent := range r.parents {
		if newest := i == len(r.parents)-1; newest && o.InParent || !newest && r.search(ctx, parent, o) {
			r.add(note{parent.ID, r.id, parent.Order, o.Unmounted}, o.Path)
		}
		r.carry(parent, o, func(m graph.Missed) bool {
			i := slices.IndexFunc(r.before, func(s graph.Snapshot) bool { return s.ID == m.Last })
			return i < 0 || r.search(ctx, r.before[i], o)
		})
		for _, m := range parent.Mounts {
			if !o.Unmounted && within(o.Path, inside(m)) {
				r.omitted[string(m.Path)] = true
			}
		}
	}
}

// carry passes on those of a parent's notes that the omission concerns. has says whether the snapshot that a note names
// has what was omitted, which matters if that is only a part of one of the note's paths.
func (r *Recorder) carry(parent graph.Snapshot, o filetree.Omission, has func(graph.Missed) bool) {
	for _, m := range parent.Missed {
		n := note{m.Last, m.Since, m.Order, o.Unmounted}
		for _, path := range m.Paths {
			if within(o.Path, string(path)) {
				r.add(n, string(path))
			} else if within(string(path), o.Path) && has(m) {
				r.add(n, o.Path)
			}
		}
	}
}

func (r *Recorder) add(n note, path string) {
	if r.missed[n] == nil {
		r.missed[n] = &pathSet{paths: map[string]bool{}, depth: -1}
	}
	r.missed[n].add(path)
	r.missed[n].shrink(graph.MaxUnseen)
}

// inside gives the part of a snapshot that a mount point covers.
func inside(m graph.Mount) string {
	if filepath.IsAbs(string(m.Path)) {
		return ""
	}
	return string(m.Path)
}

// Finish gives the snapshot's Missed and Mounts, once the backup has seen all that it will.
func (r *Recorder) Finish() (missed []graph.Missed, mounts []graph.Mount) {
	absent := map[string]bool{}
	for _, parent := range r.parents {
		for _, m := range parent.Mounts {
			if path := string(m.Path); !r.mounted[path] {
				absent[path] = true
				r.unmounted(parent, m)
			}
		}
	}
	missed = r.notes()
	// A disk is looked for as long as some note concerns it. Those come first, in case not all fit.
	for _, path := range slices.Sorted(maps.Keys(absent)) {
		m := graph.Mount{Path: []byte(path)}
		if slices.ContainsFunc(missed, func(n graph.Missed) bool { return overlap(n.Paths, [][]byte{[]byte(inside(m))}) }) {
			mounts = append(mounts, m)
		}
	}
	for _, path := range slices.Sorted(maps.Keys(r.mounted)) {
		mounts = append(mounts, graph.Mount{Path: []byte(path), Stored: true})
	}
	room := graph.MaxUnseen
	return missed, slices.DeleteFunc(mounts, func(m graph.Mount) bool { room -= len(m.Path) + graph.PathCost; return room < 0 })
}

// unmounted notes that a parent's mount point is none now, unless the backup has not looked there.
func (r *Recorder) unmounted(parent graph.Snapshot, m graph.Mount) {
	if r.omitted[string(m.Path)] {
		return
	}
	if m.Stored {
		r.add(note{parent.ID, r.id, parent.Order, true}, inside(m))
	}
	r.carry(parent, filetree.Omission{Path: inside(m), Unmounted: true}, func(graph.Missed) bool { return true })
}

// notes lists the notes, oldest first, within the limits of a snapshot.
func (r *Recorder) notes() (missed []graph.Missed) {
	for n, set := range r.missed {
		set.shrink(graph.MaxUnseen / min(len(r.missed), graph.MaxMissed))
		missed = append(missed, graph.Missed{Last: n.last, Order: n.order, Since: n.since, Unmounted: n.unmounted, Paths: set.list()})
	}
	slices.SortFunc(missed, func(a, b graph.Missed) int {
		return cmp.Or(cmp.Compare(a.Order, b.Order), bytes.Compare(a.Key(), b.Key()), slices.CompareFunc(a.Paths, b.Paths, bytes.Compare))
	})
	if over := len(missed) - graph.MaxMissed; over > 0 {
		// The oldest become one note, which keeps every snapshot up to the last that they name.
		unmounted := slices.ContainsFunc(missed[:over+1], func(m graph.Missed) bool { return m.Unmounted })
		missed = missed[over:]
		missed[0] = graph.Missed{Order: missed[0].Order, Since: r.id, Unmounted: unmounted, Paths: [][]byte{{}}}
	}
	return missed
}

// pathSet is a set of paths that stays small by replacing its deepest paths with their directories.
type pathSet struct {
	paths map[string]bool
	size  int
	// depth is the most names that a path may have, or -1.
	depth int
}

func (s *pathSet) add(path string) {
	if names := strings.Split(path, "/"); s.depth >= 0 && len(names) > s.depth {
		path = strings.Join(names[:s.depth], "/")
	}
	if !s.paths[path] {
		s.paths[path], s.size = true, s.size+len(path)+graph.PathCost
	}
}

func (s *pathSet) shrink(limit int) {
	for s.size > limit {
		old := s.paths
		*s = pathSet{paths: map[string]bool{}}
		for path := range old {
			s.depth = max(s.depth, strings.Count(path, "/"))
		}
		for path := range old {
			s.add(path)
		}
	}
}

// list gives the paths in order, without those that lie in another.
func (s *pathSet) list() (list [][]byte) {
	for _, path := range slices.Sorted(maps.Keys(s.paths)) {
		if !slices.ContainsFunc(list, func(dir []byte) bool { return within(string(dir), path) }) {
			list = append(list, []byte(path))
		}
	}
	return list
}
