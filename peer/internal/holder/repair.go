package holder

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/internal/budget"
	"github.com/ringvault/ringvault/peer/internal/ring/overlay"
	"github.com/ringvault/ringvault/peer/internal/ring/records"
	"github.com/ringvault/ringvault/peer/internal/transfer"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

// Replicator sends this peer's bodies to other holders, to repair a chunk or to give a body up. It removes a body only
// after the holders that stay have confirmed theirs. It is safe for concurrent use.
type Replicator struct {
	// RepairBytes counts what this peer has sent to restore degrees.
	RepairBytes atomic.Int64

	self     protocol.Holder
	store    *Store
	chunks   *state.Chunks
	records  *records.Client
	router   *overlay.Router
	transfer *transfer.Client
	buffers  *budget.Budget
	nameOf   func(chord.ID) string
	log      *slog.Logger
}

// Repair answers REPAIR. It brings a chunk back to its degree on the responsible peer's order, and says who holds it then.
func (r *Replicator) Repair(ctx context.Context, _ protocol.Identity, order protocol.Order) ([]protocol.Holding, error) {
	desc, err := r.chunks.Descriptor(order.Chunk)
	if err != nil {
		return nil, r.store.readError(ctx, order.Chunk, err)
	}
	buf, err := r.buffers.Take(ctx, desc.BodyLength()*desc.Degree.Distinct())
	if err != nil {
		return nil, err
	}
	defer buf.Release()
	var bodies [][]byte
	placed, err := r.transfer.Place(ctx, transfer.Upload{
		Descriptor: desc, Held: order.Held, Avoid: order.Avoid,
		Bodies: func(ctx context.Context) (_ [][]byte, err error) {
			if bodies == nil {
				bodies, err = r.rebuild(ctx, desc, order.Held, buf.Bytes)
			}
			return bodies, err
		},
	})
	r.RepairBytes.Add(placed.Sent)
	if placed.Tombstone != nil {
		// Storing the tombstone as a record makes the responsible peer and the other holders hear of it too.
		_, err := r.records.Put(ctx, *placed.Tombstone)
		return nil, errors.Join(err, r.store.Delete(ctx, []protocol.Record{*placed.Tombstone}))
	}
	return placed.Held, err
}

// rebuild gives every distinct body of a chunk, each checked against the descriptor.
func (r *Replicator) rebuild(ctx context.Context, desc protocol.Descriptor, held []protocol.Holding, buf []byte) ([][]byte, error) {
	id := desc.ID()
	_, shard, body, err := r.store.read(ctx, id, buf[:desc.BodyLength():desc.BodyLength()])
	if err != nil {
		return nil, err
	}
	if desc.Degree.Replicated() {
		return [][]byte{body}, nil
	}
	download := r.transfer.NewDownload(transfer.Chunk{ID: id, Degree: desc.Degree, Length: desc.Length}, buf)
	download.Add(r.store.holding(shard), body)
	if err := download.Complete(ctx, held); err != nil {
		return nil, err
	}
	if err := chunker.Rebuild(download.Shards, int(desc.Degree.Data), true); err != nil {
		return nil, err
	}
	for i, body := range download.Shards {
		if err := desc.Check(protocol.Shard(i), body); err != nil {
			return nil, fmt.Errorf("the rebuilt shard %d is wrong: %w", i, err)
		}
	}
	return download.Shards, nil
}
