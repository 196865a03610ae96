package retention

import (
	"bytes"
	"cmp"
	"context"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/ringvault/ringvault/internal/filetree"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"
)

// maxUnnoted bounds the snapshots of the first release that are searched for a last copy.
const maxUnnoted = 12

// Search reports whether an earlier snapshot has what a backup has omitted, or may have unless that is an empty
// directory. For each snapshot it is called in the order of the paths.
type Search func(ctx context.Context, in graph.Snapshot, o filetree.Omission) bool

// Recorder works out a new snapshot's Missed and Mounts. Whatever the backup does not see has its last copy either in a
// snapshot that the new one follows, or where that snapshot says. So the newest snapshot alone leads to every last copy,
// and a note ends with the first backup that sees its paths again. It implements filetree.Observer, and its memory does
// not grow with the omissions.
type Recorder struct {
	snapshot graph.Snapshot
	before   []graph.Snapshot
	parents  []graph.Snapshot
	search   Search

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

// NewRecorder returns a recorder for a snapshot, which follows those before it, given oldest first.
func NewRecorder(s graph.Snapshot, before []graph.Snapshot, search Search) *Recorder {
	return &Recorder{
		snapshot: s, before: before, parents: tips(before), search: search,
		missed: map[note]*pathSet{}, mounted: map[string]bool{}, omitted: map[string]bool{},
	}
}

// Mounted implements filetree.Observer. Mount points beyond the limit of a snapshot are noted only if a parent has them.
func (r *Recorder) Mounted(path string) {
	known := slices.ContainsFunc(r.parents, func(s graph.Snapshot) bool {
		return slices.ContainsFunc(s.Mounts, func(m graph.Mount) bool { return string(m.Path) == path })
	})
	if r.mountBytes += len(path) + graph.MountCost; known || r.mountBytes <= graph.MaxUnseen {
		r.mounted[path] = true
	}
}

// Omitted implements filetree.Observer.
func (r *Recorder) Omitted(ctx context.Context, o filetree.Omission) {
	for i, parent := range r.parents {
		newest := i == len(r.parents)-1
		switch {
		case !r.mayHide(o, parent):
		case newest && o.InParent, !newest && r.search(ctx, parent, o):
			r.noteLast(parent, o)
		case newest && parent.Margin == 0 && !o.Empty() && o.Path != "":
			r.searchUnnoted(ctx, o)
		}
		for _, m := range parent.Missed {
			r.carry(ctx, m, o)
		}
		for _, m := range parent.Mounts {
			if !o.Empty() && within(o.Path, inside(m)) {
				r.omitted[string(m.Path)] = true
			}
		}
	}
}

// mayHide reports whether what an earlier snapshot has in the place of an omission may still exist. It does not if the
// directory was emptied later, or if the clock cannot tell.
func (r *Recorder) mayHide(o filetree.Omission, earlier graph.Snapshot) bool {
	return !o.Empty() || o.EmptySince.Before(time.Unix(0, earlier.Started)) && earlier.Started < r.snapshot.Started
}

func (r *Recorder) noteLast(last graph.Snapshot, o filetree.Omission) {
	r.add(note{last.ID, r.snapshot.ID, last.Order, o.Empty()}, o.Path)
}

// searchUnnoted looks for the last copy of an omission before a parent that has no notes, since the first release made it.
func (r *Recorder) searchUnnoted(ctx context.Context, o filetree.Omission) {
	for _, s := range slices.Backward(r.before[max(len(r.before)-1-maxUnnoted, 0) : len(r.before)-1]) {
		if !s.Fork && r.search(ctx, s, o) {
			r.noteLast(s, o)
			return
		}
	}
}

// carry passes on what an omission concerns of a parent's note.
func (r *Recorder) carry(ctx context.Context, m graph.Missed, o filetree.Omission) {
	n := note{m.Last, m.Since, m.Order, o.Empty()}
	for _, path := range m.Paths {
		whole := within(o.Path, string(path))
		if !whole && !within(string(path), o.Path) {
			continue
		}
		i := slices.IndexFunc(r.before, func(s graph.Snapshot) bool { return s.ID == m.Last })
		switch {
		case whole && (m.Unmounted || i < 0 || r.mayHide(o, r.before[i])):
			r.add(n, string(path))
		case whole:
		case i < 0 && !o.Empty(), i >= 0 && r.mayHide(o, r.before[i]) && r.search(ctx, r.before[i], o):
			r.add(n, o.Path)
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
	absent := map[string]int64{}
	for _, parent := range r.parents {
		for _, m := range parent.Mounts {
			if m.Stored {
				m.Order = parent.Order
			}
			if path := string(m.Path); !r.mounted[path] {
				absent[path] = max(absent[path], m.Order)
				r.unmounted(parent, m)
			}
		}
	}
	missed = r.notes()
	// A disk is looked for as long as some note concerns it. Those come first, in case not all fit.
	for _, path := range slices.Sorted(maps.Keys(absent)) {
		m := graph.Mount{Path: []byte(path), Order: absent[path]}
		if slices.ContainsFunc(missed, func(n graph.Missed) bool { return n.Order <= m.Order && overlap(n.Paths, [][]byte{[]byte(inside(m))}) }) {
			mounts = append(mounts, m)
		}
	}
	for _, path := range slices.Sorted(maps.Keys(r.mounted)) {
		mounts = append(mounts, graph.Mount{Path: []byte(path), Stored: true})
	}
	room := graph.MaxUnseen
	return missed, slices.DeleteFunc(mounts, func(m graph.Mount) bool { room -= len(m.Path) + graph.MountCost; return room < 0 })
}

// unmounted notes that a parent's mount point is none now, unless the backup has not looked there.
func (r *Recorder) unmounted(parent graph.Snapshot, m graph.Mount) {
	if r.omitted[string(m.Path)] {
		return
	}
	dir := inside(m)
	if m.Stored {
		r.add(note{parent.ID, r.snapshot.ID, parent.Order, true}, dir)
	}
	for _, earlier := range parent.Missed {
		for _, path := range earlier.Paths {
			switch n := (note{earlier.Last, earlier.Since, earlier.Order, true}); {
			case earlier.Order > m.Order: // it is about what has taken the disk's place
			case within(dir, string(path)):
				r.add(n, string(path))
			case within(string(path), dir):
				r.add(n, dir)
			}
		}
	}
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
		missed[0] = graph.Missed{Order: missed[0].Order, Since: r.snapshot.ID, Unmounted: unmounted, Paths: [][]byte{{}}}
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
