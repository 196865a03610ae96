// Package identity keeps the two small files in a peer's folder that must
// outlast its database: who the peer is, and how it finds its ring again.
package identity

import (
	"bytes"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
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
}

// NewSecret draws a member's secret.
func NewSecret() (secret [32]byte) {
	rand.Read(secret[:])
	return secret
}

// Found makes the first member of a new ring.
func Found() (Identity, error) {
	secret := NewSecret()
	keys := chunker.NewKeys(secret)
	chain, err := protocol.FoundRing(keys.Ring(), protocol.MemberOf(keys.Signing()))
	return Identity{Secret: secret, PeerSeed: NewSecret(), Chain: chain}, err
}

// Admitted gives a member a peer key whose place best evens out the ring.
func Admitted(secret [32]byte, a protocol.Admission) Identity {
	var ring []chord.ID
	for _, p := range a.Peers {
		ring = append(ring, p.ID)
	}
	seeds, places := make([][32]byte, candidates), make([]chord.ID, candidates)
	for i := range seeds {
		seeds[i] = NewSecret()
		places[i] = protocol.PeerID(ed25519.NewKeyFromSeed(seeds[i][:]).Public().(ed25519.PublicKey))
	}
	return Identity{Secret: secret, PeerSeed: seeds[chord.Choose(ring, places)], Chain: a.Chain}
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
	// Peers are ways back into the ring.
	Peers []chord.Peer `cbor:"2,keyasint,omitempty"`
	// Listed is the version of the peer's entry in the roster, or 0 until it has one.
	Listed     uint64 `cbor:"3,keyasint,omitempty"`
	KitPrinted bool   `cbor:"4,keyasint,omitempty"`
	Recovering bool   `cbor:"5,keyasint,omitempty"`
	Left       bool   `cbor:"6,keyasint,omitempty"`
	// Address is the one at which another peer last reached this one.
	Address string `cbor:"7,keyasint,omitempty"`
}

// Notebook keeps a Memory on disk. It is safe for concurrent use.
type Notebook struct {
	path   string
	mu     sync.Mutex // guards memory and the file
	memory Memory
}

// OpenNotebook reads the memory in dir. If that is damaged, it returns an empty notebook with the error.
func OpenNotebook(dir string) (*Notebook, error) {
	path := filepath.Join(dir, memoryFile)
	memory, _, err := read[Memory](path)
	return &Notebook{path: path, memory: memory}, err
}

// Read gives the memory.
func (n *Notebook) Read() Memory {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.memory
}

// Update changes the memory. The change holds for this run even if it cannot be written.
func (n *Notebook) Update(change func(*Memory)) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	change(&n.memory)
	return write(n.path, n.memory)
}

// A file is its version, CBOR, and the SHA-256 of both.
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
