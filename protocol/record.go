package protocol

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/ringvault/ringvault/chord"
)

// Limits of a record.
const (
	MaxName  = 1024
	MaxValue = 64 << 10
)

const recordHead = 4 + 32 + 8 + 2 + 4

// Kind says what a record is for, and so where it lives and who may replace it.
type Kind uint8

// The kinds of record. All but KindPair belong to their author: nobody else's
// record can take their place.
const (
	// KindTombstone deletes the author's chunk whose ID is Name.
	KindTombstone Kind = iota + 1
	// KindCatalogue is one sealed entry of the author's catalogue. Name is 8 zeros and
	// the entry's ID. In format 1 it is the entry's number and its writer's epoch.
	KindCatalogue
	// KindWriter names, in format 1, the peer that may write for the author. Version is its epoch.
	KindWriter
	// KindHead has, in format 1, the highest number in the author's catalogue as its Version.
	KindHead
	// KindPair is an entry of the key/value store that all members share.
	KindPair
	// KindMember is the author's entry in the roster.
	KindMember
	// KindRevocation shuts out the member whose ID is Name, proposes a revocation or changes a role: see Revocation.
	KindRevocation
)

// Record is a small signed value. Of two records in one slot, every peer keeps
// the same one, so copies merge in any order.
type Record struct {
	Kind Kind
	// Copies asks for more replicas than the responsible peer's successor list gives.
	Copies uint8
	// Unset marks a pair that was removed.
	Unset   bool
	Author  MemberID
	Version uint64
	Name    []byte
	Value   []byte

	sig signature
}

// Slot is a record's place: its ring key, and a tag that tells apart the
// records at that key.
type Slot struct {
	_   struct{} `cbor:",toarray"`
	Key chord.ID
	Tag [16]byte
}

// Sum is a short hash, by which peers compare what they have.
type Sum [16]byte

// Stamp identifies one version of a record.
type Stamp struct {
	_    struct{} `cbor:",toarray"`
	Slot Slot
	Sum  Sum
}

// Span is a set of records: the roster, or those on the arc (From, To].
type Span struct {
	_        struct{} `cbor:",toarray"`
	Roster   bool
	From, To chord.ID
}

// Signed returns r with key's member as its author and signer.
func (r Record) Signed(key ed25519.PrivateKey) Record {
	r.Author = MemberOf(key)
	r.sig = sign(key, "record", r.unsigned())
	return r
}

// Verify checks the limits and the author's signature.
func (r Record) Verify() error {
	if err := r.checkForm(); err != nil {
		return err
	}
	if !r.Author.signed("record", r.unsigned(), r.sig) {
		return errors.New("the record does not bear its author's signature")
	}
	return nil
}

// Buries reports whether the record is the owner's tombstone of the chunk that d describes.
func (r Record) Buries(d Descriptor) bool {
	id := d.ID()
	return r.Kind == KindTombstone && bytes.Equal(r.Name, id[:]) && r.Author == d.Owner && r.Verify() == nil
}

// Everywhere reports whether the record is part of the roster, which every peer keeps.
func (r Record) Everywhere() bool { return r.Kind == KindMember || r.Kind == KindRevocation }

// Slot gives the record's place. It depends on Kind, Author and Name alone.
func (r Record) Slot() Slot {
	author := r.Author
	if r.Kind == KindPair {
		author = MemberID{}
	}
	tag := hashOf([]byte{byte(r.Kind)}, author[:], r.Name)
	s := Slot{Key: tag, Tag: [16]byte(tag[:16])}
	switch r.Kind {
	case KindTombstone:
		copy(s.Key[:], r.Name)
	case KindCatalogue:
		// Entries whose names begin alike share a key, so that a reader finds them without knowing the rest.
		s.Key = hashOf([]byte{byte(KindCatalogue)}, author[:], r.Name[:min(8, len(r.Name))])
	case KindWriter, KindHead:
		s.Key = hashOf([]byte{byte(KindWriter)}, author[:])
	case KindPair:
		s.Key = sha256.Sum256(r.Name)
	}
	return s
}

func hashOf(parts ...[]byte) chord.ID { return sha256.Sum256(bytes.Join(parts, nil)) }

// Sum identifies this version of the record.
func (r Record) Sum() Sum {
	h := sha256.Sum256(r.unsigned())
	return Sum(h[:16])
}

// Supersedes reports whether r takes the place of other, a record in the same slot.
func (r Record) Supersedes(other Record) bool {
	if r.Version != other.Version {
		return r.Version > other.Version
	}
	a, b := r.Sum(), other.Sum()
	return bytes.Compare(a[:], b[:]) > 0
}

// Size is the length of the record's binary form.
func (r Record) Size() int { return recordHead + len(r.Name) + len(r.Value) + len(r.sig) }

// checkForm checks that the name has the length that the kind requires, and that the value fits.
func (r Record) checkForm() error {
	want := 0
	switch r.Kind {
	case KindTombstone, KindRevocation:
		want = 32
	case KindCatalogue:
		want = 16
	case KindPair:
		want = min(max(len(r.Name), 1), MaxName)
	case KindWriter, KindHead, KindMember:
	case 0:
		return errors.New("the record has no kind")
	default: // A kind of a later release is stored unread, for the peers that know it.
		want = min(len(r.Name), MaxName)
	}
	if len(r.Name) != want {
		return fmt.Errorf("a record of kind %d cannot have a name of %d bytes", r.Kind, len(r.Name))
	}
	if len(r.Value) > MaxValue {
		return fmt.Errorf("the value has %d bytes, and the limit is %d", len(r.Value), MaxValue)
	}
	return nil
}

// unsigned returns the binary form without the signature, which is what is signed and hashed.
func (r Record) unsigned() []byte {
	var flags byte
	if r.Unset {
		flags = 1
	}
	b := append(make([]byte, 0, r.Size()), version, byte(r.Kind), r.Copies, flags)
	b = append(b, r.Author[:]...)
	b = binary.BigEndian.AppendUint64(b, r.Version)
	b = binary.BigEndian.AppendUint16(b, uint16(len(r.Name)))
	b = binary.BigEndian.AppendUint32(b, uint32(len(r.Value)))
	return append(append(b, r.Name...), r.Value...)
}

// MarshalBinary gives the form in which a record is sent and stored.
func (r Record) MarshalBinary() ([]byte, error) {
	return append(r.unsigned(), r.sig[:]...), nil
}

// UnmarshalBinary checks the form and the limits, but not the signature. It
// keeps no reference to b.
func (r *Record) UnmarshalBinary(b []byte) error {
	if len(b) < recordHead {
		return errors.New("the record is cut short")
	}
	if err := checkVersion("the record", b[0]); err != nil {
		return err
	}
	if b[3] > 1 {
		return fmt.Errorf("the record has the unknown flags %#x", b[3])
	}
	name, value := int64(binary.BigEndian.Uint16(b[44:])), int64(binary.BigEndian.Uint32(b[46:]))
	rest := b[recordHead:]
	if int64(len(rest)) != name+value+ed25519.SignatureSize {
		return errors.New("the record's size does not fit its header")
	}
	n := Record{
		Kind: Kind(b[1]), Copies: b[2], Unset: b[3] == 1,
		Author:  MemberID(b[4:36]),
		Version: binary.BigEndian.Uint64(b[36:]),
		Name:    append([]byte(nil), rest[:name]...),
		Value:   append([]byte(nil), rest[name:name+value]...),
		sig:     signature(rest[name+value:]),
	}
	if err := n.checkForm(); err != nil {
		return err
	}
	*r = n
	return nil
}
