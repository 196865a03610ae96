package snapshot

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/ringvault/ringvault/chunker"
)

// Tree reads a stored snapshot, given its root. It caches nothing, and is safe for concurrent use.
// Its paths are raw bytes, separated by slashes and relative to the item that was backed up, which
// has the empty path.
type Tree struct {
	Source Source
	Root   chunker.PieceID
}

func notFound(inside string) error { return fmt.Errorf("%q is %w", inside, ErrNotFound) }

// Stat gives one entry, fetching one piece per level of the tree.
func (t Tree) Stat(ctx context.Context, inside string) (Entry, error) {
	c := t.cursor(inside, func(c child) (bool, error) { return c.holds(inside), nil })
	e, ok, err := c.Find(ctx, inside)
	if err == nil && !ok {
		err = notFound(inside)
	}
	return e, err
}

// List calls each for the children of the directory inside, or for all that is
// beneath it, but not for the directory. If inside is no directory, each is
// called for it alone. Paths are from the snapshot's root. Where pieces of the
// tree are lost, it lists the rest and then returns the first *LostError.
func (t Tree) List(ctx context.Context, inside string, recursive bool, each func(path string, e Entry) error) error {
	c := t.cursor(inside, func(c child) (bool, error) {
		return c.overlaps(inside) && (recursive || !c.withinOneChild(inside)), nil
	})
	missing := notFound(inside)
	var firstLost error
	err := c.Each(ctx, func(path string, e Entry) error {
		missing = nil
		if dir, _ := Split(path); path == inside && e.Type == Dir || path != inside && !recursive && dir != inside {
			return nil
		}
		return each(path, e)
	}, func(lost *LostError) error {
		if firstLost == nil {
			firstLost = lost
		}
		return nil
	})
	return cmp.Or(err, firstLost, missing)
}

// Pieces names every piece that the snapshot needs, some perhaps more than
// once. If enter returns false, that Meta piece and all beneath it are passed
// over. enter runs ahead of the walk: what is beneath a piece has been named
// only once Pieces returns nil. A Meta piece that cannot be read is an error.
func (t Tree) Pieces(ctx context.Context, enter func(meta chunker.PieceID) (bool, error), data func(chunker.PieceID) error) error {
	c := t.cursor("", func(c child) (bool, error) { return enter(c.id) })
	extent := func(x Extent) (bool, error) {
		switch x.Kind {
		case Continuation:
			return enter(x.ID)
		case Bytes:
			return false, data(x.ID)
		}
		return false, nil
	}
	return c.Each(ctx, func(path string, e Entry) error {
		return nameFile(path, t.Extents(ctx, e.Content, extent))
	}, nil)
}

// nameFile adds the path to a *ContentError.
func nameFile(path string, err error) error {
	if _, ok := errors.AsType[*ContentError](err); ok {
		return fmt.Errorf("cannot read %s: %w", describe(path), err)
	}
	return err
}

func describe(path string) string {
	if path == "" {
		return "the backed-up item"
	}
	return fmt.Sprintf("%q", path)
}

// Damaged names, once each, the files that need a lost piece. Where a piece of
// the tree itself is lost, the files' names are too: it then names the deepest
// directory that surely holds all of them.
func (t Tree) Damaged(ctx context.Context, lost func(chunker.PieceID) bool, each func(path string) error) error {
	named := make(map[string]bool)
	gap := func(s span) error {
		dir := s.first
		for _, ok := Below(dir, s.next); !ok; _, ok = Below(dir, s.next) {
			dir, _ = Split(dir)
		}
		if named[dir] {
			return nil
		}
		named[dir] = true
		return each(dir)
	}
	c := t.cursor("", func(c child) (bool, error) {
		if lost(c.id) {
			return false, gap(c.span)
		}
		return true, nil
	})
	return c.Each(ctx, func(path string, e Entry) error {
		damaged := false
		err := t.Extents(ctx, e.Content, func(x Extent) (bool, error) {
			damaged = damaged || x.Kind != Hole && lost(x.ID)
			return !damaged, nil
		})
		if _, unlisted := errors.AsType[*ContentError](err); unlisted || damaged {
			return each(path)
		}
		return err
	}, func(e *LostError) error { return gap(span{e.From, e.To}) })
}
