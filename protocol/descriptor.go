package protocol

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"

	"github.com/zeebo/blake3"

	"github.com/ringvault/ringvault/chord"
)

// MaxChunk is the greatest length of a chunk, and so of a body.
const MaxChunk = 4 << 20

const descriptorHead = 1 + 32 + 32 + 4 + 2 + 4

// ErrWrongBody marks a body that its descriptor does not describe.
var ErrWrongBody = errors.New("the body does not match its descriptor")

// FileID stands for a backed-up path without giving it away: it is a hash of
// the path under the owner's naming key.
type FileID [32]byte

// String gives the ID in hexadecimal.
func (f FileID) String() string { return hex.EncodeToString(f[:]) }

// Descriptor is a chunk's public label, signed by its owner. It lets anyone
// check and rebuild a body without a key. Treat it as immutable.
type Descriptor struct {
	Owner  MemberID
	File   FileID
	Number uint32
	Degree Degree
	// Length is the length of the whole chunk, before it is cut into shards.
	Length uint32

	hashes [][32]byte // BLAKE3 of each distinct body
	sig    signature
}

// NewDescriptor describes and signs a chunk of the given length. bodies holds
// the one whole copy, or every shard.
func NewDescriptor(key ed25519.PrivateKey, file FileID, number uint32, degree Degree, length int, bodies [][]byte) Descriptor {
	d := Descriptor{Owner: MemberOf(key), File: file, Number: number, Degree: degree, Length: uint32(length)}
	for _, b := range bodies {
		d.hashes = append(d.hashes, blake3.Sum256(b))
	}
	d.sig = sign(key, "descriptor", d.unsigned())
	return d
}

// ID is the chunk's ID and its key on the ring.
func (d Descriptor) ID() chord.ID { return sha256.Sum256(d.unsigned()) }

// BodyLength is the length of each copy or shard.
func (d Descriptor) BodyLength() int { return d.Degree.BodyLength(d.Length) }

// BodyLength is the length of each body of a chunk of the given length.
func (d Degree) BodyLength(chunk uint32) int {
	if d.Data == 0 {
		return 0 // a message can leave its degree out
	}
	return (int(chunk) + int(d.Data) - 1) / int(d.Data)
}

// Verify checks the limits and the owner's signature.
func (d Descriptor) Verify() error {
	// A descriptor that a message left out has never been through UnmarshalBinary.
	if err := d.checkLimits(); err != nil {
		return err
	}
	if len(d.hashes) != d.Degree.Distinct() {
		return errors.New("the descriptor's hashes do not fit its degree")
	}
	if !d.Owner.signed("descriptor", d.unsigned(), d.sig) {
		return errors.New("the descriptor does not bear its owner's signature")
	}
	return nil
}

func (d Descriptor) checkLimits() error {
	if !d.Degree.Valid() {
		return fmt.Errorf("the descriptor has the invalid degree %s", d.Degree)
	}
	if d.Length == 0 || d.Length > MaxChunk {
		return fmt.Errorf("the descriptor has the length %d, outside 1 to %d", d.Length, MaxChunk)
	}
	return nil
}

// Check returns ErrWrongBody unless body is exactly the given shard.
func (d Descriptor) Check(shard Shard, body []byte) error {
	if int(shard) >= len(d.hashes) || len(body) != d.BodyLength() || blake3.Sum256(body) != d.hashes[shard] {
		return ErrWrongBody
	}
	return nil
}

// unsigned returns the binary form without the signature, which is what is signed and hashed.
func (d Descriptor) unsigned() []byte {
	b := make([]byte, 0, descriptorHead+32*len(d.hashes)+len(d.sig))
	b = append(b, version)
	b = append(b, d.Owner[:]...)
	b = append(b, d.File[:]...)
	b = binary.BigEndian.AppendUint32(b, d.Number)
	b = append(b, d.Degree.Data, d.Degree.Parity)
	b = binary.BigEndian.AppendUint32(b, d.Length)
	for _, h := range d.hashes {
		b = append(b, h[:]...)
	}
	return b
}

// MarshalBinary gives the form in which a descriptor is sent and stored.
func (d Descriptor) MarshalBinary() ([]byte, error) {
	return append(d.unsigned(), d.sig[:]...), nil
}

// UnmarshalBinary checks the form and the limits, but not the signature. It
// keeps no reference to b.
func (d *Descriptor) UnmarshalBinary(b []byte) error {
	if len(b) < descriptorHead {
		return errors.New("the descriptor is cut short")
	}
	if err := checkVersion("the descriptor", b[0]); err != nil {
		return err
	}
	n := Descriptor{
		Owner:  MemberID(b[1:33]),
		File:   FileID(b[33:65]),
		Number: binary.BigEndian.Uint32(b[65:]),
		Degree: Degree{Data: b[69], Parity: b[70]},
		Length: binary.BigEndian.Uint32(b[71:]),
	}
	if err := n.checkLimits(); err != nil {
		return err
	}
	rest := b[descriptorHead:]
	if len(rest) != 32*n.Degree.Distinct()+len(n.sig) {
		return errors.New("the descriptor's size does not fit its degree")
	}
	n.hashes = make([][32]byte, n.Degree.Distinct())
	for i := range n.hashes {
		rest = rest[copy(n.hashes[i][:], rest):]
	}
	n.sig = signature(rest)
	*d = n
	return nil
}
