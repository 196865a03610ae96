package owner

import (
	"bytes"
	"context"
	"encoding/binary"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/ringvault/ringvault/peer/internal/owner/prune"
	"github.com/ringvault/ringvault/peer/internal/owner/repository"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

// chunkUsage remembers which chunks each path's snapshots need, so that STATE reads no tree. It is for reports only: a
// deletion always walks the trees itself.
type chunkUsage struct {
	repo      *repository.Repository
	index     *state.Index
	newMarker func() *prune.Marker
	shelf     *state.Shelf
	walking   *semaphore.Weighted

	mu sync.Mutex // guards the maps
	// broken has the paths whose trees could not be read when last tried, with the time of that.
	broken map[protocol.FileID]time.Time
	// weak has the paths with pieces that are only in chunks of too low a degree. Their usage is never current.
	weak map[protocol.FileID]bool
}

// isWeak reports whether the last walk of the path found pieces only in chunks of too low a degree.
func (u *chunkUsage) isWeak(h history) bool {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.weak[h.file]
}

// record remembers what a marker has found.
func (u *chunkUsage) record(h history, serials []state.Serial, marker *prune.Marker) error {
	weak := marker.Weak(h.file)
	u.mu.Lock()
	u.weak[h.file] = weak
	u.mu.Unlock()
	if weak {
		return u.invalidate(h, serials)
	}
	return u.remember(h, slices.Clone(serials))
}

// unreadable reports whether the last walk of the path failed, and was not before the given time. That matters only while
// its usage is not current.
func (u *chunkUsage) unreadable(h history, since time.Time) bool {
	u.mu.Lock()
	defer u.mu.Unlock()
	at, broken := u.broken[h.file]
	return broken && !at.Before(since)
}

// known gives the chunks remembered for the path. current says that they are for exactly these snapshots, and all exist.
func (u *chunkUsage) known(h history) (serials []state.Serial, current bool, err error) {
	b, err := u.shelf.Get(h.file[:])
	fingerprint := h.fingerprint()
	if len(b) < len(fingerprint) || len(h.snapshots) == 0 {
		return nil, err == nil && len(h.snapshots) == 0, err
	}
	current = bytes.Equal(b[:len(fingerprint)], fingerprint[:])
	var serial state.Serial
	for b = b[len(fingerprint):]; len(b) > 0; {
		step, size := binary.Uvarint(b)
		if size <= 0 {
			return nil, false, nil
		}
		serial += state.Serial(step)
		serials, b = append(serials, serial), b[size:]
		if _, ok := u.index.Chunk(serial); !ok {
			current = false
		}
	}
	return serials, current, nil
}

func (u *chunkUsage) remember(h history, serials []state.Serial) error {
	slices.Sort(serials)
	fingerprint := h.fingerprint()
	b := fingerprint[:]
	var last state.Serial
	for _, serial := range slices.Compact(serials) {
		b, last = binary.AppendUvarint(b, uint64(serial-last)), serial
	}
	return u.shelf.Put(h.file[:], b)
}

// of gives the chunks that a path needs, and walks its trees unless they are known. With an error, it gives those that
// it found or remembered.
func (u *chunkUsage) of(ctx context.Context, h history) ([]state.Serial, error) {
	if err := u.walking.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	defer u.walking.Release(1)
	old, current, err := u.known(h)
	if current {
		u.mu.Lock()
		delete(u.weak, h.file)
		u.mu.Unlock()
	}
	if current || err != nil {
		return old, err
	}
	if err := u.repo.Load(ctx); err != nil {
		return old, err
	}
	marker := u.newMarker()
	serials, err := marker.Add(ctx, h.file, h.snapshots)
	if ctx.Err() == nil {
		u.mu.Lock()
		if delete(u.broken, h.file); err != nil {
			u.broken[h.file] = time.Now().Round(0)
		}
		u.mu.Unlock()
	}
	if err != nil {
		return slices.Compact(slices.Sorted(slices.Values(append(serials, old...)))), err
	}
	return serials, u.record(h, serials, marker)
}

// invalidate stores the chunks as not current, so that the trees are walked again: a lost chunk may have a duplicate.
func (u *chunkUsage) invalidate(h history, serials []state.Serial) error {
	return u.remember(history{file: h.file}, slices.Clone(serials))
}
