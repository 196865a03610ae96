// Package chunker turns bytes into sealed chunks and shards, and back. It cuts
// content into pieces, compresses and seals each, packs them into chunks and
// erasure-codes those. It uses neither network nor disk. docs/format.md gives
// the formats.
package chunker

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/ed25519"
	"encoding/hex"
	"sync"

	"github.com/zeebo/blake3"
)

// PieceID names a piece by a keyed hash of its content.
type PieceID [32]byte

// String gives the ID in hexadecimal.
func (p PieceID) String() string { return hex.EncodeToString(p[:]) }

// Keys holds the keys that are derived from a member's one secret, each for one purpose. The same
// secret always gives the same keys, so it is all that is needed to read a backup. Keys never
// change, and are safe for concurrent use.
type Keys struct {
	signing, ring ed25519.PrivateKey
	cutting       [32]byte
	naming        *keyedHash
	paths         *keyedHash
	sealing       *keyedHash
}

// NewKeys derives a member's keys from its secret.
func NewKeys(secret [32]byte) *Keys {
	derive := func(purpose string) (key [32]byte) {
		blake3.DeriveKey("ringvault 1 "+purpose, secret[:], key[:])
		return key
	}
	signing, ring := derive("signing"), derive("ring")
	return &Keys{
		signing: ed25519.NewKeyFromSeed(signing[:]),
		ring:    ed25519.NewKeyFromSeed(ring[:]),
		cutting: derive("cutting"),
		naming:  newKeyedHash(derive("naming")),
		paths:   newKeyedHash(derive("paths")),
		sealing: newKeyedHash(derive("sealing")),
	}
}

// Signing is the member's own key.
func (k *Keys) Signing() ed25519.PrivateKey { return k.signing }

// Ring is the key of the ring that this member founds, if it founds one.
func (k *Keys) Ring() ed25519.PrivateKey { return k.ring }

// Name gives the ID of the piece with this content.
func (k *Keys) Name(data []byte) PieceID { return k.naming.sum(data) }

// NamePath gives a keyed hash of a backed-up path, which names the path to others without revealing
// it.
func (k *Keys) NamePath(path string) [32]byte { return k.paths.sum([]byte(path)) }

// aead gives AES-256-GCM with random nonces, under a key derived for this purpose and subject. Each
// key thus seals only a handful of messages, so random nonces are safe, and no counter has to
// survive a crash or a recovery.
func (k *Keys) aead(purpose byte, subject [32]byte) cipher.AEAD {
	key := k.sealing.sum(append([]byte{purpose}, subject[:]...))
	return must(cipher.NewGCMWithRandomNonce(must(aes.NewCipher(key[:]))))
}

// keyedHash is keyed BLAKE3. Its hashers are pooled: each is over 10 KB.
type keyedHash struct{ pool sync.Pool }

func newKeyedHash(key [32]byte) *keyedHash {
	return &keyedHash{pool: sync.Pool{New: func() any { return must(blake3.NewKeyed(key[:])) }}}
}

func (k *keyedHash) sum(data []byte) (out [32]byte) {
	h := k.pool.Get().(*blake3.Hasher)
	defer k.pool.Put(h)
	h.Reset()
	h.Write(data)
	h.Sum(out[:0])
	return out
}

// must is for constructors that fail only on arguments that are constants here.
func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}
