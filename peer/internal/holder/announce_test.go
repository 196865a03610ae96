package holder_test

import (
	"slices"
	"testing"

	"github.com/ringvault/ringvault/peer/internal/test/partring"
	"github.com/ringvault/ringvault/protocol"
)

func TestAnnouncementsBringResponsiblePeersUpToDate(t *testing.T) {
	partring.Run(t, 3, func(t *testing.T, r *partring.Ring) {
		a, b := r.Members[1], r.Members[2]
		var chunks []chunk
		for i := range uint32(8) {
			chunks = append(chunks, newChunk(t, r, i, twoCopies))
			chunks[i].plant(t, a, protocol.Standing{})
			chunks[i].plant(t, b, protocol.Standing{})
		}
		for _, m := range r.Members {
			r.Go(m.Directory.Run)
			r.Go(m.Holder.Announcer.Run)
		}
		agreed := func(c chunk, copies uint8) bool {
			held, _, err := a.DB.Chunks().Get(c.id)
			check(t, err)
			return c.count(t).Perceived == copies && held.Standing.Perceived == copies
		}
		r.Await("holders and responsible peers count two copies of each chunk", func() bool {
			return !slices.ContainsFunc(chunks, func(c chunk) bool { return !agreed(c, 2) })
		})

		// The copy goes without a REMOVED, and no repair can bring it back.
		b.Holder.Reclaimer.SetCapacity(0)
		check(t, b.DB.Chunks().Drop(chunks[0].id))
		r.Await("the other holder knows that its copy is the last", func() bool { return agreed(chunks[0], 1) })
	})
}

func TestTheSuccessorsListFollowsChanges(t *testing.T) {
	partring.Run(t, 3, func(t *testing.T, r *partring.Ring) {
		ring := r.From(r.Members[0].Self.Peer.ID)
		m, next, afterNext := ring[0], ring[1], ring[2]
		a, b, c := newChunk(t, r, 0, oneCopy), newChunk(t, r, 1, oneCopy), newChunk(t, r, 2, oneCopy)
		want := func(successor *partring.Member, chunks ...chunk) {
			t.Helper()
			slices.SortFunc(chunks, func(a, b chunk) int { return a.id.Compare(b.id) })
			m.Holder.Successor.Refresh(t.Context())
			peer, items := m.Holder.Successor.List()
			if peer != successor.Self.Peer || !slices.EqualFunc(items, chunks, func(item protocol.Item, c chunk) bool { return item.Chunk == c.id && item.Number == c.desc.Number }) {
				t.Fatalf("the list is of %v and has %v, want the %d chunks of %s", peer, items, len(chunks), successor)
			}
		}
		want(next)
		a.store(t, next)
		b.store(t, next)
		want(next, a, b)
		check(t, next.DB.Chunks().Drop(a.id))
		want(next, b)
		c.store(t, afterNext)
		r.Unplug(next)
		want(afterNext, c)
	})
}
