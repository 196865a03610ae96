package holder

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"golang.org/x/sync/semaphore"

	"github.com/ringvault/ringvault/peer/internal/placement"
	"github.com/ringvault/ringvault/peer/internal/ring/overlay"
	"github.com/ringvault/ringvault/peer/internal/transfer"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

const (
	// zoneWalk is how far a PUTCHUNK that has enough offers goes on for better zones.
	zoneWalk  = 64
	maxOnward = 15
)

var errDeleted = errors.New("the chunk was deleted")

// offer is this peer's step in the walk of a PUTCHUNK.
func (h *Holder) offer(ctx context.Context, _ protocol.Identity, walk protocol.Walk[protocol.Placement]) (protocol.Placement, error) {
	p := &walk.Message
	var err error
	if p.Tombstone, err = h.Records.Tombstone(p.Chunk, p.Owner); err != nil {
		h.Ring.Log.Warn("cannot read the records", "cause", err)
	}
	if p.Tombstone != nil {
		return *p, nil
	}
	held, has, err := h.Chunks.Get(p.Chunk)
	switch self := h.Ring.Self; {
	case err != nil:
		h.Ring.Log.Warn("cannot read the list of chunks", "cause", err)
	case self.Member == p.Owner, slices.Contains(p.Avoid, self.Peer.ID), h.isLeaving(p.Chunk):
	case has:
		p.Held = placement.With(p.Held, h.holding(held.Shard))
	case h.Chunks.Room() < int64(p.Size):
		p.Full++
		h.cramped.Ring()
	default:
		p.Offers = append(p.Offers, self)
	}
	if takers, best := placement.Choose(*p); best || len(walk.Path) >= zoneWalk && len(takers) == len(placement.Wanted(*p)) {
		return *p, nil
	}
	return overlay.Onward(ctx, h.Ring, protocol.PutChunkWalk, walk, *p)
}

// senders keeps one member's slow or stalled transfers from using up a whole budget.
type senders struct {
	mu sync.Mutex // guards of, which has an entry for each member of the ring at most
	of map[protocol.MemberID]*semaphore.Weighted
}

func (s *senders) admit(ctx context.Context, member protocol.MemberID, bytes int) (done func(), err error) {
	s.mu.Lock()
	if s.of == nil {
		s.of = map[protocol.MemberID]*semaphore.Weighted{}
	}
	share := s.of[member]
	if share == nil {
		share = semaphore.NewWeighted(serveBudget - protocol.MaxChunk)
		s.of[member] = share
	}
	s.mu.Unlock()
	// A buffer is up to twice its body.
	weight := int64(min(max(2*bytes, 64<<10), protocol.MaxChunk))
	if err := share.Acquire(ctx, weight); err != nil {
		return nil, err
	}
	return func() { share.Release(weight) }, nil
}

// borrow waits for a buffer on behalf of a caller. done ends the caller's turn, but leaves the buffer.
func (h *Holder) borrow(ctx context.Context, r *protocol.Request, from *transfer.Budget, bytes int) (buf *transfer.Buffer, done func(), err error) {
	defer r.Waiting()()
	if done, err = h.senders.admit(ctx, r.From.Member, bytes); err != nil {
		return nil, nil, err
	}
	if buf, err = from.Take(ctx, bytes); err != nil {
		done()
	}
	return buf, done, err
}

// take stores a body, sends STORED, and passes a copy on to the next taker.
func (h *Holder) take(ctx context.Context, r *protocol.Request, up protocol.Upload) (protocol.Uploaded, error) {
	desc := up.Descriptor
	if err := h.acceptable(up, r.BodyLength); err != nil {
		return protocol.Uploaded{}, err
	}
	buf, fresh, err := h.receive(ctx, r, up)
	defer buf.Release()
	switch {
	case errors.Is(err, state.ErrNoRoom):
		h.cramped.Ring()
		return protocol.Uploaded{}, protocol.ErrNoRoom
	case err != nil:
		return protocol.Uploaded{}, err
	}
	// Waiting for the next taker with a buffer for receiving could close a circle of waits.
	if len(up.Onward) == 0 || !buf.MoveTo(h.forwarding[len(up.Onward)]) {
		buf.Release()
	}
	defer r.Waiting()()
	if fresh {
		h.Took(protocol.Item{Chunk: desc.ID(), File: desc.File, Number: desc.Number})
	}
	done := protocol.Uploaded{Held: []protocol.Holding{h.holding(up.Shard)}, Fresh: fresh}
	var reporting sync.WaitGroup
	reporting.Go(func() { err = h.reportStored(ctx, desc, up.Shard) })
	if len(up.Onward) > 0 {
		held, faults := h.forward(ctx, up, buf)
		done.Held, done.Faults = append(done.Held, held...), faults
	}
	reporting.Wait()
	return done, err
}

func (h *Holder) acceptable(up protocol.Upload, length int) error {
	desc := up.Descriptor
	switch {
	case !desc.Degree.Valid(), length != desc.BodyLength(), int(up.Shard) >= desc.Degree.Distinct():
		return protocol.ErrWrongBody
	case len(up.Onward) > 0 && (!desc.Degree.Replicated() || len(up.Onward) > min(int(desc.Degree.Parity), maxOnward)):
		return errors.New("the chunk is to go to more takers than its degree allows")
	case desc.Owner == h.Ring.Self.Member:
		return errors.New("an owner does not hold its own chunks")
	case h.isLeaving(desc.ID()):
		return errors.New("it is giving the chunk up")
	}
	if err := desc.Verify(); err != nil {
		return err
	}
	if tombstone, err := h.Records.Tombstone(desc.ID(), desc.Owner); tombstone != nil {
		return errDeleted
	} else if err != nil {
		return err
	}
	if _, has, err := h.Chunks.Get(desc.ID()); err != nil || has || h.Chunks.Room() >= int64(length) {
		return err
	}
	return protocol.ErrNoRoom
}

// receive leaves a good body on disk and in the buffer. One that is held already is not sent again.
func (h *Holder) receive(ctx context.Context, r *protocol.Request, up protocol.Upload) (buf *transfer.Buffer, fresh bool, err error) {
	buf, done, err := h.borrow(ctx, r, h.receiving, r.BodyLength)
	if err != nil {
		return nil, false, err
	}
	defer done()
	if _, shard, _, err := h.Chunks.Read(up.Descriptor.ID(), buf.Bytes); err == nil {
		if shard != up.Shard {
			return buf, false, state.ErrOtherShard
		}
		return buf, false, nil
	}
	body, err := r.ReadBody(buf.Bytes)
	if err == nil {
		err = up.Descriptor.Check(up.Shard, body)
	}
	if err == nil {
		h.Mover.Received.Add(int64(len(body)))
		fresh, err = h.Chunks.Put(up.Descriptor, up.Shard, body, protocol.Standing{Perceived: 1})
	}
	return buf, fresh, err
}

// reportStored fails only for a chunk that turns out to be deleted. A STORED
// that does not arrive is made up for by the next announcement.
func (h *Holder) reportStored(ctx context.Context, desc protocol.Descriptor, shard protocol.Shard) error {
	ctx, cancel := context.WithTimeout(ctx, h.Ring.Timing.Stall)
	defer cancel()
	verdict, err := overlay.SendOne(ctx, h.Ring, protocol.Stored, protocol.Receipted{Descriptor: desc, Holding: h.holding(shard)})
	if err != nil {
		h.Ring.Log.Debug("STORED did not reach the responsible peer", "chunk", desc.ID().Short(), "cause", err)
	}
	if verdict.Tombstone != nil && verdict.Tombstone.Buries(desc) {
		return errors.Join(errDeleted, h.Bury([]protocol.Record{*verdict.Tombstone}))
	}
	return nil
}

// forward gives the copy to the first onward taker that takes it, which does the same for the rest.
func (h *Holder) forward(ctx context.Context, up protocol.Upload, buf *transfer.Buffer) (held []protocol.Holding, faults []string) {
	if buf.Bytes == nil {
		var err error
		if buf, err = h.forwarding[len(up.Onward)].Take(ctx, up.Descriptor.BodyLength()); err == nil {
			_, _, _, err = h.read(ctx, up.Descriptor.ID(), buf.Bytes)
		}
		if err != nil {
			buf.Release()
			return nil, []string{fmt.Sprintf("cannot pass the copy on: %v", err)}
		}
	}
	defer buf.Release()
	for i, next := range up.Onward {
		done, err := h.Mover.Store(ctx, next, protocol.Upload{Descriptor: up.Descriptor, Onward: up.Onward[i+1:]}, buf.Bytes)
		if err == nil {
			return done.Held, append(faults, done.Faults...)
		}
		faults = append(faults, err.Error())
	}
	return nil, faults
}
