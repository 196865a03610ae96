package holder

import (
	"bytes"
	"encoding/binary"
	"maps"
	"slices"
	"time"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/state"
)

const (
	maxSavedPeers = 4
	// maxSavedChunks keeps one peer's list within a value of the shelf.
	maxSavedChunks = 500_000
	stampLength    = 8
)

// inventories keeps on disk what the last successors held, so that it outlasts a power cut in the whole ring. The key
// is a peer's ID, and the value the time of saving, followed by the chunks' IDs.
type inventories struct{ shelf *state.Shelf }

// save replaces a peer's list, and forgets the peers that were saved longest ago.
func (in inventories) save(peer chord.ID, chunks []chord.ID) error {
	value := binary.BigEndian.AppendUint64(nil, uint64(time.Now().UnixNano()))
	for _, id := range chunks[:min(len(chunks), maxSavedChunks)] {
		value = append(value, id[:]...)
	}
	if err := in.shelf.Put(peer[:], value); err != nil {
		return err
	}
	others := map[string][]byte{}
	err := in.shelf.Each(func(key, value []byte) error {
		if !bytes.Equal(key, peer[:]) {
			others[string(key)] = bytes.Clone(value[:min(len(value), stampLength)])
		}
		return nil
	})
	if err != nil || len(others) < maxSavedPeers {
		return err
	}
	oldest := slices.MinFunc(slices.Collect(maps.Keys(others)), func(a, b string) int { return bytes.Compare(others[a], others[b]) })
	return in.shelf.Delete([]byte(oldest))
}

// load gives a peer's list, which is empty if none was saved.
func (in inventories) load(peer chord.ID) (chunks []chord.ID, err error) {
	value, err := in.shelf.Get(peer[:])
	for at := stampLength; at+len(peer) <= len(value); at += len(peer) {
		chunks = append(chunks, chord.ID(value[at:]))
	}
	return chunks, err
}
