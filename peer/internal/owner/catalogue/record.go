package catalogue

import (
	"bytes"
	"fmt"

	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"
	"github.com/ringvault/ringvault/peer/internal/ring/records"
	"github.com/ringvault/ringvault/protocol"
)

// The first byte of an entry's plain text is its version.
const (
	legacyVersion = 1
	entryVersion  = 2
)

// sealPlain pads an entry, which hides the length of a path from the peers that store it, and makes a record of it.
func sealPlain(keys *chunker.Keys, name []byte, copies uint8, content []byte) (protocol.Record, error) {
	plain := append([]byte{entryVersion}, content...)
	plain = append(plain, bytes.Repeat([]byte{0}, -len(plain)&255)...)
	rec := protocol.Record{Kind: protocol.KindCatalogue, Copies: max(copies, 1), Name: name, Value: keys.SealNote(name, plain)}.Signed(keys.Signing())
	return rec, rec.Verify()
}

func seal(keys *chunker.Keys, copies uint8, e graph.Entry) (protocol.Record, error) {
	content, err := protocol.Marshal(e)
	if err != nil {
		return protocol.Record{}, err
	}
	return sealPlain(keys, records.EntryName(e.ID), copies, content)
}

// unseal decodes a record of the catalogue, which must have the given version.
func unseal[T any](keys *chunker.Keys, rec protocol.Record, version byte) (v T, err error) {
	plain, err := keys.OpenNote(rec.Name, rec.Value)
	switch {
	case err != nil:
	case len(plain) == 0 || plain[0] != version:
		err = protocol.ErrNewerFormat
	default:
		v, err = protocol.UnmarshalPadded[T](plain[1:])
	}
	if err != nil {
		return v, fmt.Errorf("cannot read entry %x of the catalogue: %w", rec.Name, err)
	}
	return v, nil
}

func open(keys *chunker.Keys, rec protocol.Record) (graph.Entry, error) {
	e, err := unseal[graph.Entry](keys, rec, entryVersion)
	if err == nil {
		e.ID = graph.EntryID(rec.Name[8:])
	}
	return e, err
}
