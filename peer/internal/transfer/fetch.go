package transfer

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/peer/internal/placement"
	"github.com/ringvault/ringvault/peer/internal/ring/overlay"
	"github.com/ringvault/ringvault/protocol"
)

var errSlow = errors.New("it is too slow")

// Chunk is what one must know to fetch a chunk.
type Chunk struct {
	ID     chord.ID
	Degree protocol.Degree
	Length uint32
}

// Room is the size of buffer that Fetch needs: the data shards, end to end.
func (c Chunk) Room() int { return c.Degree.BodyLength(c.Length) * int(c.Degree.Data) }

// LostError says that too few bodies of a chunk could be read.
type LostError struct {
	Degree protocol.Degree
	Good   int
	// Faults says what was wrong with each other holder known.
	Faults []string
}

func (e *LostError) Error() string {
	text := "a chunk has no reachable copy"
	if !e.Degree.Replicated() {
		text = fmt.Sprintf("a chunk has %d reachable shards of the %d that it needs", e.Good, e.Degree.Data)
	}
	if len(e.Faults) == 0 {
		return text
	}
	return text + " (" + strings.Join(e.Faults, "; ") + ")"
}

// Locate sends GETCHUNK for each chunk. With walk, the successors are asked
// whatever the responsible peer knows.
func (m *Mover) Locate(ctx context.Context, chunks []Chunk, walk bool) ([]protocol.Location, error) {
	searches := make([]protocol.Search, len(chunks))
	for i, c := range chunks {
		searches[i] = protocol.Search{Chunk: c.ID, Degree: c.Degree, Walk: walk}
	}
	return overlay.Send(ctx, m.ring, protocol.GetChunk, searches)
}

// Fetch reads a whole chunk into buf, each body checked against the descriptor.
// It starts with the holders given, and looks for others if they do not do.
func (m *Mover) Fetch(ctx context.Context, c Chunk, held []protocol.Holding, buf []byte) error {
	g := m.NewGathering(c, buf)
	if err := g.Complete(ctx, held); err != nil || c.Degree.Replicated() {
		return err
	}
	return chunker.Rebuild(g.Shards, int(c.Degree.Data), false)
}

// Gathering collects enough bodies of one chunk, or the same range of enough
// bodies. It is not safe for concurrent use.
type Gathering struct {
	// Shards has the bodies so far. Missing data shards are empty, with their room as capacity.
	Shards [][]byte

	m      *Mover
	chunk  Chunk
	part   protocol.Range
	length int
	tried  []protocol.Holding
	slow   []protocol.Holding
	faults []string
}

// NewGathering has the shards land end to end in buf, which must have the
// chunk's Room. Parity shards beyond its end get memory of their own.
func (m *Mover) NewGathering(c Chunk, buf []byte) *Gathering {
	g := &Gathering{m: m, chunk: c, part: protocol.Range{Chunk: c.ID}, length: c.Degree.BodyLength(c.Length), Shards: make([][]byte, c.Degree.Distinct())}
	for i := range min(len(g.Shards), len(buf)/g.length) {
		g.Shards[i] = buf[i*g.length : i*g.length : (i+1)*g.length]
	}
	return g
}

// Add puts in a whole body that the caller has.
func (g *Gathering) Add(h protocol.Holding, body []byte) {
	g.Shards[h.Shard], g.tried = append(g.Shards[h.Shard][:0], body...), append(g.tried, h)
}

func (g *Gathering) good() (n int) {
	for _, s := range g.Shards {
		if len(s) > 0 {
			n++
		}
	}
	return n
}

func (g *Gathering) enough() bool { return g.good() >= int(g.chunk.Degree.Data) }

// Complete reads bodies until there are enough, or returns a *LostError.
func (g *Gathering) Complete(ctx context.Context, held []protocol.Holding) error {
	if g.read(ctx, held, true); g.enough() {
		return nil
	}
	found, err := g.m.Locate(ctx, []Chunk{g.chunk}, true)
	if err != nil {
		g.faults = append(g.faults, err.Error())
	}
	g.read(ctx, found[0].Held, true)
	// A slow holder is better than none.
	g.tried = slices.DeleteFunc(g.tried, func(h protocol.Holding) bool { return placement.Has(g.slow, h.Peer.ID) })
	if g.read(ctx, g.slow, false); g.enough() {
		return nil
	}
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	for _, a := range found[0].Away {
		if !placement.Has(g.tried, a.Peer.ID) {
			g.faults = append(g.faults, fmt.Sprintf("%s has been unreachable for %s", g.m.ring.Roster.Name(a.Peer.ID), time.Duration(a.Seconds)*time.Second))
		}
	}
	return &LostError{Degree: g.chunk.Degree, Good: g.good(), Faults: g.faults}
}

// read keeps as many reads under way as bodies are lacking.
func (g *Gathering) read(ctx context.Context, held []protocol.Holding, hurry bool) {
	type outcome struct {
		from protocol.Holding
		body []byte
		err  error
	}
	held = g.m.rank(g.chunk.Degree, held)
	outcomes, busy := make(chan outcome), map[protocol.Shard]bool{}
	for {
		for _, h := range held {
			if g.good()+len(busy) >= int(g.chunk.Degree.Data) || ctx.Err() != nil {
				break
			}
			if int(h.Shard) >= len(g.Shards) || len(g.Shards[h.Shard]) > 0 || busy[h.Shard] || placement.Has(g.tried, h.Peer.ID) {
				continue
			}
			busy[h.Shard], g.tried = true, append(g.tried, h)
			into := g.Shards[h.Shard]
			if cap(into) < g.length {
				into = make([]byte, 0, g.length)
			}
			go func() {
				body, err := g.m.read(ctx, h, g.part, into[:g.length], hurry)
				outcomes <- outcome{h, body, err}
			}()
		}
		if len(busy) == 0 {
			return
		}
		o := <-outcomes
		delete(busy, o.from.Shard)
		switch {
		case o.err == nil:
			g.Shards[o.from.Shard] = o.body
		case errors.Is(o.err, errSlow):
			g.slow = append(g.slow, o.from)
		default:
			g.faults = append(g.faults, fmt.Sprintf("%s: %v", g.m.ring.Roster.Name(o.from.Peer.ID), o.err))
		}
	}
}

// Read fills into with one holder's whole body, checked against the chunk's ID.
func (m *Mover) Read(ctx context.Context, from protocol.Holding, chunk chord.ID, into []byte) error {
	_, err := m.read(ctx, from, protocol.Range{Chunk: chunk}, into, false)
	return err
}

func (m *Mover) read(ctx context.Context, from protocol.Holding, part protocol.Range, into []byte, hurry bool) (body []byte, err error) {
	patience, done := m.startReading(from.Peer.ID)
	defer func() { done(err == nil) }()
	limited := ctx
	if hurry {
		var cancel context.CancelFunc
		limited, cancel = context.WithTimeoutCause(ctx, patience, errSlow)
		defer cancel()
	}
	reply, err := protocol.Chunk.Exchange(limited, m.ring.Transport, from.Peer, part, nil, into[:0:len(into)])
	switch desc := reply.Value.Descriptor; {
	case err != nil:
	case len(reply.Body) != len(into) || reply.Value.Shard != from.Shard:
		err = protocol.ErrWrongBody
	case part.Length > 0:
	case desc == nil || desc.ID() != part.Chunk:
		err = protocol.ErrWrongBody
	default:
		err = desc.Check(from.Shard, reply.Body)
	}
	if err != nil {
		if ctx.Err() == nil && !errors.Is(err, protocol.ErrNotHeld) {
			m.shun(from.Peer, err)
		}
		return nil, err
	}
	m.Received.Add(int64(len(into)))
	return reply.Body, nil
}

// FetchRange fills into with the chunk's bytes from offset on, from the holders
// given. No hash covers a range: the caller must authenticate what it gets, and
// turn to Fetch if that fails.
func (m *Mover) FetchRange(ctx context.Context, c Chunk, held []protocol.Holding, offset int, into []byte) error {
	length := c.Degree.BodyLength(c.Length)
	for len(into) > 0 {
		shard, start := protocol.Shard(offset/length), offset%length
		n := min(len(into), length-start)
		part := protocol.Range{Chunk: c.ID, Offset: uint32(start), Length: uint32(n)}
		if err := m.fetchPart(ctx, c, held, shard, part, into[:n:n]); err != nil {
			return err
		}
		offset, into = offset+n, into[n:]
	}
	return nil
}

// fetchPart reads a range of one data shard, or rebuilds it from that range of the others.
func (m *Mover) fetchPart(ctx context.Context, c Chunk, held []protocol.Holding, shard protocol.Shard, part protocol.Range, into []byte) error {
	g := &Gathering{m: m, chunk: c, part: part, length: len(into), Shards: make([][]byte, c.Degree.Distinct())}
	g.Shards[shard] = into[:0]
	if !c.Degree.Replicated() {
		shunned := m.allShunned()
		g.read(ctx, slices.DeleteFunc(slices.Clone(held), func(h protocol.Holding) bool {
			return h.Shard != shard || slices.Contains(shunned, h.Peer.ID) || m.ring.Transport.Suspect(h.Peer)
		}), true)
		if len(g.Shards[shard]) > 0 {
			return nil
		}
	}
	if g.read(ctx, held, true); !g.enough() {
		return &LostError{Degree: c.Degree, Good: g.good(), Faults: g.faults}
	}
	if len(g.Shards[shard]) > 0 {
		return nil
	}
	return chunker.Rebuild(g.Shards, int(c.Degree.Data), false)
}
