package holder

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"

	"golang.org/x/sync/semaphore"

	"github.com/ringvault/ringvault/internal/budget"
	"github.com/ringvault/ringvault/peer/internal/placement"
	"github.com/ringvault/ringvault/peer/internal/ring/overlay"
	"github.com/ringvault/ringvault/peer/internal/ring/records"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/peer/internal/transfer"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

const (
	// zoneWalk is how many peers a PUTCHUNK that has enough offers may visit in search of better zones.
	zoneWalk  = 64
	maxOnward = 15
)

var errDeleted = errors.New("the chunk was deleted")

// Server answers the requests that bring bodies to this peer or read them from it. It acknowledges a body only after
// the body is checked and synced. It owns the memory for both, of which one member gets a bounded share. It is safe for
// concurrent use.
type Server struct {
	self       protocol.Holder
	store      *Store
	chunks     *state.Chunks
	tombstones records.Tombstones
	router     *overlay.Router
	transfer   *transfer.Client
	timing     timing.Timing
	log        *slog.Logger

	receiving, serving *budget.Budget
	forwarding         []*budget.Budget
	senders            senders
}

// forwardingBudgets gives one memory budget for each number of targets that a copy has yet to be passed to. A peer that
// forwards then waits only for peers with shorter chains, so peers cannot deadlock.
func forwardingBudgets() []*budget.Budget {
	budgets := []*budget.Budget{nil, budget.New(forwardBudget), budget.New(forwardBudget)}
	for len(budgets) <= maxOnward {
		budgets = append(budgets, budget.New(protocol.MaxChunk))
	}
	return budgets
}

// Offer answers one step in the walk of a PUTCHUNK: it says whether this peer has the chunk, or would take it.
func (sv *Server) Offer(ctx context.Context, _ protocol.Identity, walk protocol.Walk[protocol.Placement]) (protocol.Placement, error) {
	p := &walk.Message
	var err error
	if p.Tombstone, err = sv.tombstones.Of(p.Chunk, p.Owner); err != nil {
		sv.log.Warn("cannot read the records", "cause", err)
	}
	if p.Tombstone != nil {
		return *p, nil
	}
	held, has, err := sv.chunks.Get(p.Chunk)
	switch self := sv.self; {
	case err != nil:
		sv.log.Warn("cannot read the list of chunks", "cause", err)
	case self.Member == p.Owner, slices.Contains(p.Avoid, self.Peer.ID), sv.store.isLeaving(p.Chunk):
	case has:
		p.Held = placement.With(p.Held, sv.store.holding(held.Shard))
	case sv.chunks.Room() < int64(p.Size):
		p.Full++
		sv.store.full.Notify()
	default:
		p.Offers = append(p.Offers, self)
	}
	if targets, best := placement.Choose(*p); best || len(walk.Path) >= zoneWalk && len(targets) == len(placement.Wanted(*p)) {
		return *p, nil
	}
	return overlay.Onward(ctx, sv.router, protocol.PutChunkWalk, walk, *p)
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

// takeBuffer waits for a buffer within the calling member's share. done gives the share back, but not the buffer.
func (sv *Server) takeBuffer(ctx context.Context, r *protocol.Request, from *budget.Budget, bytes int) (buf *budget.Buffer, done func(), err error) {
	defer r.Waiting()()
	if done, err = sv.senders.admit(ctx, r.From.Member, bytes); err != nil {
		return nil, nil, err
	}
	if buf, err = from.Take(ctx, bytes); err != nil {
		done()
	}
	return buf, done, err
}

// Receive answers STORE. It stores a body, sends STORED, and passes a copy on to the next target.
func (sv *Server) Receive(ctx context.Context, r *protocol.Request, up protocol.Upload) (protocol.Uploaded, error) {
	desc := up.Descriptor
	if err := sv.acceptable(up, r.BodyLength); err != nil {
		return protocol.Uploaded{}, err
	}
	buf, fresh, err := sv.write(ctx, r, up)
	defer buf.Release()
	switch {
	case errors.Is(err, state.ErrNoRoom):
		sv.store.full.Notify()
		return protocol.Uploaded{}, protocol.ErrNoRoom
	case err != nil:
		return protocol.Uploaded{}, err
	}
	// The buffer leaves the budget for receiving: peers that held it while waiting for each other could deadlock.
	if len(up.Onward) == 0 || !buf.MoveTo(sv.forwarding[len(up.Onward)]) {
		buf.Release()
	}
	defer r.Waiting()()
	done := protocol.Uploaded{Held: []protocol.Holding{sv.store.holding(up.Shard)}, Fresh: fresh}
	var reporting sync.WaitGroup
	reporting.Go(func() { err = sv.reportStored(ctx, desc, up.Shard) })
	if len(up.Onward) > 0 {
		held, faults := sv.forward(ctx, up, buf)
		done.Held, done.Faults = append(done.Held, held...), faults
	}
	reporting.Wait()
	return done, err
}

func (sv *Server) acceptable(up protocol.Upload, length int) error {
	desc := up.Descriptor
	switch {
	case !desc.Degree.Valid(), length != desc.BodyLength(), int(up.Shard) >= desc.Degree.Distinct():
		return protocol.ErrWrongBody
	case len(up.Onward) > 0 && (!desc.Degree.Replicated() || len(up.Onward) > min(int(desc.Degree.Parity), maxOnward)):
		return errors.New("the chunk is to go to more holders than its degree allows")
	case desc.Owner == sv.self.Member:
		return errors.New("an owner does not hold its own chunks")
	case sv.store.isLeaving(desc.ID()):
		return errors.New("it is giving the chunk up")
	}
	if err := desc.Verify(); err != nil {
		return err
	}
	if tombstone, err := sv.tombstones.Of(desc.ID(), desc.Owner); tombstone != nil {
		return errDeleted
	} else if err != nil {
		return err
	}
	if _, has, err := sv.chunks.Get(desc.ID()); err != nil || has || sv.chunks.Room() >= int64(length) {
		return err
	}
	return protocol.ErrNoRoom
}

// write stores the request's body, checked, and leaves it in buf. If it is held already, it is read from the disk, and
// the sender does not transmit it.
func (sv *Server) write(ctx context.Context, r *protocol.Request, up protocol.Upload) (buf *budget.Buffer, fresh bool, err error) {
	buf, done, err := sv.takeBuffer(ctx, r, sv.receiving, r.BodyLength)
	if err != nil {
		return nil, false, err
	}
	defer done()
	if _, shard, _, err := sv.chunks.Read(up.Descriptor.ID(), buf.Bytes); err == nil {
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
		sv.transfer.Received.Add(int64(len(body)))
		fresh, err = sv.chunks.Put(up.Descriptor, up.Shard, body, protocol.Standing{Perceived: 1})
	}
	return buf, fresh, err
}

// reportStored sends STORED, and fails only if the chunk turns out to be deleted. If the message is lost, the next
// announcement makes up for it.
func (sv *Server) reportStored(ctx context.Context, desc protocol.Descriptor, shard protocol.Shard) error {
	ctx, cancel := context.WithTimeout(ctx, sv.timing.Stall)
	defer cancel()
	verdict, err := overlay.SendOne(ctx, sv.router, protocol.Stored, protocol.Receipted{Descriptor: desc, Holding: sv.store.holding(shard)})
	if err != nil {
		sv.log.Debug("STORED did not reach the responsible peer", "chunk", desc.ID().Short(), "cause", err)
	}
	if verdict.Tombstone != nil && verdict.Tombstone.Buries(desc) {
		return errors.Join(errDeleted, sv.store.Delete(ctx, []protocol.Record{*verdict.Tombstone}))
	}
	return nil
}

// forward gives the copy to the first onward target that takes it, which does the same for the rest.
func (sv *Server) forward(ctx context.Context, up protocol.Upload, buf *budget.Buffer) (held []protocol.Holding, faults []string) {
	if buf.Bytes == nil {
		var err error
		if buf, err = sv.forwarding[len(up.Onward)].Take(ctx, up.Descriptor.BodyLength()); err == nil {
			_, _, _, err = sv.store.read(ctx, up.Descriptor.ID(), buf.Bytes)
		}
		if err != nil {
			buf.Release()
			return nil, []string{fmt.Sprintf("cannot pass the copy on: %v", err)}
		}
	}
	defer buf.Release()
	for i, next := range up.Onward {
		done, err := sv.transfer.Store(ctx, next, protocol.Upload{Descriptor: up.Descriptor, Onward: up.Onward[i+1:]}, buf.Bytes)
		if err == nil {
			return done.Held, append(faults, done.Faults...)
		}
		faults = append(faults, err.Error())
	}
	return nil, faults
}
