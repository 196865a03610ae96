package snapshot

import (
	"context"
	"errors"
	"io"

	"github.com/ringvault/ringvault/chunker"
)

// readAhead is how many sibling nodes are fetched at once.
const readAhead = 32

// Cursor reads a tree's entries in order, fetching nodes as it comes to them. After a *LostError it
// can go on with the entries that follow the lost ones. It is not safe for concurrent use.
type Cursor struct {
	tree   Tree
	inside string
	// want says whether to read a node. It is called once per node, some time before the fetch.
	want  func(child) (bool, error)
	stack []frame
	items []item
}

// frame holds the children of an inner node that the cursor has yet to visit.
type frame struct {
	unasked []child
	wanted  []child
	pieces  []fetched // of wanted
}

// Cursor starts at the item inside, and ends after all that is beneath it.
func (t Tree) Cursor(inside string) *Cursor {
	return t.cursor(inside, func(c child) (bool, error) { return c.overlaps(inside), nil })
}

func (t Tree) cursor(inside string, want func(child) (bool, error)) *Cursor {
	root := child{id: t.Root, level: anyLevel}
	return &Cursor{tree: t, inside: inside, want: want, stack: []frame{{unasked: []child{root}}}}
}

// Find moves on to path, which must not come before any asked for earlier, and
// gives its entry if there is one. After a *LostError it can be asked again.
func (c *Cursor) Find(ctx context.Context, path string) (Entry, bool, error) {
	for {
		it, err := c.peek(ctx)
		if atEnd(err) {
			return Entry{}, false, nil
		} else if err != nil {
			return Entry{}, false, err
		}
		switch order := comparePaths(it.path, path); {
		case order == 0:
			return it.entry, true, nil
		case order > 0:
			return Entry{}, false, nil
		}
		c.items = c.items[1:]
	}
}

// HasBelow is Find for anything that lies beneath dir.
func (c *Cursor) HasBelow(ctx context.Context, dir string) (bool, error) {
	// No name has a zero byte, and so this path comes between dir and its first child.
	if _, _, err := c.Find(ctx, Join(dir, "\x00")); err != nil || len(c.items) == 0 {
		return false, err
	}
	_, below := Below(dir, c.items[0].path)
	return below, nil
}

// atEnd reports whether err is the end of the tree. It does not unwrap err, because a failed fetch
// may wrap an io.EOF from the network.
func atEnd(err error) bool { return err == io.EOF } //nolint:errorlint // see above

// peek gives the next entry without consuming it, or io.EOF.
func (c *Cursor) peek(ctx context.Context) (*item, error) {
	for {
		for ; len(c.items) > 0; c.items = c.items[1:] {
			if _, ok := Below(c.inside, c.items[0].path); ok {
				return &c.items[0], nil
			}
		}
		if len(c.stack) == 0 {
			return nil, io.EOF
		}
		if err := c.step(ctx); err != nil {
			return nil, err
		}
	}
}

// step opens the next wanted node, or leaves an inner node that has no more.
func (c *Cursor) step(ctx context.Context) error {
	f := &c.stack[len(c.stack)-1]
	if len(f.wanted) == 0 {
		if err := c.fill(ctx, f); err != nil {
			c.stack = nil
			return &fetchError{err}
		}
	}
	if len(f.wanted) == 0 {
		c.stack = c.stack[:len(c.stack)-1]
		return nil
	}
	next, piece := f.wanted[0], f.pieces[0]
	f.wanted, f.pieces = f.wanted[1:], f.pieces[1:]
	if piece.err != nil {
		return &LostError{next.first, next.next, piece.err}
	}
	n, err := decodeNode(piece.data, next)
	if err != nil {
		return &LostError{next.first, next.next, err}
	}
	c.items = n.items
	if n.level > 0 {
		c.stack = append(c.stack, frame{unasked: n.children})
	}
	return nil
}

// fetchError keeps a Source's own io.EOF from passing for the end of the tree.
type fetchError struct{ error }

func (e *fetchError) Unwrap() error { return e.error }

func (c *Cursor) fill(ctx context.Context, f *frame) error {
	var ids []chunker.PieceID
	for ; len(f.unasked) > 0 && len(ids) < readAhead; f.unasked = f.unasked[1:] {
		ok, err := c.want(f.unasked[0])
		if err != nil {
			return err
		}
		if ok {
			f.wanted, ids = append(f.wanted, f.unasked[0]), append(ids, f.unasked[0].id)
		}
	}
	if len(ids) == 0 {
		return nil
	}
	var err error
	f.pieces, err = c.tree.fetch(ctx, ids)
	return err
}

// Each calls entry for all the remaining entries, and lost for each range that
// cannot be read. If lost is nil, such a range ends the walk.
func (c *Cursor) Each(ctx context.Context, entry func(path string, e Entry) error, lost func(*LostError) error) error {
	for {
		it, err := c.peek(ctx)
		if err == nil {
			c.items = c.items[1:]
			err = entry(it.path, it.entry)
		} else if atEnd(err) {
			return nil
		} else if gap, ok := errors.AsType[*LostError](err); ok && lost != nil {
			err = lost(gap)
		}
		if err != nil {
			return err
		}
	}
}
