// Package budget bounds the memory that chunks take while they are moved, so
// that it does not grow with the size of a backup.
package budget

import (
	"context"
	"math/bits"
	"sync"

	"golang.org/x/sync/semaphore"
)

// Buffers come in powers of two from here up, so that they can be used again.
const smallestClass = 16

var pools [8]sync.Pool

// Budget bounds the memory in bodies that one kind of work has in hand. Work
// that waits for another peer's budget must not hold the same kind here, or a
// ring of peers could wait for each other. It is safe for concurrent use.
type Budget struct {
	size  int64
	bytes *semaphore.Weighted
}

// New returns a budget of size bytes. One larger buffer at a time may exceed it.
func New(size int64) *Budget { return &Budget{size: size, bytes: semaphore.NewWeighted(size)} }

// Buffer is memory taken from a Budget. Its content is left over from earlier use.
type Buffer struct {
	Bytes  []byte
	budget *Budget
	weight int64
	memory *[]byte
}

func class(n int) int { return max(bits.Len(uint(max(n, 1)-1)), smallestClass) - smallestClass }

func weight(n int) int64 { return 1 << (class(n) + smallestClass) }

// Take waits until n bytes are free.
func (b *Budget) Take(ctx context.Context, n int) (*Buffer, error) {
	return b.take(ctx, n, weight(n))
}

// TakeWith takes n bytes, which may be none, and pays for another buffer too
// until they are released. One wait for both keeps two callers from each holding half.
func (b *Budget) TakeWith(ctx context.Context, other *Buffer, n int) (*Buffer, error) {
	return b.take(ctx, n, weight(n)+other.weight)
}

func (b *Budget) take(ctx context.Context, n int, weight int64) (*Buffer, error) {
	buf := &Buffer{budget: b, weight: min(weight, b.size)}
	if err := b.bytes.Acquire(ctx, buf.weight); err != nil {
		return nil, context.Cause(ctx)
	}
	c := class(n)
	if n == 0 || c >= len(pools) {
		buf.Bytes = make([]byte, n)
		return buf, nil
	}
	if buf.memory, _ = pools[c].Get().(*[]byte); buf.memory == nil {
		buf.memory = new(make([]byte, 1<<(c+smallestClass)))
	}
	buf.Bytes = (*buf.memory)[:n]
	return buf, nil
}

// MoveTo charges the buffer to another budget, if that has room now.
func (buf *Buffer) MoveTo(b *Budget) bool {
	if !b.bytes.TryAcquire(buf.weight) {
		return false
	}
	buf.budget.bytes.Release(buf.weight)
	buf.budget = b
	return true
}

// Release gives the memory back. It does nothing the second time, or on nil.
func (buf *Buffer) Release() {
	if buf == nil || buf.budget == nil {
		return
	}
	if buf.memory != nil {
		pools[class(len(*buf.memory))].Put(buf.memory)
	}
	buf.budget.bytes.Release(buf.weight)
	*buf = Buffer{}
}
