package holder_test

import (
	"bytes"
	"errors"
	"os"
	"slices"
	"testing"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/events"
	"github.com/ringvault/ringvault/peer/internal/test/partring"
	"github.com/ringvault/ringvault/protocol"
)

func TestRepairRebuildsAMissingShard(t *testing.T) {
	partring.Run(t, 4, func(t *testing.T, r *partring.Ring) {
		a, b, target, c := r.Members[1], r.Members[2], r.Members[3], newChunk(t, r, 0, twoPlusOne)
		held := c.store(t, a, b)
		held, err := a.Holder.Replicator.Repair(t.Context(), protocol.Identity{}, protocol.Order{Chunk: c.id, Held: held})
		if err != nil || len(held) != 3 || !slices.Contains(held, protocol.Holding{Holder: target.Self, Shard: 2}) {
			t.Fatalf("REPAIR gave %+v, %v; want the third shard on %s", held, err, target)
		}
		if got, err := c.fetch(t, target, 0, 0); err != nil || !bytes.Equal(got, c.bodies[2]) {
			t.Errorf("the rebuilt shard is wrong: %v", err)
		}
		if got := a.Holder.Replicator.RepairBytes.Load(); got != chunkLength/2 {
			t.Errorf("the repair has sent %d bytes, want one shard", got)
		}
	})
}

func TestRotIsNeverServed(t *testing.T) {
	partring.Run(t, 2, func(t *testing.T, r *partring.Ring) {
		m, c := r.Members[1], newChunk(t, r, 0, oneCopy)
		c.store(t, m)
		c.rot(t, m)
		if _, err := c.fetch(t, m, 0, 0); !errors.Is(err, protocol.ErrNotHeld) {
			t.Errorf("CHUNK gave %v, want ErrNotHeld", err)
		}
		wantHolders(t, r, c)
		wantRemoved(t, m, c, events.Damaged)
		if got := c.count(t).Perceived; got != 0 {
			t.Errorf("the responsible peer still counts %d copies", got)
		}
	})
}

func TestScrubFindsRotAndHasItReplaced(t *testing.T) {
	partring.Run(t, 3, func(t *testing.T, r *partring.Ring) {
		m, other := r.Members[1], r.Members[2]
		good, bad, last := newChunk(t, r, 0, twoCopies), newChunk(t, r, 1, twoCopies), newChunk(t, r, 2, oneCopy)
		good.store(t, m, other)
		bad.store(t, m, other)
		last.store(t, m)
		for _, each := range r.Members {
			r.Go(each.Directory.Run)
			r.Go(each.Holder.Announcer.Run)
		}
		r.Await("the responsible peer has heard all holders", func() bool { return bad.count(t).Sure })
		bad.rot(t, m)
		last.rot(t, m)
		got, err := m.Holder.Scrubber.All(t.Context(), func(client.Progress) {})
		if err != nil || got.Checked != 3 || got.Bad != 2 || got.Replaced != 1 || len(got.Missing) != 1 {
			t.Errorf("got %+v, %v; want 2 bad copies of 3, of which one is replaced", got, err)
		}
		if body, err := bad.fetch(t, m, 0, 0); err != nil || !bytes.Equal(body, bad.bodies[0]) {
			t.Errorf("the replacement is wrong: %v", err)
		}
		wantRemoved(t, m, bad, events.Damaged)
		wantRemoved(t, m, good)
	})
}

func TestAChunkFileThatIsGoneIsNoticedWithoutARead(t *testing.T) {
	partring.Run(t, 2, func(t *testing.T, r *partring.Ring) {
		m, c := r.Members[1], newChunk(t, r, 0, oneCopy)
		c.store(t, m)
		for _, path := range chunkFiles(t, m) {
			if err := os.Remove(path); err != nil {
				t.Skip("this system cannot remove an open file:", err)
			}
		}
		r.Go(m.Holder.Store.Run)
		r.Await("the responsible peer knows of the loss", func() bool { return c.count(t).Perceived == 0 })
		wantRemoved(t, m, c, events.Damaged)
	})
}
