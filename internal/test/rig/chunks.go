package rig

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"

	"github.com/ringvault/ringvault/client"
)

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
	for name := range r.Peers {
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

// ChunkFile gives a holder's largest chunk file.
func (r *Ring) ChunkFile(name string) (path string, size int64) {
	r.t.Helper()
	for file, length := range r.Files(name) {
		if filepath.Base(filepath.Dir(file)) == "chunks" && length > size {
			path, size = file, length
		}
	}
	if size == 0 {
		r.t.Fatal(name, "has no chunk file")
	}
	return path, size
}

// Rot changes bytes in every other 64 KiB of a holder's bodies, and nothing of bbolt's own.
func (r *Ring) Rot(name string) {
	r.t.Helper()
	path, _ := r.ChunkFile(name)
	content, err := os.ReadFile(path)
	if err != nil {
		r.t.Fatal(err)
	}
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		r.t.Fatal(err)
	}
	for at := 1<<20 + 2000; at < len(content)-64 && err == nil; at += 128 << 10 {
		if !slices.Contains(content[at-16:at+16], 0) {
			_, err = f.WriteAt([]byte{^content[at]}, int64(at))
		}
	}
	if err = errors.Join(err, f.Close()); err != nil {
		r.t.Fatal(err)
	}
}
