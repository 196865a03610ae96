package snapshot

import (
	"context"

	"github.com/ringvault/ringvault/chunker"
)

// The changes that Diff reports.
const (
	Added   = "added"
	Removed = "removed"
	// Modified is a change of content, target or type.
	Modified = "modified"
	// Metadata is a change only of mode, owner, modification time or xattrs.
	Metadata = "metadata"
)

// Diff names, in order, the paths that differ between two snapshots of one
// owner. It fetches no file content, and no leaf that the two share.
func Diff(ctx context.Context, from, to Tree, each func(path, change string) error) error {
	if from.Root == to.Root {
		return nil
	}
	before, err := from.leaves(ctx)
	if err != nil {
		return err
	}
	after, err := to.leaves(ctx)
	if err != nil {
		return err
	}
	left := from.cursor("", func(c child) (bool, error) { return c.level != 0 || !after[c.id], nil })
	right := to.cursor("", func(c child) (bool, error) { return c.level != 0 || !before[c.id], nil })
	for {
		a, err := left.peek(ctx)
		if err != nil && !atEnd(err) {
			return err
		}
		b, err := right.peek(ctx)
		if err != nil && !atEnd(err) {
			return err
		}
		var path, change string
		switch {
		case a == nil && b == nil:
			return nil
		case b == nil || a != nil && comparePaths(a.path, b.path) < 0:
			path, change, left.items = a.path, Removed, left.items[1:]
		case a == nil || a.path != b.path:
			path, change, right.items = b.path, Added, right.items[1:]
		default:
			path, left.items, right.items = a.path, left.items[1:], right.items[1:]
			switch {
			case !a.entry.sameContent(&b.entry):
				change = Modified
			case !a.entry.sameMetadata(&b.entry):
				change = Metadata
			default:
				continue
			}
		}
		if err := each(path, change); err != nil {
			return err
		}
	}
}

// leaves lists the leaves that inner nodes name, without fetching them.
func (t Tree) leaves(ctx context.Context) (map[chunker.PieceID]bool, error) {
	set := make(map[chunker.PieceID]bool)
	c := t.cursor("", func(c child) (bool, error) {
		if c.level == 0 {
			set[c.id] = true
		}
		return c.level != 0, nil
	})
	return set, c.Each(ctx, func(string, Entry) error { return nil }, nil)
}
