package chunker

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"runtime"
	"sync"

	"github.com/klauspost/compress/zstd"
)

// The first byte of a piece's plaintext says how the rest is encoded.
const (
	encodingRaw  = 0
	encodingZstd = 1
)

// The purposes for which a sealing key is derived. Stored data depends on the values.
const (
	purposePiece = iota + 1
	purposeTable
	purposeNote
)

const (
	gcmOverhead  = 12 + 16
	saltSize     = 32
	noteOverhead = saltSize + gcmOverhead

	// maxCoders bounds the memory that zstd keeps, some megabytes to a coder.
	maxCoders = 8
)

// errAuthentication marks sealed bytes that were changed, or sealed with other keys.
var errAuthentication = errors.New("the sealed bytes fail authentication")

var (
	compressor = sync.OnceValue(func() *zstd.Encoder {
		return must(zstd.NewWriter(nil, zstd.WithEncoderCRC(false), zstd.WithWindowSize(MaxPiece),
			zstd.WithLowerEncoderMem(true), zstd.WithEncoderConcurrency(min(runtime.GOMAXPROCS(0), maxCoders))))
	})
	decompressor = sync.OnceValue(func() *zstd.Decoder {
		return must(zstd.NewReader(nil, zstd.WithDecoderMaxMemory(MaxPiece), zstd.WithDecodeAllCapLimit(true),
			zstd.WithDecoderConcurrency(min(runtime.GOMAXPROCS(0), maxCoders))))
	})
)

// Sealer compresses, encrypts and authenticates pieces, and opens them again. It reuses its
// buffers, so a result is valid only until the next call. It is not safe for concurrent use.
type Sealer struct {
	keys                  *Keys
	plain, sealed, opened []byte
}

// NewSealer returns a sealer, whose buffers grow to three times MaxPiece at most.
func (k *Keys) NewSealer() *Sealer { return &Sealer{keys: k} }

// Seal compresses and seals data, the content of the piece id. It then opens
// the result and compares, so that bad memory or a fault of the compressor
// fails the backup and not the restore.
func (s *Sealer) Seal(id PieceID, data []byte) ([]byte, error) {
	if len(data) > MaxPiece {
		return nil, fmt.Errorf("a piece of %d bytes is over the limit of %d", len(data), MaxPiece)
	}
	s.plain = append(s.plain[:0], encodingZstd)
	shrinks := mayShrink(data)
	if shrinks {
		s.plain = compressor().EncodeAll(data, s.plain)
	}
	if !shrinks || len(s.plain) > len(data) {
		s.plain = append(append(s.plain[:0], encodingRaw), data...)
	}
	s.sealed = s.keys.aead(purposePiece, id).Seal(s.sealed[:0], nil, s.plain, nil)

	back, err := s.Open(id, s.sealed)
	if err == nil && !bytes.Equal(back, data) {
		err = errors.New("its content differs")
	}
	if err != nil {
		return nil, fmt.Errorf("a piece failed its check right after sealing (test this machine's memory): %w", err)
	}
	return s.sealed, nil
}

// Open gives the content of a sealed piece, checked against its ID. It does not change sealed.
func (s *Sealer) Open(id PieceID, sealed []byte) ([]byte, error) {
	plain, err := s.keys.aead(purposePiece, id).Open(s.plain[:0], nil, sealed, nil)
	if err != nil || len(plain) == 0 {
		return nil, errAuthentication
	}
	s.plain = plain
	data := plain[1:]
	switch plain[0] {
	case encodingRaw:
	case encodingZstd:
		if s.opened == nil {
			s.opened = make([]byte, 0, MaxPiece+64) // the decoder's fast path overshoots a little
		}
		if data, err = decompressor().DecodeAll(data, s.opened); err != nil {
			return nil, fmt.Errorf("cannot decompress the piece: %w", err)
		}
	default:
		return nil, fmt.Errorf("the piece has encoding %d, which needs a newer ringvault", plain[0])
	}
	if s.keys.Name(data) != id {
		return nil, errors.New("the piece's content does not match its ID")
	}
	return data, nil
}

// SealNote seals a small value that is no piece, such as a catalogue entry.
// The label is not stored, and must be given again to open it.
func (k *Keys) SealNote(label, plain []byte) []byte {
	return k.sealSalted(nil, purposeNote, label, plain)
}

// OpenNote is the inverse of SealNote.
func (k *Keys) OpenNote(label, sealed []byte) ([]byte, error) {
	return k.openSalted(purposeNote, label, sealed)
}

func (k *Keys) sealSalted(dst []byte, purpose byte, label, plain []byte) []byte {
	var salt [saltSize]byte
	rand.Read(salt[:])
	return k.aead(purpose, salt).Seal(append(dst, salt[:]...), nil, plain, label)
}

func (k *Keys) openSalted(purpose byte, label, sealed []byte) ([]byte, error) {
	if len(sealed) < noteOverhead {
		return nil, errAuthentication
	}
	plain, err := k.aead(purpose, [saltSize]byte(sealed)).Open(nil, nil, sealed[saltSize:], label)
	if err != nil {
		return nil, errAuthentication
	}
	return plain, nil
}

// mayShrink reports whether data is worth compressing. It is false for a large piece that looks
// random throughout, as media, archives and ciphertext do. It samples 1 KiB in every 16, and one
// sample with unevenly distributed bytes makes it true.
func mayShrink(data []byte) bool {
	const stretch, sample = 16 << 10, 1 << 10
	if len(data) < MinPiece {
		return true
	}
	for at := 0; at+sample <= len(data); at += stretch {
		var counts [256]int32
		for _, b := range data[at : at+sample] {
			counts[b]++
		}
		var squares int32
		for _, c := range counts {
			squares += c * c
		}
		// Uniform bytes give about 5116, with a standard deviation of 90.
		if squares > 5600 {
			return true
		}
	}
	return false
}
