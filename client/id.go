package client

import (
	"encoding/hex"
	"fmt"
)

// ID names a peer, a member, a chunk or a file, or is a place on the ring. Its
// text is 64 hexadecimal digits.
type ID [32]byte

// SnapshotID names a snapshot.
type SnapshotID string

// String gives the whole ID.
func (id ID) String() string { return hex.EncodeToString(id[:]) }

// Short gives enough of the ID to tell it from others on a screen.
func (id ID) Short() string { return hex.EncodeToString(id[:6]) }

// MarshalText implements encoding.TextMarshaler.
func (id ID) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, id[:]), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (id *ID) UnmarshalText(text []byte) error {
	raw, err := hex.AppendDecode(nil, text)
	if err != nil || len(raw) != len(id) {
		return usageError("an ID is 64 hexadecimal digits", fmt.Sprintf("%q is not an ID", text))
	}
	*id = ID(raw)
	return nil
}
