package state

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"sync"
)

const (
	// fullBallast has room to move the largest body, and for state.db to note it.
	fullBallast = 8 << 20
	// idleBallast is enough while there is no body to move.
	idleBallast = 1 << 20
	ballastStep = 512 << 10
)

// A claim is how many bytes of the ballast a kind of write may use up.
type allowance int64

const (
	// ordinaryWrite writes, tombstones among them, leave enough for a compaction.
	ordinaryWrite allowance = 2 << 20
	// freeingWrite writes are on the way to giving space back.
	freeingWrite allowance = fullBallast
)

// ballast is a file that takes up space so that a full disk still has some:
// freeing space needs writes of its own.
type ballast struct {
	path string

	mu     sync.Mutex // guards target and the file's size
	target int64
}

func (b *ballast) size() (int64, error) {
	info, err := os.Stat(b.path)
	if errors.Is(err, fs.ErrNotExist) {
		return 0, nil
	} else if err != nil {
		return 0, err
	}
	return info.Size(), nil
}

// resize brings the file to the target, or as near as the disk allows.
func (b *ballast) resize(target int64) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.target = target
	size, err := b.size()
	if err != nil || size == target {
		return err
	}
	if size > target {
		return os.Truncate(b.path, target)
	}
	err = withFile(b.path, os.O_WRONLY|os.O_CREATE, func(f *os.File) error {
		for ; size < target; size += ballastStep {
			if err := allocate(f, size, min(target, size+ballastStep)); err != nil {
				return err
			}
		}
		return nil
	})
	if diskFull(err) {
		return nil
	}
	return err
}

// retryIfFull runs write, and again with more space for as long as the disk is full
// and the claim lasts. Small steps leave little for other programs to snatch.
func (b *ballast) retryIfFull(c allowance, write func() error) error {
	for {
		err := write()
		if !diskFull(err) {
			return err
		}
		if shrunk, shrinkErr := b.shrink(c); !shrunk {
			return errors.Join(fmt.Errorf("%w: %w", ErrNoRoom, err), shrinkErr)
		}
	}
}

func (b *ballast) shrink(c allowance) (bool, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	size, err := b.size()
	floor := max(0, b.target-int64(c))
	if err != nil || size <= floor {
		return false, err
	}
	err = os.Truncate(b.path, max(floor, size-ballastStep))
	return err == nil, err
}

// writeRandom fills a range with bytes that a file system cannot compress away.
func writeRandom(f *os.File, from, to int64) error {
	_, err := io.CopyN(io.NewOffsetWriter(f, from), rand.Reader, to-from)
	return err
}
