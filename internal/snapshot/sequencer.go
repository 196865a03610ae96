package snapshot

import (
	"context"
	"fmt"
	"io"

	"golang.org/x/sync/errgroup"

	"github.com/ringvault/ringvault/chunker"
)

// These bound a batch of ordered output. At most two batches are in memory.
const (
	orderedBytes = 24 << 20
	orderedSteps = 4096
)

// step is a part of ordered output: an action, or else an extent of a file.
type step struct {
	action func() error
	path   string
	extent Extent
	// piece indexes the batch's pieces.
	piece int
}

type orderedBatch struct {
	steps  []step
	ids    []chunker.PieceID
	index  map[chunker.PieceID]int
	bytes  int64
	pieces []fetched
}

// sequencer writes the content of files in order, although pieces arrive in
// any. It fetches one batch while the one before is written.
type sequencer struct {
	tree  Tree
	batch orderedBatch
	ready chan orderedBatch
}

// sequence writes to w what plan adds to the sequencer.
func (t Tree) sequence(ctx context.Context, w io.Writer, plan func(context.Context, *sequencer) error) error {
	s := &sequencer{tree: t, ready: make(chan orderedBatch)}
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error {
		defer close(s.ready)
		if err := plan(ctx, s); err != nil {
			return err
		}
		return s.flush(ctx)
	})
	group.Go(func() error {
		for b := range s.ready {
			for _, st := range b.steps {
				if err := b.write(ctx, w, st); err != nil {
					return err
				}
			}
		}
		return nil
	})
	return group.Wait()
}

func (s *sequencer) addFile(ctx context.Context, path string, e Entry) error {
	return nameFile(path, s.tree.Extents(ctx, e.Content, func(x Extent) (bool, error) {
		if x.Kind == Continuation {
			return true, nil
		}
		return false, s.add(ctx, step{path: path, extent: x}, 0)
	}))
}

// add appends a step, which holds on to about weight bytes besides its piece.
func (s *sequencer) add(ctx context.Context, st step, weight int) error {
	b := &s.batch
	if st.extent.Kind == Bytes {
		if b.index == nil {
			b.index = make(map[chunker.PieceID]int)
		}
		var known bool
		if st.piece, known = b.index[st.extent.ID]; !known {
			st.piece, b.index[st.extent.ID] = len(b.ids), len(b.ids)
			b.ids, b.bytes = append(b.ids, st.extent.ID), b.bytes+st.extent.Length
		}
	}
	b.steps, b.bytes = append(b.steps, st), b.bytes+int64(weight)
	if len(b.steps) < orderedSteps && b.bytes < orderedBytes {
		return nil
	}
	return s.flush(ctx)
}

func (s *sequencer) flush(ctx context.Context) (err error) {
	b := s.batch
	s.batch = orderedBatch{}
	if len(b.ids) > 0 {
		if b.pieces, err = s.tree.fetch(ctx, b.ids); err != nil {
			return err
		}
	}
	select {
	case s.ready <- b:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

var zeros [256 << 10]byte

func (b *orderedBatch) write(ctx context.Context, w io.Writer, st step) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if st.action != nil {
		return st.action()
	}
	if st.extent.Kind == Hole {
		for left := st.extent.Length; left > 0 && ctx.Err() == nil; left -= int64(len(zeros)) {
			if _, err := w.Write(zeros[:min(left, int64(len(zeros)))]); err != nil {
				return err
			}
		}
		return ctx.Err()
	}
	piece := b.pieces[st.piece]
	if piece.err == nil {
		piece.err = st.extent.Check(piece.data)
	}
	if piece.err != nil {
		return fmt.Errorf("cannot read %s: %w", describe(st.path), piece.err)
	}
	_, err := w.Write(piece.data)
	return err
}

// WriteFile writes the content of the file inside, and stops at the first lost
// piece. progress, unless nil, is given the number of bytes written so far.
func (t Tree) WriteFile(ctx context.Context, inside string, w io.Writer, progress func(bytes int64)) error {
	e, err := t.Stat(ctx, inside)
	if err != nil {
		return err
	}
	if e.Type != File {
		return fmt.Errorf("%s is a %s, not a file", describe(inside), e.Type)
	}
	if progress != nil {
		w = &countingWriter{w: w, progress: progress}
	}
	return t.sequence(ctx, w, func(ctx context.Context, s *sequencer) error { return s.addFile(ctx, inside, e) })
}

type countingWriter struct {
	w        io.Writer
	written  int64
	progress func(int64)
}

func (c *countingWriter) Write(p []byte) (int, error) {
	n, err := c.w.Write(p)
	c.written += int64(n)
	c.progress(c.written)
	return n, err
}
