package filetree

import (
	"context"
	"errors"
	"time"

	"github.com/ringvault/ringvault/internal/snapshot"
)

// A file can change twice within one tick of its file system's clock and keep its change time. A
// change time within a tick of the parent backup's start therefore does not prove the file
// unchanged.
const (
	fineTick = 25 * time.Millisecond
	// coarseTick is for times without a fraction, as FAT and ext3 keep them.
	coarseTick = 2*time.Second + fineTick
)

// parent is the previous snapshot, which lets a backup skip reading the files that have not
// changed.
type parent struct {
	tree    snapshot.Tree
	started time.Time
	tracker *tracker
	// cursor is nil if there is nothing (more) to compare with.
	cursor *snapshot.Cursor
	// damaged says that some of the tree could not be read.
	damaged bool
}

func newParent(o ArchiveOptions, t *tracker) *parent {
	if o.Parent == nil {
		return &parent{}
	}
	return &parent{tree: *o.Parent, started: o.ParentStarted, tracker: t, cursor: o.Parent.Cursor("")}
}

// unchanged gives the parent's entry, if the file is surely as it was then. had says that the parent has something at
// the path, or may have. One goroutine calls unchanged and has, in the order of the paths.
func (p *parent) unchanged(ctx context.Context, path string, now *snapshot.Entry) (same *snapshot.Entry, had bool) {
	had = p.search(func() (bool, error) {
		then, found, err := p.cursor.Find(ctx, path)
		if o := then.Origin; found && unchanged(&then, now) && o.ChangeSecond != 0 && settled(time.Unix(o.ChangeSecond, int64(o.ChangeNano))).Before(p.started) {
			same = &then
		}
		return found, err
	})
	return same, had || p.damaged
}

// has gives the InParent of an omission.
func (p *parent) has(ctx context.Context, o Omission) bool {
	return p.search(func() (bool, error) { return o.In(ctx, p.cursor) }) || p.damaged && !o.Empty()
}

// search repeats find until it has passed the parts of the tree that cannot be read.
func (p *parent) search(find func() (bool, error)) bool {
	for p.cursor != nil {
		found, err := find()
		if err == nil {
			return found
		}
		if !p.damaged {
			p.damaged = true
			p.tracker.notice("reading files again, because the previous snapshot cannot be read in full: %v", err)
		}
		if _, partly := errors.AsType[*snapshot.LostError](err); !partly {
			p.cursor = nil
		}
	}
	return false
}

// settled gives the time after which a further change would have moved a change time.
func settled(changed time.Time) time.Time {
	if changed.Nanosecond() == 0 {
		return changed.Add(coarseTick)
	}
	return changed.Add(fineTick)
}

// reuse says whether sink still has all of a file. It is safe for concurrent use.
func (p *parent) reuse(ctx context.Context, sink snapshot.Sink, e *snapshot.Entry) (bool, error) {
	var sinkErr error
	all := true
	err := p.tree.Extents(ctx, e.Content, func(x snapshot.Extent) (bool, error) {
		if all && x.Kind != snapshot.Hole {
			kind := snapshot.Data
			if x.Kind == snapshot.Continuation {
				kind = snapshot.Meta
			}
			all, sinkErr = sink.Reuse(ctx, kind, x.ID)
		}
		return all, sinkErr
	})
	// A continuation that cannot be fetched is no error: the file is read again.
	return all && err == nil, sinkErr
}
