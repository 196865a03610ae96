package retention

import (
	"maps"
	"path/filepath"
	"slices"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/plural"
	"github.com/ringvault/ringvault/internal/snapshot"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"
)

const maxNamed = 3

// LastCopy is a snapshot that has something which no later backup has seen.
type LastCopy struct {
	// Index is its place among the snapshots.
	Index int
	// Paths are absolute, and Unmounted are those of them that lie on a disk that was not mounted.
	Paths, Unmounted []client.Path
	// Missed are the notes that make it one. It is one no longer once they are all released.
	Missed []graph.Missed
}

// Names puts the paths into a sentence.
func (l LastCopy) Names() string { return Names(l.Paths) }

// Names puts paths into a sentence.
func Names(paths []client.Path) string {
	names := make([]string, len(paths))
	for i, path := range paths {
		names[i] = path.String()
	}
	return plural.List(names, maxNamed)
}

// LastCopies lists, oldest first, the snapshots that have what the newest of each branch did not see.
func LastCopies(snapshots []graph.Snapshot) (copies []LastCopy) {
	found := map[int]*LastCopy{}
	for _, tip := range tips(snapshots) {
		for _, m := range tip.Missed {
			for _, i := range having(snapshots, m) {
				if found[i] == nil {
					found[i] = &LastCopy{Index: i}
				}
				found[i].add(tip, m)
			}
		}
	}
	for _, i := range slices.Sorted(maps.Keys(found)) {
		copies = append(copies, *found[i])
	}
	return copies
}

func (l *LastCopy) add(tip graph.Snapshot, m graph.Missed) {
	l.Missed = append(l.Missed, m)
	for _, inside := range m.Paths {
		path := client.Path(filepath.Join(string(tip.Path), filepath.FromSlash(string(inside))))
		if !slices.Contains(l.Paths, path) {
			l.Paths = append(l.Paths, path)
		}
		if m.Unmounted && !slices.Contains(l.Unmounted, path) {
			l.Unmounted = append(l.Unmounted, path)
		}
	}
}

// tips gives the newest snapshot of each branch, and the newest of all last.
func tips(snapshots []graph.Snapshot) (tips []graph.Snapshot) {
	for i, s := range snapshots {
		if s.Fork || i == len(snapshots)-1 {
			tips = append(tips, s)
		}
	}
	return tips
}

// having gives the indexes of the snapshots that have the last copies of what was missed. If the user has deleted the one
// that m names, the one before it takes its place, along with those that have what that one missed of the same paths.
func having(snapshots []graph.Snapshot, m graph.Missed) (indexes []int) {
	for pending := []graph.Missed{m}; len(pending) > 0; pending = pending[1:] {
		next := pending[0]
		if i := slices.IndexFunc(snapshots, func(s graph.Snapshot) bool { return s.ID == next.Last }); i >= 0 {
			indexes = append(indexes, i)
			continue
		}
		for i, s := range slices.Backward(snapshots) {
			if s.Order > next.Order {
				continue
			}
			if !slices.Contains(indexes, i) {
				indexes = append(indexes, i)
				pending = append(pending, slices.DeleteFunc(slices.Clone(s.Missed), func(earlier graph.Missed) bool { return !overlap(earlier.Paths, m.Paths) })...)
			}
			if next.Last != (graph.SnapshotID{}) {
				break
			}
		}
	}
	slices.Sort(indexes)
	return slices.Compact(indexes)
}

// within reports whether path is dir or lies beneath it.
func within(dir, path string) bool {
	_, ok := snapshot.Below(dir, path)
	return ok
}

func overlap(a, b [][]byte) bool {
	return slices.ContainsFunc(a, func(x []byte) bool {
		return slices.ContainsFunc(b, func(y []byte) bool { return within(string(x), string(y)) || within(string(y), string(x)) })
	})
}
