package filetree

import (
	"context"
	"errors"
)

// anchor is the latest restored name of an inode, or zero while there is none.
type anchor struct {
	folder *folder
	name   string
}

// link restores a further name of an inode. Where that cannot be a hard link,
// it becomes a copy, and later names are linked to that.
func (w *writer) link(ctx context.Context, out *output) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if source := out.anchor; source.folder != nil {
		temporary := w.site.temporaryName()
		linked := false
		err := source.folder.reach(func(dir directory) error {
			err := out.folder.dir.link(temporary, place{dir: dir, name: source.name})
			linked = err == nil
			return err
		})
		if linked {
			out.temporary, out.err = temporary, err
			w.tally.bytes.Add(out.entry.Size)
			w.place(out)
			return nil
		}
		w.site.unset.links.Add(1)
	}
	return w.copy(ctx, out)
}

// copy restores one output by itself.
func (w *writer) copy(ctx context.Context, out *output) error {
	b := newBatch()
	err := addOutput(ctx, w.tree, out, func() (*batch, error) {
		if !b.full() {
			return b, nil
		}
		full := b
		b = newBatch()
		return b, w.write(ctx, full)
	})
	if err == nil {
		err = w.write(ctx, b)
	}
	if err != nil {
		w.abandon(b)
	}
	return err
}

// reach calls use with the folder's directory, opening it again if it was left.
func (f *folder) reach(use func(directory) error) error {
	if !f.closed {
		return use(f.dir)
	}
	return f.parent.reach(func(in directory) error {
		dir, err := in.openDir(f.currentName())
		if err != nil {
			return err
		}
		return errors.Join(use(dir), dir.close())
	})
}
