package snapshot

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"

	"github.com/ringvault/ringvault/chunker"
)

const (
	// inlineExtents is the most that ContentBuilder leaves in an entry.
	inlineExtents = 64
	// On average one piece in cutOdds ends a continuation. The piece's ID decides, so that an edit
	// to a file moves few of the boundaries.
	cutOdds = 512
)

// ContentBuilder gathers the extents of one file and moves long runs of them
// into continuations, so that a file of any size has a small entry and takes
// little memory. It is not safe for concurrent use.
type ContentBuilder struct {
	sink   Sink
	levels [][]Extent
}

// NewContentBuilder starts an empty file.
func NewContentBuilder(sink Sink) *ContentBuilder { return &ContentBuilder{sink: sink} }

// Add appends a Hole or Bytes extent.
func (b *ContentBuilder) Add(ctx context.Context, x Extent) error { return b.add(ctx, 0, x) }

func (b *ContentBuilder) add(ctx context.Context, level int, x Extent) error {
	if level == len(b.levels) {
		b.levels = append(b.levels, nil)
	}
	b.levels[level] = append(b.levels[level], x)
	n := len(b.levels[level])
	if n == maxExtents || n > inlineExtents && x.Kind != Hole && binary.LittleEndian.Uint32(x.ID[:])%cutOdds == 0 {
		return b.cut(ctx, level)
	}
	return nil
}

func (b *ContentBuilder) cut(ctx context.Context, level int) error {
	list := b.levels[level]
	id, err := b.sink.Put(ctx, Meta, appendExtents([]byte{version, tagContinuation}, list))
	if err != nil {
		return err
	}
	b.levels[level] = list[:0]
	return b.add(ctx, level+1, Extent{Continuation, totalLength(list), id})
}

// Finish gives the Content and Size of the file's entry.
func (b *ContentBuilder) Finish(ctx context.Context) ([]Extent, int64, error) {
	for level := 0; level < len(b.levels); level++ {
		list := b.levels[level]
		if level == len(b.levels)-1 && len(list) <= inlineExtents {
			return list, totalLength(list), nil
		}
		if len(list) > 0 {
			if err := b.cut(ctx, level); err != nil {
				return nil, 0, err
			}
		}
	}
	return nil, 0, nil
}

func totalLength(list []Extent) (n int64) {
	for _, x := range list {
		n += x.Length
	}
	return n
}

// ContentError says that a continuation of a file cannot be read.
type ContentError struct{ Err error }

func (e *ContentError) Error() string { return fmt.Sprintf("its list of pieces is lost: %v", e.Err) }

func (e *ContentError) Unwrap() error { return e.Err }

// Extents calls each for a file's extents in order. A Continuation comes before
// those that it lists, and is fetched only if each returns true for it. One
// that is lost ends the walk with a *ContentError.
func (t Tree) Extents(ctx context.Context, content []Extent, each func(Extent) (bool, error)) error {
	return t.extents(ctx, content, 0, each)
}

func (t Tree) extents(ctx context.Context, list []Extent, depth int, each func(Extent) (bool, error)) error {
	for _, x := range list {
		enter, err := each(x)
		if err != nil {
			return err
		}
		if !enter || x.Kind != Continuation {
			continue
		}
		if depth == maxNesting {
			return &ContentError{malformed("continuations nest more than %d deep", maxNesting)}
		}
		got, err := t.fetch(ctx, []chunker.PieceID{x.ID})
		if err != nil {
			return err
		}
		if got[0].err != nil {
			return &ContentError{got[0].err}
		}
		inner, err := decodeContinuation(got[0].data, x.Length)
		if err != nil {
			return &ContentError{err}
		}
		if err := t.extents(ctx, inner, depth+1, each); err != nil {
			return err
		}
	}
	return nil
}

// fetched is a piece, or the reason that it is lost.
type fetched struct {
	data []byte
	err  error
}

func (t Tree) fetch(ctx context.Context, ids []chunker.PieceID) ([]fetched, error) {
	got := make([]fetched, len(ids))
	err := t.Source.Fetch(ctx, ids, func(i int, data []byte, err error) error {
		got[i] = fetched{bytes.Clone(data), err}
		return nil
	})
	if err != nil {
		return nil, err
	}
	// A cancelled fetch is an error, so that the pieces it gave up on are not reported as lost.
	return got, ctx.Err()
}
