package owner

import (
	"bytes"
	"math"
	"sync"
	"time"

	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

var deletingKey = []byte("deleting")

// pendingWork notes work that was begun, so that it is resumed or cleaned up after a crash.
type pendingWork struct {
	// changed fires when there may be work to finish.
	changed timing.Signal

	shelf *state.Shelf
	mu    sync.Mutex // makes each change one step
}

// unfinished is a backup that has no snapshot yet.
type unfinished struct {
	// First is the lowest serial that its chunks can have.
	First state.Serial `cbor:"1,keyasint"`
	// Tried is when it last ran, in seconds since 1970.
	Tried int64 `cbor:"2,keyasint"`
}

func (p *pendingWork) begin(file protocol.FileID, first state.Serial) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	stored, err := p.shelf.Get(file[:])
	if err != nil {
		return err
	}
	if earlier, err := protocol.Unmarshal[unfinished](stored); err == nil {
		first = min(first, earlier.First)
	}
	b, err := protocol.Marshal(unfinished{First: first, Tried: time.Now().Unix()})
	if err != nil {
		return err
	}
	return p.shelf.Put(file[:], b)
}

// end removes the note of an unfinished backup of the file, and reports whether there was one.
func (p *pendingWork) end(file protocol.FileID) (bool, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	stored, err := p.shelf.Get(file[:])
	if stored == nil {
		return false, err
	}
	return true, p.shelf.Delete(file[:])
}

// resumable gives the lowest serial of a chunk that an unfinished backup, tried since the given time, may reuse.
func (p *pendingWork) resumable(since time.Time) (state.Serial, error) {
	keep := state.Serial(math.MaxUint32)
	err := p.shelf.Each(func(key, value []byte) error {
		if u, err := protocol.Unmarshal[unfinished](value); err == nil && len(key) == len(protocol.FileID{}) && u.Tried >= since.Unix() {
			keep = min(keep, u.First)
		}
		return nil
	})
	return keep, err
}

// setDeleting notes whether snapshots were deleted whose chunks may still be there.
func (p *pendingWork) setDeleting(deleting bool) error {
	if deleting {
		return p.shelf.Put(deletingKey, []byte{1})
	}
	return p.shelf.Put(deletingKey, []byte{0})
}

func (p *pendingWork) deleting() (bool, error) {
	stored, err := p.shelf.Get(deletingKey)
	return bytes.Equal(stored, []byte{1}), err
}

// assumeDeleting sets deleting if this state.db has never seen a deletion, since it may replace a lost one in which a
// deletion was half done.
func (p *pendingWork) assumeDeleting() error {
	if stored, err := p.shelf.Get(deletingKey); err != nil || stored != nil {
		return err
	}
	return p.setDeleting(true)
}
