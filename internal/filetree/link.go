package filetree

import (
	"context"
	"errors"
)

// linkSource is the latest restored name of an inode, or zero while there is none.
type linkSource struct {
	parent *outputDir
	name   string
}

// link restores a further name of an inode. Where that cannot be a hard link,
// it becomes a copy, and later names are linked to that.
func (w *writer) link(ctx context.Context, out *output) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if source := out.linkSource; source.parent != nil {
		temporary := w.dest.temporaryName()
		linked := false
		err := source.parent.withDirectory(func(dir directory) error {
			err := out.parent.dir.link(temporary, location{dir: dir, name: source.name})
			linked = err == nil
			return err
		})
		if linked {
			out.temporary, out.err = temporary, err
			w.tracker.bytes.Add(out.entry.Size)
			w.moveIntoPlace(out)
			return nil
		}
		w.dest.unset.links.Add(1)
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

// withDirectory calls use with the folder's directory, opening it again if it was left.
func (f *outputDir) withDirectory(use func(directory) error) error {
	if !f.closed {
		return use(f.dir)
	}
	return f.parent.withDirectory(func(in directory) error {
		dir, err := in.openDir(f.currentName())
		if err != nil {
			return err
		}
		return errors.Join(use(dir), dir.close())
	})
}
