// Package holder keeps other members' bodies: it takes, serves, announces,
// checks, repairs and hands over chunks, all without a key.
package holder

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/ring/overlay"
	"github.com/ringvault/ringvault/peer/internal/ring/records"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/peer/internal/transfer"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

// The memory for bodies, by kind of work.
const (
	receiveBudget = 24 << 20
	forwardBudget = 12 << 20
	serveBudget   = 16 << 20
	mendBudget    = 16 << 20
)

// Config sets up a Holder.
type Config struct {
	Ring    *overlay.Overlay
	Chunks  *state.Chunks
	Records *records.Store
	Mover   *transfer.Mover
	// Took is told of each new body, once it is on disk. It must not block.
	Took func(protocol.Item)
}

// Holder is safe for concurrent use.
type Holder struct {
	Config
	damage damage
	// RepairBytes counts what this peer has sent to restore degrees.
	RepairBytes atomic.Int64

	receiving, serving, mending *transfer.Budget
	// forwarding has a budget for each length of the chain that is left. A copy
	// then waits only for shorter chains, and no circle of waits can close.
	forwarding [maxOnward + 1]*transfer.Budget
	senders    senders
	// dropped rings when there may be space to give back, and cramped when a body was declined.
	dropped, cramped timing.Bell

	mu sync.Mutex // guards leaving
	// A copy that is leaving counts for nobody: otherwise two holders that
	// reclaim at once would each rely on the other.
	leaving map[chord.ID]bool
}

// New answers the requests that go to a holder.
func New(cfg Config) *Holder {
	h := &Holder{
		Config:    cfg,
		receiving: transfer.NewBudget(receiveBudget),
		serving:   transfer.NewBudget(serveBudget),
		mending:   transfer.NewBudget(mendBudget),
		leaving:   map[chord.ID]bool{},
	}
	for onward := range h.forwarding {
		h.forwarding[onward] = transfer.NewBudget(forwardBudget)
		if onward > 2 {
			h.forwarding[onward] = transfer.NewBudget(protocol.MaxChunk)
		}
	}
	protocol.Store.Handle(cfg.Ring.Transport, h.take)
	protocol.Chunk.Handle(cfg.Ring.Transport, h.serve)
	overlay.AnswerSlowly(cfg.Ring, protocol.PutChunkWalk, h.offer)
	overlay.AnswerSlowly(cfg.Ring, protocol.GetChunkWalk, h.seek)
	overlay.Answer(cfg.Ring, protocol.Have, h.have)
	overlay.AnswerSlowly(cfg.Ring, protocol.Repair, h.repair)
	overlay.AnswerSlowly(cfg.Ring, protocol.Release, h.release)
	overlay.Answer(cfg.Ring, protocol.Bury, func(_ context.Context, _ protocol.Identity, tombstones []protocol.Record) (protocol.None, error) {
		return protocol.None{}, h.Bury(tombstones)
	})
	return h
}

// Run gives dead space back, and notices damaged files, until ctx ends.
func (h *Holder) Run(ctx context.Context) {
	t := h.Ring.Timing
	dropped, untidy := h.dropped.Next(), true
	for pause := t.Round; timing.Pause(ctx, pause, dropped); {
		if untidy = untidy || timing.Rang(dropped); untidy && timing.Pause(ctx, t.Tick, nil) {
			dropped, untidy = h.dropped.Next(), false
			if err := h.Chunks.Compact(ctx, false); err != nil && ctx.Err() == nil {
				h.Ring.Log.Warn("cannot give space back to the file system", "cause", err)
			}
		}
		start := time.Now()
		lost, err := h.audit()
		// A peer with very many files looks at them less often.
		pause = min(max(2*t.Round, 500*time.Since(start)), time.Minute)
		if err != nil {
			h.Ring.Log.Warn("cannot check the chunk files", "cause", err)
		}
		h.reportRemoved(ctx, lost...)
	}
}

func (h *Holder) isLeaving(id chord.ID) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.leaving[id]
}

func (h *Holder) holding(shard protocol.Shard) protocol.Holding {
	return protocol.Holding{Holder: h.Ring.Self, Shard: shard}
}

// read gives a checked body. A bad one is reported, so that it is replaced.
func (h *Holder) read(ctx context.Context, id chord.ID, buf []byte) (protocol.Descriptor, protocol.Shard, []byte, error) {
	desc, shard, body, err := h.Chunks.Read(id, buf)
	return desc, shard, body, h.readError(ctx, id, err)
}

func (h *Holder) readError(ctx context.Context, id chord.ID, err error) error {
	switch {
	case errors.Is(err, state.ErrDamaged):
		h.Ring.Log.Warn("a stored copy is damaged, and is to be replaced", "chunk", id.Short())
		h.damage.note(func() []state.Copy { return []state.Copy{{ID: id}} })
		h.dropped.Ring()
		h.reportRemoved(ctx, id)
		return fmt.Errorf("%w: %w", protocol.ErrNotHeld, err)
	case errors.Is(err, state.ErrNotHeld):
		return protocol.ErrNotHeld
	}
	return err
}

// reportRemoved sends REMOVED. If that fails, the next announcement tells the same.
func (h *Holder) reportRemoved(ctx context.Context, ids ...chord.ID) {
	removals := make([]protocol.Removal, len(ids))
	for i, id := range ids {
		removals[i] = protocol.Removal{Chunk: id, Holder: h.Ring.Self.Peer.ID}
	}
	ctx, cancel := context.WithTimeout(ctx, h.Ring.Timing.Stall/2)
	defer cancel()
	if _, err := overlay.Send(ctx, h.Ring, protocol.Removed, removals); err != nil {
		h.Ring.Log.Debug("REMOVED did not arrive", "cause", err)
	}
}

// Bury drops the chunks whose owners signed the tombstones.
func (h *Holder) Bury(tombstones []protocol.Record) error {
	signed := map[chord.ID][]protocol.Record{}
	var ids []chord.ID
	for _, t := range tombstones {
		if t.Kind != protocol.KindTombstone || len(t.Name) != len(chord.ID{}) {
			return errors.New("only a tombstone deletes a chunk")
		}
		id := chord.ID(t.Name)
		signed[id], ids = append(signed[id], t), append(ids, id)
	}
	descriptors, err := h.Chunks.Descriptors(ids)
	if err != nil {
		return err
	}
	var doomed []chord.ID
	for _, desc := range descriptors {
		id := desc.ID()
		for _, t := range signed[id] {
			if t.Buries(desc) {
				doomed = append(doomed, id)
				break
			}
		}
	}
	if len(doomed) == 0 {
		return nil
	}
	defer h.dropped.Ring()
	return h.Chunks.Drop(doomed...)
}
