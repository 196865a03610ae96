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
	// fullBallast is enough for a compaction to move the largest body and note that in state.db.
	fullBallast = 8 << 20
	// idleBallast is enough while there is no body to move.
	idleBallast = 1 << 20
	ballastStep = 512 << 10
)

// An allowance is how many bytes of the ballast a kind of write may use up.
type allowance int64

const (
	// ordinaryWrite is for writes that add data, such as records. It leaves enough for a
	// compaction.
	ordinaryWrite allowance = 2 << 20
	// freeingWrite is for writes that lead to space being freed, which may use the whole ballast.
	freeingWrite allowance = fullBallast
)

// ballast is a file that reserves disk space. Freeing space takes writes of its own, so without a
// reserve a full disk would stay full. It is safe for concurrent use.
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

// retryIfFull runs write. While that fails for a full disk and the allowance lasts, it shrinks the
// ballast and tries again. It shrinks in small steps, so that other programs can take little of the
// space.
func (b *ballast) retryIfFull(a allowance, write func() error) error {
	for {
		err := write()
		if !diskFull(err) {
			return err
		}
		if shrunk, shrinkErr := b.shrink(a); !shrunk {
			return errors.Join(fmt.Errorf("%w: %w", ErrNoRoom, err), shrinkErr)
		}
	}
}

func (b *ballast) shrink(a allowance) (bool, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	size, err := b.size()
	floor := max(0, b.target-int64(a))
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
