package catalogue

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"encoding/hex"
	"fmt"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/protocol"
)

const (
	entryVersion = 1
	// Each of these keeps an entry within a record, beside a snapshot with the longest path.
	chunksPerEntry = 512
	idsPerEntry    = 1024
)

// SnapshotID names a snapshot. It is drawn at random.
type SnapshotID [8]byte

// String gives the ID in hexadecimal.
func (id SnapshotID) String() string { return hex.EncodeToString(id[:]) }

// Snapshot is one backup of one path.
type Snapshot struct {
	ID     SnapshotID      `cbor:"1,keyasint"`
	Path   []byte          `cbor:"2,keyasint"`
	Root   chunker.PieceID `cbor:"3,keyasint"`
	Degree protocol.Degree `cbor:"4,keyasint"`
	// Started is in nanoseconds since 1970. Snapshots are ordered by their entries, not by this time.
	Started int64 `cbor:"5,keyasint"`
	Files   int64 `cbor:"6,keyasint"`
	Bytes   int64 `cbor:"7,keyasint"`
	Skipped int64 `cbor:"8,keyasint,omitempty"`
}

// Chunk is enough to find a chunk and read its table of pieces.
type Chunk struct {
	_           struct{} `cbor:",toarray"`
	ID          chord.ID
	Degree      protocol.Degree
	Length      uint32
	TableLength uint32
	Tree        bool
}

// entry is one record of the catalogue. It only adds to four sets, so entries mean the same in any order.
type entry struct {
	// PreviousEpoch names the entry that this one follows, or is 0.
	PreviousEpoch uint64       `cbor:"1,keyasint,omitempty"`
	Chunks        []Chunk      `cbor:"2,keyasint,omitempty"`
	Snapshot      *Snapshot    `cbor:"3,keyasint,omitempty"`
	Forgotten     []SnapshotID `cbor:"4,keyasint,omitempty"`
	Dropped       []chord.ID   `cbor:"5,keyasint,omitempty"`
}

// name identifies an entry. Two writers never share an epoch, so neither can overwrite the other's entries.
type name struct{ number, epoch uint64 }

func (n name) bytes() []byte {
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, n.number), n.epoch)
}

func nameOf(rec protocol.Record) name {
	return name{binary.BigEndian.Uint64(rec.Name), binary.BigEndian.Uint64(rec.Name[8:])}
}

func (n name) compare(other name) int {
	return cmp.Or(cmp.Compare(n.number, other.number), cmp.Compare(n.epoch, other.epoch))
}

func seal(keys *chunker.Keys, n name, copies uint8, e entry) (protocol.Record, error) {
	plain, err := protocol.Marshal(e)
	if err != nil {
		return protocol.Record{}, err
	}
	// Padding hides the length of a path from the peers that store the record.
	plain = append([]byte{entryVersion}, plain...)
	plain = append(plain, bytes.Repeat([]byte{0}, -len(plain)&255)...)
	rec := protocol.Record{Kind: protocol.KindCatalogue, Copies: copies, Name: n.bytes(), Value: keys.SealNote(n.bytes(), plain)}.Signed(keys.Signing())
	return rec, rec.Verify()
}

func open(keys *chunker.Keys, rec protocol.Record) (e entry, err error) {
	plain, err := keys.OpenNote(rec.Name, rec.Value)
	switch {
	case err != nil:
	case len(plain) == 0 || plain[0] != entryVersion:
		err = protocol.ErrNewerFormat
	default:
		e, err = protocol.UnmarshalPadded[entry](plain[1:])
	}
	if err != nil {
		return e, fmt.Errorf("cannot read entry %d of the catalogue: %w", nameOf(rec).number, err)
	}
	return e, nil
}
