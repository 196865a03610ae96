package owner

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/ringvault/ringvault/internal/filetree"
	"github.com/ringvault/ringvault/internal/reader"
	"github.com/ringvault/ringvault/internal/snapshot"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"
	"github.com/ringvault/ringvault/peer/internal/owner/retention"
	"github.com/ringvault/ringvault/peer/internal/status"
)

// unseen lists the paths that a backup skipped, relative to its own. It ends with an empty one if there are more.
func unseen(root string, summary filetree.Summary) (paths [][]byte) {
	size := 0
	for _, p := range summary.Problems {
		inside, _ := reader.Within(root, p.Path)
		if size += len(inside) + graph.PathCost; size > graph.MaxUnseen {
			break
		}
		paths = append(paths, []byte(inside))
	}
	if int64(len(paths)) < summary.ProblemCount {
		paths = append(paths, []byte{})
	}
	return paths
}

// maxSearched bounds the earlier trees that one backup holds open.
const maxSearched = 16

// searchTrees looks into earlier snapshots for one backup. One that it cannot read counts as having every file.
func searchTrees(pieces reader.Pieces) retention.Search {
	source, cursors := pieces.NewSource(), map[graph.SnapshotID]*snapshot.Cursor{}
	return func(ctx context.Context, in graph.Snapshot, o filetree.Omission) bool {
		if _, opened := cursors[in.ID]; !opened && len(cursors) < maxSearched {
			cursors[in.ID] = snapshot.Tree{Source: source, Root: in.Root}.Cursor("")
		}
		if cursors[in.ID] == nil {
			return !o.Empty()
		}
		found, err := o.In(ctx, cursors[in.ID])
		if err != nil {
			cursors[in.ID] = nil
		}
		return found || err != nil && !o.Empty()
	}
}

// reportMissed names the disks that are not mounted, what this backup is the first not to see, and a suspect clock.
func (b *backup) reportMissed(before history, snap graph.Snapshot) {
	r, all := &b.result, append(slices.Clone(before.snapshots), snap)
	for i := range all {
		all[i].Fork = false // the new snapshot follows every branch
	}
	for _, last := range retention.LastCopies(all) {
		id := all[last.Index].ID
		if r.Unmounted = append(r.Unmounted, last.Unmounted...); len(last.Unmounted) > 0 {
			r.Notices = append(r.Notices, status.Unmounted{Paths: last.Unmounted, Last: publicSnapshot(all[last.Index])}.Notice())
		} else if slices.ContainsFunc(last.Missed, func(m graph.Missed) bool { return m.Since == snap.ID }) {
			r.Notices = append(r.Notices, fmt.Sprintf("this backup did not see %s, so retention rules spare snapshot %s, which has the last copy, until one does or you run UNPIN %s", last.Names(), id, id))
		}
	}
	if wrong, found := retention.WrongTime(all, time.Now()); found {
		r.Notices = append(r.Notices, status.Misdated(publicSnapshot(wrong), time.Now()))
	}
}
