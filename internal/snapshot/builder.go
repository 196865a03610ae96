package snapshot

import (
	"context"
	"errors"
	"fmt"

	"github.com/ringvault/ringvault/chunker"
)

// Sizes of a node, in bytes.
const (
	minNode    = 16 << 10
	normalNode = 64 << 10
	maxNode    = 256 << 10
)

// Builder turns a stream of entries into a stored tree. It keeps only one unfinished node per level
// in memory, and refuses any entry that a reader would refuse. It is not safe for concurrent use,
// and must not be used after an error.
type Builder struct {
	sink   Sink
	levels []*openNode
	record []byte
	last   string
}

// openNode is a node being written.
type openNode struct {
	body               []byte
	first, previous    string
	records, pathBytes int
	// only is the child of an inner node, while it has just one.
	only chunker.PieceID
}

// NewBuilder starts a tree.
func NewBuilder(sink Sink) *Builder { return &Builder{sink: sink} }

// Add appends an entry. The first has the empty path, and the others follow
// depth first, each directory's names sorted by their bytes.
func (b *Builder) Add(ctx context.Context, path string, e Entry) error {
	if err := checkPath(path); err != nil {
		return err
	}
	if first := len(b.levels) == 0; first && path != "" || !first && comparePaths(b.last, path) >= 0 {
		return malformed("%q comes after %q", path, b.last)
	}
	b.last = path
	b.record = appendEntry(b.record[:0], &e)
	// The entry is decoded again, so that an invalid one fails the backup and not the restore.
	d := decoder{rest: b.record}
	if read := d.entry(); d.err != nil {
		return fmt.Errorf("cannot store %q: %w", path, d.err)
	} else if read.Size != e.Size {
		return malformed("%q has %d bytes and extents for %d", path, e.Size, read.Size)
	}
	return b.append(ctx, 0, path, b.record)
}

func (b *Builder) append(ctx context.Context, level int, path string, record []byte) error {
	if level == len(b.levels) {
		b.levels = append(b.levels, &openNode{})
	}
	d := b.levels[level]
	if d.records == 0 {
		d.first = path
		if level == 0 {
			d.body = append(d.body, version, tagLeaf)
		} else {
			d.body = append(d.body, version, tagInner, byte(level))
			d.only = chunker.PieceID(record)
		}
	}
	before := len(d.body)
	d.body = append(appendPath(d.body, d.previous, path), record...)
	d.previous, d.records, d.pathBytes = path, d.records+1, d.pathBytes+len(path)

	// Where a node ends depends on the path and hardly on the entry, so a changed file seldom moves
	// a boundary. An inner node needs two children, or the tree would gain levels without end.
	chosen := len(d.body) >= minNode && hashPath(level, path)%(normalNode-minNode) < uint64(len(d.body)-before)
	full := len(d.body) >= maxNode || d.records == maxRecords || d.pathBytes > maxPathBytes-MaxPath
	if (chosen || full) && (level == 0 || d.records > 1) {
		return b.cut(ctx, level)
	}
	return nil
}

// hashPath is FNV-1a with a final mixing step, because names often differ only in their last bytes.
func hashPath(level int, path string) uint64 {
	h := 0xcbf29ce484222325 + uint64(level)
	for i := range len(path) {
		h = (h ^ uint64(path[i])) * 0x100000001b3
	}
	return (h ^ h>>32) * 0x9e3779b97f4a7c15 >> 32
}

func (b *Builder) cut(ctx context.Context, level int) error {
	d := b.levels[level]
	id, err := b.sink.Put(ctx, Meta, d.body)
	if err != nil {
		return err
	}
	first := d.first
	*d = openNode{body: d.body[:0]}
	return b.append(ctx, level+1, first, id[:])
}

// Finish stores what is left, and gives the root.
func (b *Builder) Finish(ctx context.Context) (chunker.PieceID, error) {
	for level := 0; level < len(b.levels); level++ {
		d := b.levels[level]
		if level > 0 && level == len(b.levels)-1 && d.records == 1 {
			return d.only, nil
		}
		if d.records > 0 {
			if err := b.cut(ctx, level); err != nil {
				return chunker.PieceID{}, err
			}
		}
	}
	return chunker.PieceID{}, errors.New("a snapshot needs at least one entry")
}
