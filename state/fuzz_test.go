package state

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/ringvault/ringvault/protocol"
)

// fuzzFile overwrites parts of a sound file, which gets further than bytes made from nothing.
func fuzzFile(f *testing.F, sound string, read func(t *testing.T, path string)) {
	b, err := os.ReadFile(sound)
	check(f, err)
	for at := 0; at < len(b); at += 2 * pageSize {
		f.Add(uint32(at+8), []byte{1, 0, 0xff, 0xff})
	}
	path := filepath.Join(f.TempDir(), "fuzzed.db")
	f.Fuzz(func(t *testing.T, at uint32, patch []byte) {
		check(t, os.WriteFile(path, b, 0o600))
		overwrite(t, path, int64(at)%int64(len(b)), patch)
		read(t, path)
	})
}

// What passes the check must be safe to hand to bbolt.
func FuzzStateFile(f *testing.F) {
	dir := f.TempDir()
	db := open(f, dir)
	putSamples(f, db.Chunks(), 0, 2, 100)
	_, err := db.Index().Add(ownChunk(0), somePieces(0, 400))
	check(f, errors.Join(err, db.Close()))
	fuzzFile(f, filepath.Join(dir, stateName), func(t *testing.T, path string) {
		err := withFile(path, os.O_RDWR, checkState)
		if errors.Is(err, errCorrupt) || errors.Is(err, protocol.ErrNewerFormat) {
			return
		}
		check(t, err)
		file, err := openBolt(path, 0, 0)
		check(t, err)
		s := &store{file: file, log: db.store.log}
		_, indexErr := loadIndex(s)
		_, chunkIndexErr := loadChunkIndex(s)
		check(t, errors.Join(indexErr, chunkIndexErr, s.close()))
	})
}

func FuzzChunkFile(f *testing.F) {
	db := open(f, f.TempDir())
	samples := putSamples(f, db.Chunks(), 0, 3, 3000)
	_, sound := entryOf(f, db.Chunks(), samples[0])
	fuzzFile(f, sound, func(t *testing.T, path string) {
		check(t, withFile(path, os.O_RDONLY, func(file *os.File) error {
			found, err := findFrames(file, 1, 0)
			for _, e := range found {
				_, _, err := readFrame(file, e, nil)
				check(t, err)
			}
			return err
		}))
	})
}
