package holder

import (
	"context"
	"errors"
	"fmt"

	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/peer/internal/transfer"
	"github.com/ringvault/ringvault/protocol"
)

// repair brings a chunk back to its degree on the responsible peer's order, and says who holds it then.
func (h *Holder) repair(ctx context.Context, _ protocol.Identity, order protocol.Order) ([]protocol.Holding, error) {
	desc, err := h.Chunks.Descriptor(order.Chunk)
	if err != nil {
		return nil, h.readError(ctx, order.Chunk, err)
	}
	buf, err := h.mending.Take(ctx, desc.BodyLength()*desc.Degree.Distinct())
	if err != nil {
		return nil, err
	}
	defer buf.Release()
	var bodies [][]byte
	delivery, err := h.Mover.Place(ctx, transfer.Shipment{
		Descriptor: desc, Held: order.Held, Avoid: order.Avoid,
		Bodies: func(ctx context.Context) (_ [][]byte, err error) {
			if bodies == nil {
				bodies, err = h.rebuild(ctx, desc, order.Held, buf.Bytes)
			}
			return bodies, err
		},
	})
	h.RepairBytes.Add(delivery.Sent)
	if delivery.Tombstone != nil {
		// Through the records, the responsible peer's other holders hear of it too.
		_, err := h.Records.Put(ctx, *delivery.Tombstone)
		return nil, errors.Join(err, h.Bury([]protocol.Record{*delivery.Tombstone}))
	}
	return delivery.Held, err
}

// rebuild gives every distinct body of a chunk, each checked against the descriptor.
func (h *Holder) rebuild(ctx context.Context, desc protocol.Descriptor, held []protocol.Holding, buf []byte) ([][]byte, error) {
	id := desc.ID()
	_, shard, body, err := h.read(ctx, id, buf[:desc.BodyLength():desc.BodyLength()])
	if err != nil {
		return nil, err
	}
	if desc.Degree.Replicated() {
		return [][]byte{body}, nil
	}
	g := h.Mover.NewGathering(transfer.Chunk{ID: id, Degree: desc.Degree, Length: desc.Length}, buf)
	g.Add(h.holding(shard), body)
	if err := g.Complete(ctx, held); err != nil {
		return nil, err
	}
	if err := chunker.Rebuild(g.Shards, int(desc.Degree.Data), true); err != nil {
		return nil, err
	}
	for i, body := range g.Shards {
		if err := desc.Check(protocol.Shard(i), body); err != nil {
			return nil, fmt.Errorf("the rebuilt shard %d is wrong: %w", i, err)
		}
	}
	return g.Shards, nil
}
