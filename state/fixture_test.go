package state

import (
	"bytes"
	"crypto/ed25519"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/protocol"
)

// tester is what *testing.T, *testing.B and *rapid.T have in common.
type tester interface {
	Helper()
	Fatalf(format string, args ...any)
	Cleanup(func())
}

var ownerKey = ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))

func check(t tester, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("unexpected error: %v", err)
	}
}

func open(t tester, dir string) *DB {
	t.Helper()
	db, err := Open(dir, Options{})
	check(t, err)
	t.Cleanup(func() { _ = db.Close() })
	return db
}

// set changes a variable for the length of a test.
func set[T any](t testing.TB, v *T, to T) {
	old := *v
	*v = to
	t.Cleanup(func() { *v = old })
}

func noise(seed, size int) []byte {
	var key [32]byte
	be.PutUint64(key[:], uint64(seed))
	b := make([]byte, size)
	_, _ = rand.NewChaCha8(key).Read(b)
	return b
}

// sample is a chunk that depends on its number and size alone.
type sample struct {
	descriptor protocol.Descriptor
	id         chord.ID
	bodies     [][]byte
}

func newSample(n, size int) sample { return sampleAt(n, size, protocol.Degree{Data: 1, Parity: 2}) }

func sampleAt(n, size int, degree protocol.Degree) sample {
	var s sample
	for i := range degree.Distinct() {
		s.bodies = append(s.bodies, noise(n*32+i, size))
	}
	s.descriptor = protocol.NewDescriptor(ownerKey, protocol.FileID{byte(n)}, uint32(n), degree, size*int(degree.Data), s.bodies)
	s.id = s.descriptor.ID()
	return s
}

func (s sample) put(c *Chunks) error {
	_, err := c.Put(s.descriptor, 0, s.bodies[0], protocol.Standing{Perceived: 3})
	return err
}

func putSamples(t tester, c *Chunks, from, count, size int) []sample {
	t.Helper()
	samples := make([]sample, count)
	for i := range samples {
		samples[i] = newSample(from+i, size)
		check(t, samples[i].put(c))
	}
	return samples
}

func idsOf(samples []sample) (ids []chord.ID) {
	for _, s := range samples {
		ids = append(ids, s.id)
	}
	return ids
}

func alternate(samples []sample) (even, odd []sample) {
	for i, s := range samples {
		if i%2 == 0 {
			even = append(even, s)
		} else {
			odd = append(odd, s)
		}
	}
	return even, odd
}

func wantReadable(t tester, c *Chunks, samples []sample) {
	t.Helper()
	for _, s := range samples {
		_, _, body, err := c.Read(s.id, nil)
		if err != nil || !bytes.Equal(body, s.bodies[0]) {
			t.Fatalf("chunk %d does not read back: %v", s.descriptor.Number, err)
		}
	}
}

// wantExactly checks that the samples, and nothing else, are held.
func wantExactly(t tester, c *Chunks, samples []sample) {
	t.Helper()
	wantReadable(t, c, samples)
	var used int64
	for _, s := range samples {
		used += int64(len(s.bodies[0]))
	}
	if scanned := len(scanAll(t, c)); c.Count() != len(samples) || scanned != len(samples) || c.Used() != used {
		t.Fatalf("Count %d, Scan %d, Used %d; want %d copies of %d bytes", c.Count(), scanned, c.Used(), len(samples), used)
	}
}

func scanAll(t tester, c *Chunks) (copies []Copy) {
	t.Helper()
	check(t, c.Scan(chord.ID{}, chord.ID{}, func(c Copy) bool {
		copies = append(copies, c)
		return true
	}))
	return copies
}

func entryOf(t tester, c *Chunks, s sample) (e entry, path string) {
	t.Helper()
	e, held, err := c.index.get(s.id)
	if err != nil || !held {
		t.Fatalf("chunk %d is not held: %v", s.descriptor.Number, err)
	}
	return e, c.files.folder.path(e.at.file)
}

func overwrite(t tester, path string, at int64, b []byte) {
	t.Helper()
	check(t, withFile(path, os.O_WRONLY, func(f *os.File) error {
		_, err := f.WriteAt(b, at)
		return err
	}))
}

func folderSize(t tester, dir string) (size int64) {
	t.Helper()
	check(t, filepath.WalkDir(dir, func(_ string, d fs.DirEntry, err error) error {
		if err != nil || d.IsDir() {
			return err
		}
		info, err := d.Info()
		if err == nil {
			size += info.Size()
		}
		return err
	}))
	return size
}

// diskBytes is the size of the chunk files, dead space included.
func diskBytes(t tester, c *Chunks) int64 {
	t.Helper()
	return folderSize(t, string(c.files.folder))
}

// snapshot copies a folder as a killed process would leave it, but for the ballast.
func snapshot(t tester, from, to string) {
	t.Helper()
	check(t, filepath.WalkDir(from, func(path string, d fs.DirEntry, err error) error {
		target := filepath.Join(to, path[len(from):])
		if err != nil || d.Name() == ballastName || d.Name() == lockName {
			return err
		} else if d.IsDir() {
			return os.MkdirAll(target, 0o700)
		}
		b, err := os.ReadFile(path)
		if err != nil {
			return err
		}
		return os.WriteFile(target, b, 0o600)
	}))
}

func tombstone(n int) protocol.Record {
	return protocol.Record{Kind: protocol.KindTombstone, Name: noise(n, 32)}.Signed(ownerKey)
}

func ownChunk(n int) OwnChunk {
	return OwnChunk{ID: chord.ID(noise(n, 32)), Degree: protocol.Degree{Data: 4, Parity: 2}, Length: uint32(n + 1), TableLength: 7, Tree: n%2 == 0}
}

func somePieces(seed, count int) []Piece {
	ids := noise(-1-seed, 32*count)
	pieces := make([]Piece, count)
	for i := range pieces {
		pieces[i] = Piece{ID: [32]byte(ids[32*i:]), Offset: uint32(100 * i), Length: 100}
	}
	return pieces
}
