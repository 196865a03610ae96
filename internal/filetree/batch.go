package filetree

import (
	"context"
	"errors"
	"sync"

	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/internal/snapshot"
)

// These bound a batch. At most two exist: one being planned and one being written.
const (
	batchBytes = 512 << 20
	// batchWeight is roughly the memory of a batch.
	batchWeight = 8 << 20
	itemWeight  = 512
	// batchHandles bounds the files and directories that a batch keeps open.
	batchHandles = 400
)

// batch is the part of a restore that one Fetch serves. The writer deals with its fields in order:
// pieces, outputs, links, directories.
type batch struct {
	ids []chunker.PieceID
	// targets says, for each of ids, where the piece goes.
	targets [][]target
	// outputs are those whose last piece is in this batch, or that have none.
	outputs []*output
	// links are further names of outputs of this batch or an earlier one.
	links []*output
	// dirs are the directories that no later batch writes to. Inner ones come first.
	dirs []*outputDir

	index                  map[chunker.PieceID]int
	bytes, weight, handles int64
}

type target struct {
	out    *output
	offset int64
	extent snapshot.Extent
}

// output is an item other than a directory that is being restored. It is written under a temporary
// name, and renamed when it is complete.
type output struct {
	parent *outputDir
	name   string
	entry  snapshot.Entry
	// linkSource is shared by the hard links to one inode, and nil if the inode has only one name.
	linkSource *linkSource

	mu sync.Mutex // guards the rest
	// waiting counts unwritten pieces, and 1 more until all are known.
	waiting int
	// temporary is its name while it exists and is not in place.
	temporary string
	open      *file
	holes     int64 // in bytes
	state     outputState
	err       error
}

type outputState uint8

const (
	writing  outputState = iota
	complete             // but still under its temporary name
	placed
	failed
)

func newBatch() *batch { return &batch{index: make(map[chunker.PieceID]int)} }

func (b *batch) full() bool {
	return b.bytes >= batchBytes || b.weight >= batchWeight || b.handles >= batchHandles
}

func (b *batch) addWeight(e *snapshot.Entry) {
	b.weight += int64(itemWeight + len(e.Target) + 48*len(e.Content))
	for _, x := range e.Xattrs {
		b.weight += int64(len(x.Name) + len(x.Value))
	}
}

func (b *batch) add(t target) {
	i, ok := b.index[t.extent.ID]
	if !ok {
		i, b.index[t.extent.ID] = len(b.ids), len(b.ids)
		b.ids, b.targets = append(b.ids, t.extent.ID), append(b.targets, nil)
	}
	b.targets[i] = append(b.targets[i], t)
	b.bytes, b.weight = b.bytes+t.extent.Length, b.weight+itemWeight/2
}

// addOutput adds an output's pieces to as many batches as they need. next gives a batch that has
// room; along with an error, it gives the batch that it could not send.
func addOutput(ctx context.Context, tree snapshot.Tree, out *output, next func() (*batch, error)) error {
	out.waiting = 1
	b, err := next()
	if err != nil {
		return err
	}
	if content := out.entry.Content; len(content) > 1 || len(content) == 1 && content[0].Kind == snapshot.Continuation {
		b.handles++
	}
	var offset, holes int64
	var last *target
	err = tree.Extents(ctx, out.entry.Content, func(x snapshot.Extent) (enter bool, err error) {
		switch x.Kind {
		case snapshot.Continuation:
			return true, nil
		case snapshot.Hole:
			holes += x.Length
		case snapshot.Bytes:
			// Each piece is added only once the next is known. The last piece takes over the
			// initial 1 in waiting, so the count cannot reach 0 in an earlier batch.
			if last != nil {
				out.mu.Lock()
				out.waiting++
				out.mu.Unlock()
				b.add(*last)
				b, err = next()
			}
			last = &target{out, offset, x}
		}
		offset += x.Length
		return false, err
	})
	b.outputs = append(b.outputs, out)
	b.addWeight(&out.entry)
	out.mu.Lock()
	defer out.mu.Unlock()
	out.holes = holes
	if lost, ok := errors.AsType[*snapshot.ContentError](err); ok {
		out.err = lost
		return nil
	}
	if err == nil && last != nil {
		b.add(*last)
	}
	return err
}
