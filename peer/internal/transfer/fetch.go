package transfer

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/internal/reader"
	"github.com/ringvault/ringvault/peer/internal/placement"
	"github.com/ringvault/ringvault/peer/internal/ring/overlay"
	"github.com/ringvault/ringvault/peer/internal/ring/rollcall"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/protocol"
)

var errSlow = errors.New("it is too slow")

// Chunk is what one must know to fetch a chunk.
type Chunk = reader.Chunk

// LostError says that too few bodies of a chunk could be read.
type LostError struct {
	Degree protocol.Degree
	Good   int
	// Faults says why each of the other known holders gave no body.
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

// Locate sends GETCHUNK for each chunk. With walk, the successors are asked whatever the responsible peer knows.
func (tc *Client) Locate(ctx context.Context, chunks []Chunk, walk bool) ([]protocol.Location, error) {
	searches := make([]protocol.Search, len(chunks))
	for i, c := range chunks {
		searches[i] = protocol.Search{Chunk: c.ID, Degree: c.Degree, Walk: walk}
	}
	return overlay.Send(ctx, tc.cfg.Router, protocol.GetChunk, searches)
}

// Download collects enough bodies of one chunk, or the same range of enough bodies. It is not safe for concurrent use.
type Download struct {
	// Shards has the bodies so far. Missing data shards are empty, with their room as capacity.
	Shards [][]byte

	client *Client
	chunk  Chunk
	part   protocol.Range
	length int
	tried  []protocol.Holding
	slow   []protocol.Holding
	faults []string
}

// NewDownload starts a download that puts the shards end to end in buf, which must have at least the chunk's Room.
// Parity shards beyond its end get memory of their own.
func (tc *Client) NewDownload(c Chunk, buf []byte) *Download {
	d := &Download{client: tc, chunk: c, part: protocol.Range{Chunk: c.ID}, length: c.Degree.BodyLength(c.Length), Shards: make([][]byte, c.Degree.Distinct())}
	for i := range min(len(d.Shards), len(buf)/d.length) {
		d.Shards[i] = buf[i*d.length : i*d.length : (i+1)*d.length]
	}
	return d
}

// Add puts in a whole body that the caller has.
func (d *Download) Add(h protocol.Holding, body []byte) {
	d.Shards[h.Shard], d.tried = append(d.Shards[h.Shard][:0], body...), append(d.tried, h)
}

func (d *Download) good() (n int) {
	for _, s := range d.Shards {
		if len(s) > 0 {
			n++
		}
	}
	return n
}

func (d *Download) enough() bool { return d.good() >= int(d.chunk.Degree.Data) }

// Complete reads bodies until there are enough, or returns a *LostError.
func (d *Download) Complete(ctx context.Context, held []protocol.Holding) error {
	if d.read(ctx, held, true); d.enough() {
		return nil
	}
	found, err := d.client.Locate(ctx, []Chunk{d.chunk}, true)
	if err != nil && !errors.Is(err, overlay.ErrNoRoute) {
		d.faults = append(d.faults, err.Error())
	}
	d.read(ctx, found[0].Held, true)
	// A slow holder is better than none.
	d.tried = slices.DeleteFunc(d.tried, func(h protocol.Holding) bool { return placement.Has(d.slow, h.Peer.ID) })
	if d.read(ctx, d.slow, false); d.enough() {
		return nil
	}
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	for _, a := range found[0].Away {
		if !placement.Has(d.tried, a.Peer.ID) && d.client.inRing(a.Peer) {
			d.faults = append(d.faults, fmt.Sprintf("%s held it, and has been unreachable for %s", d.client.cfg.NameOf(a.Peer.ID), time.Duration(a.Seconds)*time.Second))
		}
	}
	// The peer that knew the holders may be off too.
	if len(d.faults) == 0 {
		if absent := (rollcall.Caller{Roster: d.client.cfg.Roster, Endpoint: d.client.cfg.Endpoint}).Suspects(); len(absent.Names) > 0 {
			d.faults = append(d.faults, absent.String())
		}
	}
	return &LostError{Degree: d.chunk.Degree, Good: d.good(), Faults: d.faults}
}

// inRing is false for a peer that was revoked or has left. Messages do not name it, since starting it would not help.
func (tc *Client) inRing(p chord.Peer) bool { return tc.cfg.Roster.Address(p.ID) != "" }

// read fetches from holders not yet tried, with as many reads under way as bodies are lacking. With skipSlow, it gives
// up on a slow holder and notes it in d.slow.
func (d *Download) read(ctx context.Context, held []protocol.Holding, skipSlow bool) {
	type outcome struct {
		from protocol.Holding
		body []byte
		err  error
	}
	held = d.client.rank(d.chunk.Degree, held)
	outcomes, busy := make(chan outcome), map[protocol.Shard]bool{}
	for {
		for _, h := range held {
			if d.good()+len(busy) >= int(d.chunk.Degree.Data) || ctx.Err() != nil {
				break
			}
			if int(h.Shard) >= len(d.Shards) || len(d.Shards[h.Shard]) > 0 || busy[h.Shard] || placement.Has(d.tried, h.Peer.ID) {
				continue
			}
			busy[h.Shard], d.tried = true, append(d.tried, h)
			into := d.Shards[h.Shard]
			if cap(into) < d.length {
				into = make([]byte, 0, d.length)
			}
			go func() {
				body, err := d.client.read(ctx, h, d.part, into[:d.length], skipSlow)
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
			d.Shards[o.from.Shard] = o.body
		case errors.Is(o.err, errSlow):
			d.slow = append(d.slow, o.from)
		case !d.client.inRing(o.from.Peer):
		case rpc.Silent(o.err):
			d.faults = append(d.faults, d.client.cfg.NameOf(o.from.Peer.ID)+" held it, and does not answer")
		default:
			d.faults = append(d.faults, fmt.Sprintf("%s: %v", d.client.cfg.NameOf(o.from.Peer.ID), o.err))
		}
	}
}

// Read fills into with one holder's whole body, checked against the chunk's ID.
func (tc *Client) Read(ctx context.Context, from protocol.Holding, chunk chord.ID, into []byte) error {
	_, err := tc.read(ctx, from, protocol.Range{Chunk: chunk}, into, false)
	return err
}

func (tc *Client) read(ctx context.Context, from protocol.Holding, part protocol.Range, into []byte, skipSlow bool) (body []byte, err error) {
	slowAfter, done := tc.startReading(from.Peer.ID)
	defer func() { done(err == nil) }()
	limited := ctx
	if skipSlow {
		var cancel context.CancelFunc
		limited, cancel = context.WithTimeoutCause(ctx, slowAfter, errSlow)
		defer cancel()
	}
	reply, err := protocol.Chunk.Exchange(limited, tc.cfg.Endpoint.Transport, from.Peer, part, nil, into[:0:len(into)])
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
			tc.backOff(from.Peer, err)
		}
		return nil, err
	}
	tc.Received.Add(int64(len(into)))
	return reply.Body, nil
}
