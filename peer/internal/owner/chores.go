package owner

import (
	"bytes"
	"math"
	"sync"
	"time"

	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

var deletingKey = []byte("deleting")

// chores notes work that was begun, so that it is resumed or cleaned up after a crash.
type chores struct {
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

func (c *chores) begin(file protocol.FileID, first state.Serial) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	stored, err := c.shelf.Get(file[:])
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
	return c.shelf.Put(file[:], b)
}

// end reports whether a backup of the file was unfinished.
func (c *chores) end(file protocol.FileID) (bool, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	stored, err := c.shelf.Get(file[:])
	if stored == nil {
		return false, err
	}
	return true, c.shelf.Delete(file[:])
}

// resumable gives the lowest serial that a backup tried after the given time may still want.
func (c *chores) resumable(since time.Time) (state.Serial, error) {
	keep := state.Serial(math.MaxUint32)
	err := c.shelf.Each(func(key, value []byte) error {
		if u, err := protocol.Unmarshal[unfinished](value); err == nil && len(key) == len(protocol.FileID{}) && u.Tried >= since.Unix() {
			keep = min(keep, u.First)
		}
		return nil
	})
	return keep, err
}

// setDeleting notes whether snapshots were forgotten whose chunks may still be there.
func (c *chores) setDeleting(deleting bool) error {
	if deleting {
		return c.shelf.Put(deletingKey, []byte{1})
	}
	return c.shelf.Put(deletingKey, []byte{0})
}

func (c *chores) deleting() (bool, error) {
	stored, err := c.shelf.Get(deletingKey)
	return bytes.Equal(stored, []byte{1}), err
}

// doubt sets deleting if this state.db has seen no deletion: a lost one may have left one half done.
func (c *chores) doubt() error {
	if stored, err := c.shelf.Get(deletingKey); err != nil || stored != nil {
		return err
	}
	return c.setDeleting(true)
}
