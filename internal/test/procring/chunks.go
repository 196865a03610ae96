package procring

import (
	"bytes"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"

	"github.com/ringvault/ringvault/client"
)

// State gives a peer's STATE.
func (r *Ring) State(name string) client.State {
	r.t.Helper()
	s, err := r.Client(name).State(r.t.Context())
	if err != nil {
		r.t.Fatal(err)
	}
	return s
}

// Chunks lists the chunks that an owner's snapshots need.
func (r *Ring) Chunks(owner string) map[client.ID]client.Degree {
	r.t.Helper()
	chunks := map[client.ID]client.Degree{}
	for _, f := range r.State(owner).Files {
		for _, c := range f.Chunks {
			chunks[c.ID] = c.Degree
		}
	}
	return chunks
}

// Held has, for each chunk, its body on each running peer that holds one.
type Held map[client.ID]map[string]client.StoredChunk

// Held asks every running peer what it holds.
func (r *Ring) Held() Held {
	r.t.Helper()
	held := Held{}
	for name := range r.running {
		for _, c := range r.State(name).Stored {
			if held[c.ID] == nil {
				held[c.ID] = map[string]client.StoredChunk{}
			}
			held[c.ID][name] = c
		}
	}
	return held
}

// Bytes adds up all bodies.
func (h Held) Bytes() (total int64) {
	for _, bodies := range h {
		for _, c := range bodies {
			total += c.Size
		}
	}
	return total
}

// Distinct counts a chunk's copies, or its different shards.
func (h Held) Distinct(id client.ID) int {
	shards := map[int]bool{}
	for _, c := range h[id] {
		if shards[c.Shard] = true; c.Degree.Data == 1 {
			return len(h[id])
		}
	}
	return len(shards)
}

// AtDegree says which of the chunks, if any, is below its degree, or with exactly also above it.
func (h Held) AtDegree(chunks map[client.ID]client.Degree, exactly bool) error {
	if len(chunks) == 0 {
		return fmt.Errorf("there are no chunks to count")
	}
	for id, degree := range chunks {
		if h.Distinct(id) < degree.Total() || exactly && len(h[id]) != degree.Total() {
			return fmt.Errorf("chunk %s of degree %s has %d distinct bodies on %d peers", id, degree, h.Distinct(id), len(h[id]))
		}
	}
	return nil
}

// AwaitDegree waits until the holders have every one of the chunks at its degree.
func (r *Ring) AwaitDegree(chunks map[client.ID]client.Degree) {
	r.t.Helper()
	r.Await("every chunk is at its degree", func() error { return r.Held().AtDegree(chunks, false) })
}

// Random gives bytes that depend on the seed alone, and do not compress.
func Random(seed uint64, size int) []byte {
	data := make([]byte, size)
	source := rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8), byte(seed >> 16), byte(seed >> 24)})
	_, _ = source.Read(data) // it never fails
	return data
}

// Write makes a file below Work, and gives its absolute path.
func (r *Ring) Write(name string, data []byte) string {
	r.t.Helper()
	path := filepath.Join(r.Work, name)
	err := os.MkdirAll(filepath.Dir(path), 0o755)
	if err == nil {
		err = os.WriteFile(path, data, 0o644)
	}
	if err != nil {
		r.t.Fatal(err)
	}
	return path
}

// Restores ends the test unless the owner restores the file with exactly these bytes.
func (r *Ring) Restores(owner, path string, want []byte, flags ...string) {
	r.t.Helper()
	if got := r.Must(append([]string{owner, "RESTORE", path, "-"}, flags...)...); !bytes.Equal([]byte(got), want) {
		r.t.Fatalf("%s came back with %d bytes that differ from its %d", path, len(got), len(want))
	}
}

// Files gives the size of each regular file in a peer's folder.
func (r *Ring) Files(name string) map[string]int64 {
	r.t.Helper()
	sizes := map[string]int64{}
	err := filepath.WalkDir(r.Dir(name), func(path string, d fs.DirEntry, err error) error {
		if err != nil || !d.Type().IsRegular() {
			return err
		}
		// A running peer may remove a file at any time.
		if info, err := d.Info(); err == nil {
			sizes[path] = info.Size()
		}
		return nil
	})
	if err != nil {
		r.t.Fatal(err)
	}
	return sizes
}
