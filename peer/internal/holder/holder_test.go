package holder_test

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/internal/test/rig"
	"github.com/ringvault/ringvault/peer/internal/events"
	"github.com/ringvault/ringvault/peer/internal/test/partring"
	"github.com/ringvault/ringvault/protocol"
)

const chunkLength = 3000

var (
	check = partring.Check

	oneCopy     = protocol.Degree{Data: 1}
	twoCopies   = protocol.Degree{Data: 1, Parity: 1}
	threeCopies = protocol.Degree{Data: 1, Parity: 2}
	twoPlusOne  = protocol.Degree{Data: 2, Parity: 1}
)

// chunk is a chunk of the ring's first member. Its content and its ID depend on its number and degree alone.
type chunk struct {
	id     chord.ID
	desc   protocol.Descriptor
	bodies [][]byte
	owner  *partring.Member
}

func newChunk(t *testing.T, r *partring.Ring, number uint32, degree protocol.Degree) chunk {
	t.Helper()
	bodies, err := chunker.Split(rig.Random(uint64(number), chunkLength), int(degree.Data), int(degree.Parity), nil)
	check(t, err)
	desc := protocol.NewDescriptor(r.Members[0].Keys.Signing(), protocol.FileID{}, number, degree, chunkLength, bodies)
	return chunk{desc.ID(), desc, bodies, r.Members[0]}
}

// store sends STORE to each holder: a copy, or the shards in order.
func (c chunk) store(t *testing.T, holders ...*partring.Member) (held []protocol.Holding) {
	t.Helper()
	for i, m := range holders {
		shard := i % len(c.bodies)
		done, err := c.send(t, m, protocol.Upload{Descriptor: c.desc, Shard: protocol.Shard(shard)}, c.bodies[shard])
		check(t, err)
		held = append(held, done.Held...)
	}
	return held
}

func (c chunk) send(t *testing.T, to *partring.Member, up protocol.Upload, body []byte) (protocol.Uploaded, error) {
	reply, err := protocol.Store.Exchange(t.Context(), c.owner.Endpoint.Transport, to.Self.Peer, up, body, nil)
	return reply.Value, err
}

// fetch sends CHUNK, and checks nothing of what it gets.
func (c chunk) fetch(t *testing.T, from *partring.Member, offset, length uint32) ([]byte, error) {
	part := protocol.Range{Chunk: c.id, Offset: offset, Length: length}
	reply, err := protocol.Chunk.Exchange(t.Context(), c.owner.Endpoint.Transport, from.Self.Peer, part, nil, make([]byte, chunkLength))
	return reply.Body, err
}

// plant puts a copy on a holder's disk, and tells nobody.
func (c chunk) plant(t *testing.T, m *partring.Member, standing protocol.Standing) {
	t.Helper()
	_, err := m.DB.Chunks().Put(c.desc, 0, c.bodies[0], standing)
	check(t, err)
}

// rot changes one byte of the first body in a holder's chunk files. Like a failing disk, it leaves the file's time alone.
func (c chunk) rot(t *testing.T, m *partring.Member) {
	t.Helper()
	found := false
	for _, path := range chunkFiles(t, m) {
		content, err := os.ReadFile(path)
		check(t, err)
		before, err := os.Stat(path)
		check(t, err)
		f, err := os.OpenFile(path, os.O_WRONLY, 0)
		check(t, err)
		// The file may also have older pages with the same bytes.
		for at := bytes.Index(content, c.bodies[0]); at >= 0; at = bytes.Index(content, c.bodies[0]) {
			content[at]++
			_, err = f.WriteAt(content[at:at+1], int64(at))
			check(t, err)
			found = true
		}
		check(t, f.Close())
		check(t, os.Chtimes(path, before.ModTime(), before.ModTime()))
	}
	if !found {
		t.Fatal("the body is in no file of", m)
	}
}

func chunkFiles(t *testing.T, m *partring.Member) []string {
	t.Helper()
	paths, err := filepath.Glob(filepath.Join(m.Dir, "chunks", "*"))
	check(t, err)
	return paths
}

// count asks the chunk's responsible peer.
func (c chunk) count(t *testing.T) protocol.Count {
	t.Helper()
	counts, err := c.owner.Transfer.Count(t.Context(), []chord.ID{c.id})
	check(t, err)
	return counts[0]
}

func wantHolders(t *testing.T, r *partring.Ring, c chunk, want ...*partring.Member) {
	t.Helper()
	if got := r.Holders(c.id); !slices.Equal(got, want) {
		t.Errorf("the chunk is on %v, want %v", got, want)
	}
}

func wantRemoved(t *testing.T, m *partring.Member, c chunk, want ...events.Reason) {
	t.Helper()
	if got := m.Removed(c.id); !slices.Equal(got, want) {
		t.Errorf("%s has reported the removals %q, want %q", m, got, want)
	}
}
