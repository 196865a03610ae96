// Package identity keeps the two small files in a peer's folder that must outlast its database: who the peer is, and
// how it finds its ring again.
package identity

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"sync"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/internal/home"
	"github.com/ringvault/ringvault/protocol"
)

const (
	identityFile = "identity"
	memoryFile   = "memory"
	fileVersion  = 1
	// candidates is how many keys a new peer draws to find a good place on the ring.
	candidates = 256
)

// Identity is a peer's secrets and its proof of membership.
type Identity struct {
	Secret   [32]byte       `cbor:"1,keyasint"`
	PeerSeed [32]byte       `cbor:"2,keyasint"`
	Chain    protocol.Chain `cbor:"3,keyasint"`
	// Entry is the hash of the secret in the ticket or kit with which the peer got in. A founder has none, and neither
	// has a peer that got in under the first release.
	Entry []byte `cbor:"4,keyasint,omitempty"`
}

// NewSecret draws a member's secret or a peer's key.
func NewSecret(entropy io.Reader) (secret [32]byte, err error) {
	_, err = io.ReadFull(entropy, secret[:])
	return secret, err
}

// Found makes the identity of the founder of a new ring.
func Found(secret [32]byte, entropy io.Reader) (id Identity, err error) {
	keys := chunker.NewKeys(secret)
	if id.Chain, err = protocol.FoundRing(keys.Ring(), protocol.MemberOf(keys.Signing())); err == nil {
		id.PeerSeed, err = NewSecret(entropy)
	}
	id.Secret = secret
	return id, err
}

// Admitted makes the identity of an admitted member, with a peer key whose ID best evens out the ring's arcs.
func Admitted(secret [32]byte, a protocol.Admission, entropy io.Reader) (_ Identity, err error) {
	var ring []chord.ID
	for _, p := range a.Peers {
		ring = append(ring, p.ID)
	}
	seeds, places := make([][32]byte, candidates), make([]chord.ID, candidates)
	for i := range seeds {
		if seeds[i], err = NewSecret(entropy); err != nil {
			return Identity{}, err
		}
		places[i] = protocol.PeerID(ed25519.NewKeyFromSeed(seeds[i][:]).Public().(ed25519.PublicKey))
	}
	return Identity{Secret: secret, PeerSeed: seeds[chord.Choose(ring, places)], Chain: a.Chain}, nil
}

// Credentials let the peer prove who it is.
func (id Identity) Credentials(name string) (protocol.Credentials, error) {
	return id.Chain.Credentials(chunker.NewKeys(id.Secret).Signing(), ed25519.NewKeyFromSeed(id.PeerSeed[:]), name)
}

// Load gives the identity in dir, and whether there is one.
func Load(dir string) (Identity, bool, error) {
	return read[Identity](filepath.Join(dir, identityFile))
}

// Save writes the identity to dir.
func (id Identity) Save(dir string) error { return write(filepath.Join(dir, identityFile), id) }

// Memory is what a peer remembers from one run to the next.
type Memory struct {
	// Port is the one that the peer chose for itself.
	Port int `cbor:"1,keyasint,omitempty"`
	// Peers are contacts through which to enter the ring again.
	Peers []chord.Peer `cbor:"2,keyasint,omitempty"`
	// Listed is the version of the peer's entry in the roster, or 0 until it has one.
	Listed     uint64 `cbor:"3,keyasint,omitempty"`
	KitPrinted bool   `cbor:"4,keyasint,omitempty"`
	Recovering bool   `cbor:"5,keyasint,omitempty"`
	Left       bool   `cbor:"6,keyasint,omitempty"`
	// Address is the one at which another peer last reached this one.
	Address string `cbor:"7,keyasint,omitempty"`
	// Incarnation is the last that this peer has begun. It outlasts a listing that loses to an older one in the ring.
	Incarnation uint64 `cbor:"8,keyasint,omitempty"`
}

// MemoryFile keeps a Memory in the peer's folder, and replaces the file atomically at each change. It is safe for
// concurrent use.
type MemoryFile struct {
	path   string
	mu     sync.Mutex // guards memory and the file
	memory Memory
}

// OpenMemory reads the memory in dir. If that is damaged, it returns an empty memory with the error.
func OpenMemory(dir string) (*MemoryFile, error) {
	path := filepath.Join(dir, memoryFile)
	memory, _, err := read[Memory](path)
	return &MemoryFile{path: path, memory: memory}, err
}

// Read gives a copy of the current Memory.
func (f *MemoryFile) Read() Memory {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.memory
}

// Update changes the memory. The change holds for this run even if it cannot be written.
func (f *MemoryFile) Update(change func(*Memory)) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	change(&f.memory)
	return write(f.path, f.memory)
}

// write replaces a file, unless it is unchanged, by a version byte, v in CBOR, and the SHA-256 of both.
func write[T Identity | Memory](path string, v T) error {
	b, err := protocol.Marshal(v)
	if err != nil {
		return err
	}
	b = append([]byte{fileVersion}, b...)
	sum := sha256.Sum256(b)
	b = append(b, sum[:]...)
	if old, err := home.ReadFile(path); err == nil && bytes.Equal(old, b) {
		return nil
	}
	return home.WriteFile(path, b)
}

func read[T Identity | Memory](path string) (v T, found bool, err error) {
	b, err := home.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return v, false, nil
	}
	if err != nil {
		return v, true, err
	}
	end := len(b) - sha256.Size
	if end < 1 || sha256.Sum256(b[:end]) != [32]byte(b[end:]) {
		return v, true, fmt.Errorf("%s is damaged", path)
	}
	if b[0] != fileVersion {
		return v, true, fmt.Errorf("%s has format version %d and this program knows version %d: %w", path, b[0], fileVersion, protocol.ErrNewerFormat)
	}
	v, err = protocol.Unmarshal[T](b[1:end])
	return v, true, err
}
