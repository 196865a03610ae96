package holder_test

import (
	"context"
	"slices"
	"sync"
	"testing"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/events"
	"github.com/ringvault/ringvault/peer/internal/holder"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/peer/internal/test/partring"
	"github.com/ringvault/ringvault/protocol"
)

func reclaim(t *testing.T, m *partring.Member, capacity client.Size, force bool) holder.Reclaimed {
	t.Helper()
	m.Holder.Reclaimer.SetCapacity(capacity)
	result, err := m.Holder.Reclaimer.Reclaim(t.Context(), func([]holder.Body) bool { return force }, func(client.Progress) {})
	check(t, err)
	return result
}

// release sends RELEASE in the name of the chunk's responsible peer.
func release(t *testing.T, r *partring.Ring, m *partring.Member, c chunk, to *chord.Peer) error {
	_, err := rpc.Call(t.Context(), r.From(c.id)[0].Endpoint, protocol.Release, m.Self.Peer, protocol.Order{Chunk: c.id, To: to})
	return err
}

func TestReclaimHandsOverNoMoreThanItMust(t *testing.T) {
	partring.Run(t, 3, func(t *testing.T, r *partring.Ring) {
		m, target := r.Members[1], r.Members[2]
		var chunks []chunk
		for i := range uint32(5) {
			chunks = append(chunks, newChunk(t, r, i, oneCopy))
			chunks[i].store(t, m)
		}
		if got := reclaim(t, m, 2*chunkLength, false); got.HandedOver != 3 || got.Used != 2*chunkLength || len(got.Unplaced) > 0 {
			t.Errorf("got %+v, want 3 of 5 copies handed over", got)
		}
		for _, c := range chunks {
			if !slices.Contains(r.Holders(c.id), m) {
				wantHolders(t, r, c, target)
				wantRemoved(t, m, c, events.HandedOver)
			}
			if got := c.count(t).Perceived; got != 1 {
				t.Errorf("the responsible peer counts %d copies", got)
			}
		}
	})
}

func TestANeededCopyStaysUnlessForced(t *testing.T) {
	partring.Run(t, 3, func(t *testing.T, r *partring.Ring) {
		m, other, c := r.Members[1], r.Members[2], newChunk(t, r, 0, twoCopies)
		c.store(t, m, other)
		if got := reclaim(t, m, 0, false); got.Kept != 1 || got.HandedOver != 0 || len(got.Unplaced) != 1 || got.Unplaced[0].Owner != c.desc.Owner {
			t.Errorf("got %+v, want the copy kept, and its owner named", got)
		}
		wantHolders(t, r, c, m, other)

		if got := reclaim(t, m, 0, true); got.Dropped != 1 || got.Used != 0 {
			t.Errorf("with force got %+v, want the copy dropped", got)
		}
		wantHolders(t, r, c, other)
		wantRemoved(t, m, c, events.Forced)
	})
}

func TestReleaseIsOnlyAdvice(t *testing.T) {
	partring.Run(t, 4, func(t *testing.T, r *partring.Ring) {
		a, b, spare, c := r.Members[1], r.Members[2], r.Members[3], newChunk(t, r, 0, twoCopies)
		c.store(t, a, b)
		if release(t, r, a, c, nil) == nil {
			t.Error("a needed copy was released")
		}
		check(t, release(t, r, a, c, &spare.Self.Peer))
		wantHolders(t, r, c, b, spare)
		wantRemoved(t, a, c, events.HandedOver)

		c.store(t, a)
		if _, err := rpc.Call(t.Context(), r.From(c.id)[1].Endpoint, protocol.Release, b.Self.Peer, protocol.Order{Chunk: c.id}); err == nil {
			t.Error("the holder obeyed a peer that is not responsible for the chunk")
		}
		check(t, release(t, r, b, c, nil))
		wantHolders(t, r, c, a, spare)
		wantRemoved(t, b, c, events.Surplus)
	})
}

func TestAFullHolderDropsOnlyRealSurplus(t *testing.T) {
	partring.Run(t, 3, func(t *testing.T, r *partring.Ring) {
		m, other := r.Members[1], r.Members[2]
		// The holder goes through its copies in the order of their IDs, so the needed one is done first.
		needed, surplus := newChunk(t, r, 0, oneCopy), newChunk(t, r, 1, oneCopy)
		if needed.id.Compare(surplus.id) > 0 {
			needed, surplus = surplus, needed
		}
		needed.plant(t, m, protocol.Standing{Perceived: 2, Surplus: true})
		surplus.plant(t, m, protocol.Standing{Perceived: 2, Surplus: true})
		m.Holder.Reclaimer.SetCapacity(2 * chunkLength)
		r.Go(m.Holder.Reclaimer.Run)
		surplus.store(t, other)
		ask := protocol.Placement{Owner: needed.desc.Owner, Degree: oneCopy, Size: chunkLength}
		r.Await("the holder offers to take another chunk", func() bool {
			p, err := m.Holder.Server.Offer(t.Context(), protocol.Identity{}, protocol.Walk[protocol.Placement]{Message: ask})
			check(t, err)
			return slices.Contains(p.Offers, m.Self) && len(m.Removed(surplus.id)) > 0
		})
		wantHolders(t, r, needed, m)
		wantHolders(t, r, surplus, other)
		wantRemoved(t, m, surplus, events.Surplus)
	})
}

func TestACopyThatCannotBeProvedDoesNotCount(t *testing.T) {
	wrongProof := func(m *partring.Member) {
		rpc.Handle(m.Endpoint, protocol.Have, func(context.Context, protocol.Identity, protocol.Question) (protocol.Answers, error) {
			return protocol.Answers{Answers: []protocol.Answer{{Held: true, Proof: new([32]byte)}}}, nil
		})
	}
	partring.Run(t, 3, func(t *testing.T, r *partring.Ring) {
		a, b, c := r.Members[1], r.Members[2], newChunk(t, r, 0, oneCopy)
		c.store(t, a, b)
		if release(t, r, a, c, nil) == nil {
			t.Error("the copy was released")
		}
		wantHolders(t, r, c, a, b)
	}, wrongProof)
}

func TestALeavingCopyCountsForNobody(t *testing.T) {
	// Neither holder gets its answer until both have asked and been answered, so both copies are leaving throughout.
	var asked, answered sync.WaitGroup
	inStep := func(m *partring.Member) {
		rpc.Handle(m.Endpoint, protocol.Have, func(ctx context.Context, from protocol.Identity, q protocol.Question) (protocol.Answers, error) {
			asked.Done()
			asked.Wait()
			defer answered.Wait()
			defer answered.Done()
			return m.Holder.Server.Have(ctx, from, q)
		})
	}
	partring.Run(t, 3, func(t *testing.T, r *partring.Ring) {
		a, b, c := r.Members[1], r.Members[2], newChunk(t, r, 0, oneCopy)
		c.store(t, a, b)
		asked.Add(2)
		answered.Add(2)
		var both sync.WaitGroup
		for _, m := range []*partring.Member{a, b} {
			both.Go(func() {
				if release(t, r, m, c, nil) == nil {
					t.Errorf("%s has relied on a copy that was leaving", m)
				}
			})
		}
		both.Wait()
		wantHolders(t, r, c, a, b)
	}, inStep)
}
