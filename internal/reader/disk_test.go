package reader_test

import (
	"context"
	"crypto/sha256"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/budget"
	"github.com/ringvault/ringvault/internal/filetree"
	"github.com/ringvault/ringvault/internal/reader"
	"github.com/ringvault/ringvault/internal/snapshot"
	"github.com/ringvault/ringvault/protocol"
)

var keys = chunker.NewKeys([32]byte{1})

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// disk is a folder of read-only chunk files, and what a catalogue would say of
// them. It implements reader.Catalogue and reader.Chunks, with no peer and no network.
type disk struct {
	t         *testing.T
	dir       string
	snapshots []reader.Snapshot
	chunks    []stored
	// fetched counts the bytes that were read from the files.
	fetched atomic.Int64
}

type stored struct {
	reader.Chunk
	tableLength uint32
	pieces      []chunker.Piece
}

func newDisk(t *testing.T) *disk { return &disk{t: t, dir: t.TempDir()} }

// backUp stores a snapshot in two new chunks, which share nothing with earlier ones, and gives those.
func (d *disk) backUp(id client.SnapshotID, path string) (content, tree stored) {
	d.t.Helper()
	s := &sink{sealer: keys.NewSealer(), seen: map[chunker.PieceID]bool{}}
	for kind := range s.packs {
		s.packs[kind] = chunker.NewPack(make([]byte, chunker.ChunkSize))
	}
	summary, err := filetree.Archive(d.t.Context(), s, filetree.ArchiveOptions{Keys: keys, Path: path})
	check(d.t, err)
	d.snapshots = append(d.snapshots, reader.Snapshot{Snapshot: client.Snapshot{ID: id, Path: client.Path(path), Bytes: summary.Bytes}, Root: summary.Root})
	return d.write(s.packs[snapshot.Data].Finish(keys)), d.write(s.packs[snapshot.Meta].Finish(keys))
}

func (d *disk) write(chunk chunker.Chunk) stored {
	c := stored{reader.Chunk{ID: sha256.Sum256(chunk.Body), Degree: protocol.Degree{Data: 1}, Length: uint32(len(chunk.Body))}, chunk.TableLength, chunk.Pieces}
	check(d.t, os.WriteFile(d.path(c.ID), chunk.Body, 0o400))
	d.chunks = append(d.chunks, c)
	return c
}

func (d *disk) path(id chord.ID) string { return filepath.Join(d.dir, fmt.Sprintf("%x", id[:])) }

func (d *disk) lose(c stored) { check(d.t, os.Remove(d.path(c.ID))) }

// corrupt changes one byte of a chunk's file.
func (d *disk) corrupt(c stored, offset uint32) {
	body, err := os.ReadFile(d.path(c.ID))
	check(d.t, err)
	body[offset]++
	d.lose(c)
	check(d.t, os.WriteFile(d.path(c.ID), body, 0o400))
}

// open gives a reader whose index is built from the chunks' own tables.
func (d *disk) open() reader.Reader {
	pieces := reader.Pieces{Keys: keys, Chunks: d, Buffers: budget.New(2 * chunker.ChunkSize)}
	pieces.Index = &index{disk: d, tables: pieces, unread: slices.Clone(d.chunks), locations: map[chunker.PieceID][]reader.Location{}}
	return reader.Reader{Catalogue: d, Pieces: pieces}
}

// loaded is open, for a test that damages chunks after their tables were read.
func (d *disk) loaded() reader.Reader {
	rd := d.open()
	check(d.t, rd.Pieces.Index.Load(d.t.Context()))
	return rd
}

func (d *disk) Snapshots(context.Context) ([]reader.Snapshot, client.Outcome, error) {
	return slices.Clone(d.snapshots), client.Outcome{}, nil
}

func (d *disk) Open(_ context.Context, chunks []reader.Chunk) (handles []reader.Handle) {
	for _, c := range chunks {
		handles = append(handles, handle{d, c.ID})
	}
	return handles
}

// handle checks nothing, not even in Fetch, so that only the reader stands between a corrupt file and the user.
type handle struct {
	disk *disk
	id   chord.ID
}

func (handle) Found() bool { return true }

func (h handle) Fetch(ctx context.Context, buf []byte) error { return h.FetchRange(ctx, 0, buf) }

func (h handle) FetchRange(_ context.Context, offset int, into []byte) error {
	body, err := os.ReadFile(h.disk.path(h.id))
	if err == nil {
		h.disk.fetched.Add(int64(copy(into, body[offset:])))
	}
	return err
}

// index implements reader.Index. The tests call Load only while nothing else uses it.
type index struct {
	disk      *disk
	tables    reader.Pieces
	unread    []stored
	locations map[chunker.PieceID][]reader.Location
}

func (x *index) Load(ctx context.Context) error {
	x.unread = slices.DeleteFunc(x.unread, func(c stored) bool {
		pieces, err := x.tables.Table(ctx, c.Chunk, handle{x.disk, c.ID}, c.tableLength)
		for _, p := range pieces {
			x.locations[p.ID] = append(x.locations[p.ID], reader.Location{Chunk: c.Chunk, Offset: p.Offset, Length: p.Length})
		}
		return err == nil
	})
	return nil
}

func (x *index) Locate(id chunker.PieceID) ([]reader.Location, error) { return x.locations[id], nil }

// sink implements snapshot.Sink with one pack for each kind of piece.
type sink struct {
	mu     sync.Mutex // guards the fields below
	sealer *chunker.Sealer
	packs  [2]*chunker.Pack
	seen   map[chunker.PieceID]bool
}

func (s *sink) Put(_ context.Context, kind snapshot.Kind, data []byte) (chunker.PieceID, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	id := keys.Name(data)
	sealed, err := s.sealer.Seal(id, data)
	if err == nil && !s.seen[id] && !s.packs[kind].Add(id, sealed) {
		err = fmt.Errorf("the test's tree needs more than one chunk of kind %d", kind)
	}
	s.seen[id] = true
	return id, err
}

func (*sink) Reuse(context.Context, snapshot.Kind, chunker.PieceID) (bool, error) { return false, nil }

// files maps paths with slashes to content.
type files map[string]string

// write puts the files below dir, and gives dir.
func (f files) write(t *testing.T, dir string) string {
	t.Helper()
	for name, content := range f {
		path := filepath.Join(dir, name)
		check(t, os.MkdirAll(filepath.Dir(path), 0o700))
		check(t, os.WriteFile(path, []byte(content), 0o600))
	}
	return dir
}

func readFiles(t *testing.T, dir string) files {
	t.Helper()
	f := files{}
	check(t, fs.WalkDir(os.DirFS(dir), ".", func(name string, e fs.DirEntry, err error) error {
		if err != nil || e.IsDir() {
			return err
		}
		content, err := os.ReadFile(filepath.Join(dir, name))
		f[name] = string(content)
		return err
	}))
	return f
}

func wantFiles(t *testing.T, got, want files) {
	t.Helper()
	if !maps.Equal(got, want) {
		t.Errorf("got the files %q, want %q with their content", slices.Sorted(maps.Keys(got)), slices.Sorted(maps.Keys(want)))
	}
}
