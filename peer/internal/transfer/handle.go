package transfer

import (
	"context"
	"slices"

	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/internal/reader"
	"github.com/ringvault/ringvault/protocol"
)

// Handle is a chunk with the holders that GETCHUNK has named. It implements reader.Handle.
type Handle struct {
	client *Client
	chunk  Chunk
	held   []protocol.Holding
}

// Open implements reader.Chunks.
func (tc *Client) Open(ctx context.Context, chunks []Chunk) []reader.Handle {
	handles, err := tc.Find(ctx, chunks)
	if err != nil {
		tc.cfg.Log.Debug("GETCHUNK failed", "cause", err)
	}
	return handles
}

// Find is Open, and also says why some chunks were not found.
func (tc *Client) Find(ctx context.Context, chunks []Chunk) ([]reader.Handle, error) {
	locations, err := tc.Locate(ctx, chunks, false)
	handles := make([]reader.Handle, len(chunks))
	for i, c := range chunks {
		handles[i] = Handle{tc, c, locations[i].Held}
	}
	return handles, err
}

// Found reports whether any holder was named.
func (h Handle) Found() bool { return len(h.held) > 0 }

// Fetch reads a whole chunk into buf, and checks each body against the descriptor. It starts with the holders found,
// and looks for others if those give too few bodies.
func (h Handle) Fetch(ctx context.Context, buf []byte) error {
	d := h.client.NewDownload(h.chunk, buf)
	if err := d.Complete(ctx, h.held); err != nil || h.chunk.Degree.Replicated() {
		return err
	}
	return chunker.Rebuild(d.Shards, int(h.chunk.Degree.Data), false)
}

// FetchRange fills into with the chunk's bytes from offset on, from the holders found. No hash covers a range: the
// caller must authenticate what it gets, and turn to Fetch if that fails.
func (h Handle) FetchRange(ctx context.Context, offset int, into []byte) error {
	length := h.chunk.Degree.BodyLength(h.chunk.Length)
	for len(into) > 0 {
		shard, start := protocol.Shard(offset/length), offset%length
		n := min(len(into), length-start)
		part := protocol.Range{Chunk: h.chunk.ID, Offset: uint32(start), Length: uint32(n)}
		if err := h.client.fetchPart(ctx, h.chunk, h.held, shard, part, into[:n:n]); err != nil {
			return err
		}
		offset, into = offset+n, into[n:]
	}
	return nil
}

// fetchPart reads a range of one data shard, or rebuilds it from that range of the others.
func (tc *Client) fetchPart(ctx context.Context, c Chunk, held []protocol.Holding, shard protocol.Shard, part protocol.Range, into []byte) error {
	d := &Download{client: tc, chunk: c, part: part, length: len(into), Shards: make([][]byte, c.Degree.Distinct())}
	d.Shards[shard] = into[:0]
	if !c.Degree.Replicated() {
		failing := tc.backedOff()
		d.read(ctx, slices.DeleteFunc(slices.Clone(held), func(h protocol.Holding) bool {
			return h.Shard != shard || slices.Contains(failing, h.Peer.ID) || tc.cfg.Endpoint.Suspect(h.Peer)
		}), true)
		if len(d.Shards[shard]) > 0 {
			return nil
		}
	}
	if d.read(ctx, held, true); !d.enough() {
		return &LostError{Degree: c.Degree, Good: d.good(), Faults: d.faults}
	}
	if len(d.Shards[shard]) > 0 {
		return nil
	}
	return chunker.Rebuild(d.Shards, int(c.Degree.Data), false)
}
