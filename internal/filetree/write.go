package filetree

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/internal/snapshot"
)

// writer is the second stage of a restore. It fetches and writes one batch at a time. A batch's
// pieces arrive on several goroutines, which lock the output that they write to.
type writer struct {
	tree          snapshot.Tree
	dest          *destination
	tracker       *tracker
	restoredBytes atomic.Int64
}

func (w *writer) write(ctx context.Context, b *batch) error {
	if len(b.ids) > 0 {
		err := w.tree.Source.Fetch(ctx, b.ids, func(i int, data []byte, lost error) error {
			// A cancelled fetch is an error, so that the pieces it gave up on are not reported as
			// lost.
			if err := ctx.Err(); err != nil {
				return err
			}
			for _, t := range b.targets[i] {
				w.piece(t, data, lost)
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	if err := w.finishOutputs(ctx, b); err != nil {
		return err
	}
	for _, out := range b.links {
		if err := w.link(ctx, out); err != nil {
			return err
		}
	}
	for _, f := range b.dirs {
		w.dest.leave(f)
	}
	return nil
}

// piece writes one piece of a file, and completes the file if it was the last.
func (w *writer) piece(t target, data []byte, err error) {
	out := t.out
	if err == nil {
		err = t.extent.Check(data)
	}
	// Locking across the write costs little: a file takes one write at a time anyway.
	out.mu.Lock()
	defer out.mu.Unlock()
	if out.err == nil && err == nil && out.open == nil {
		err = w.create(out)
	}
	if out.err == nil && err == nil {
		err = out.open.writeAt(data, t.offset)
		if len(data) >= chunker.MinPiece {
			out.open.startFlush(t.offset, t.extent.Length)
		}
	}
	if out.err == nil {
		out.err = err
	}
	w.tracker.bytes.Add(t.extent.Length)
	if out.waiting--; out.waiting == 0 {
		w.complete(out)
	}
}

func (w *writer) create(out *output) (err error) {
	dir, name, e := out.parent.dir, w.dest.temporaryName(), &out.entry
	switch e.Type {
	case snapshot.File:
		var f *file
		if f, err = dir.create(name); err == nil {
			out.open = f
		}
	case snapshot.Symlink:
		err = dir.symlink(name, e.Target)
	default:
		err = dir.makeNode(name, e)
	}
	if err == nil {
		out.temporary = name
	}
	return err
}

// complete gives an output its metadata. In a directory that this restore made, it also renames the
// output; elsewhere that could replace a file, and is left to finishOutputs.
func (w *writer) complete(out *output) {
	if out.err == nil && out.temporary == "" {
		out.err = w.create(out)
	}
	if out.err == nil && out.holes > 0 {
		out.err = out.open.truncate(out.entry.Size)
	}
	if out.err == nil {
		at := location{out.parent.dir, out.temporary, out.open}
		if out.parent.parent == nil {
			w.dest.removeXattrs(at, func(name string) bool { return name == accessACL })
		}
		if err := w.dest.setMetadata(at, &out.entry); err != nil {
			w.tracker.problem(out.parent.finalPath(out.name), err)
		}
		if out.open != nil {
			out.err, out.open = errors.Join(out.open.flush(), out.open.close()), nil
		}
	}
	w.tracker.bytes.Add(out.holes)
	out.state = complete
	if out.err != nil || !out.parent.existed {
		w.moveIntoPlace(out)
	}
}

// finishOutputs completes the outputs that no piece completed, and renames all that are waiting. If
// any would replace a file it syncs first, so that a power cut cannot lose both the old and the
// new.
func (w *writer) finishOutputs(ctx context.Context, b *batch) error {
	for _, out := range b.outputs {
		if err := ctx.Err(); err != nil {
			return err
		}
		if out.state == writing {
			if out.err == nil && (out.waiting > 1 || out.holes < out.entry.Size) {
				out.err = errors.New("some of its pieces were never delivered")
			}
			w.complete(out)
		}
	}
	if slices.ContainsFunc(b.outputs, (*output).replaces) || slices.ContainsFunc(b.links, (*output).replaces) {
		if err := w.dest.sync(); err != nil {
			return err
		}
	}
	for _, out := range b.outputs {
		if out.state == complete {
			w.moveIntoPlace(out)
		}
	}
	return nil
}

func (out *output) replaces() bool {
	if !out.parent.existed || out.state == failed {
		return false
	}
	_, err := out.parent.dir.stat(out.name)
	return err == nil
}

// moveIntoPlace renames a complete output, or removes and reports a failed one.
func (w *writer) moveIntoPlace(out *output) {
	if out.err == nil {
		out.err = w.dest.rename(out.parent, out.temporary, out.name)
	}
	if out.err != nil {
		w.tracker.problem(out.parent.finalPath(out.name), out.err)
		w.discard(out)
		return
	}
	out.state, out.temporary = placed, ""
	if out.linkSource != nil {
		// The name is cloned so that the linkSource, which may last to the end, does not keep the
		// whole path in memory.
		*out.linkSource = linkSource{out.parent, strings.Clone(out.name)}
	}
	w.tracker.files.Add(1)
	w.restoredBytes.Add(out.entry.Size)
}

func (w *writer) discard(out *output) {
	var err error
	if out.open != nil {
		err = out.open.close()
	}
	if out.temporary != "" {
		if err = errors.Join(err, out.parent.dir.remove(out.temporary)); err != nil {
			w.tracker.problem(out.parent.finalPath(out.temporary), fmt.Errorf("cannot remove this incomplete file: %w", err))
		}
	}
	out.state, out.open, out.temporary = failed, nil, ""
}

// abandon removes what is incomplete in batches that will not be written. They
// come in order, and any may be nil.
func (w *writer) abandon(batches ...*batch) {
	batches = slices.DeleteFunc(batches, func(b *batch) bool { return b == nil })
	for _, b := range batches {
		// An output that began in an earlier batch ends in one of these.
		for _, out := range b.outputs {
			if out.state != placed {
				w.discard(out)
			}
		}
	}
	for _, b := range batches {
		for _, f := range b.dirs {
			w.dest.abandon(f)
		}
	}
}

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

// withDirectory calls use with the open directory, opening it again if it was closed.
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
