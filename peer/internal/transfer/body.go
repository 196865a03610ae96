package transfer

import (
	"context"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/protocol"
)

// ReadBody reads a holder's whole body of a chunk of which only the ID is known. It gives the body, checked, with the
// header that stores it on another holder. buf must have room for the body.
func (tc *Client) ReadBody(ctx context.Context, from chord.Peer, chunk chord.ID, buf []byte) (protocol.Upload, []byte, error) {
	reply, err := protocol.Chunk.Exchange(ctx, tc.cfg.Endpoint.Transport, from, protocol.Range{Chunk: chunk}, nil, buf[:0])
	if err != nil {
		return protocol.Upload{}, nil, err
	}
	desc := reply.Value.Descriptor
	if desc == nil || desc.ID() != chunk {
		return protocol.Upload{}, nil, protocol.ErrWrongBody
	}
	tc.Received.Add(int64(len(reply.Body)))
	return protocol.Upload{Descriptor: *desc, Shard: reply.Value.Shard}, reply.Body, desc.Check(reply.Value.Shard, reply.Body)
}

// Probe reads one byte of a holder's body of a chunk, and says which shard that is.
func (tc *Client) Probe(ctx context.Context, from chord.Peer, chunk chord.ID) (protocol.Shard, error) {
	reply, err := protocol.Chunk.Exchange(ctx, tc.cfg.Endpoint.Transport, from, protocol.Range{Chunk: chunk, Length: 1}, nil, make([]byte, 0, 1))
	return reply.Value.Shard, err
}

// Departing lists the peers whose members are being revoked. They are the last choice for a new body.
func (tc *Client) Departing() []chord.ID {
	if tc.cfg.Departing == nil {
		return nil
	}
	return tc.cfg.Departing()
}
