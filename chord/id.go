// Package chord implements the Chord protocol (Stoica et al., 2003) with Zave's corrections: ring
// arithmetic, the routing table and membership.
//
// A [Node] is a state machine with no I/O and no clock, so the daemon and the simulator drive the
// same code. Beyond the paper, a node remembers the peers that it has known and looks itself up
// through them. That one mechanism, called a merge, joins a ring, heals a partition and restores a
// ring after a power cut. docs/ring.md describes the protocol.
package chord

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"fmt"
)

// ID is a place on the ring, as a big-endian number.
type ID [32]byte

// String gives the ID in hexadecimal.
func (id ID) String() string { return hex.EncodeToString(id[:]) }

// Short gives the first digits of the ID, for logs.
func (id ID) Short() string { return hex.EncodeToString(id[:4]) }

// Compare orders IDs as numbers.
func (id ID) Compare(other ID) int { return bytes.Compare(id[:], other[:]) }

// Within reports whether id lies on the arc (from, to]. Equal ends mean the whole ring.
func (id ID) Within(from, to ID) bool {
	// Routing spends most of its time here, and the first 64 bits nearly always decide.
	x, a, b := binary.BigEndian.Uint64(id[:]), binary.BigEndian.Uint64(from[:]), binary.BigEndian.Uint64(to[:])
	if x != a && x != b && a != b {
		return x-a < b-a
	}
	if from.Compare(to) < 0 {
		return from.Compare(id) < 0 && id.Compare(to) <= 0
	}
	return from.Compare(id) < 0 || id.Compare(to) <= 0
}

// MarshalText gives the ID in hexadecimal.
func (id ID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// UnmarshalText is the inverse of MarshalText.
func (id *ID) UnmarshalText(text []byte) error {
	if len(text) != 2*len(id) {
		return fmt.Errorf("an ID has %d hexadecimal digits, not %d", 2*len(id), len(text))
	}
	_, err := hex.Decode(id[:], text)
	return err
}

// Peer is a node of the ring and where to reach it.
type Peer struct {
	ID   ID     `cbor:"1,keyasint" json:"id"`
	Addr string `cbor:"2,keyasint" json:"address"`
}
