package holder_test

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/internal/test/rig"
	"github.com/ringvault/ringvault/peer/internal/events"
	"github.com/ringvault/ringvault/peer/internal/test/partring"
	"github.com/ringvault/ringvault/protocol"
)

func TestAStoredBodyIsCountedAndServed(t *testing.T) {
	partring.Run(t, 2, func(t *testing.T, r *partring.Ring) {
		m, c := r.Members[1], newChunk(t, r, 0, oneCopy)
		for _, fresh := range []bool{true, false} {
			done, err := c.send(t, m, protocol.Upload{Descriptor: c.desc}, c.bodies[0])
			if err != nil || done.Fresh != fresh || !slices.Equal(done.Held, []protocol.Holding{{Holder: m.Self}}) {
				t.Fatalf("STORE gave %+v, %v; want the holder alone, and fresh %v", done, err, fresh)
			}
		}
		if got := m.Transfer.Received.Load(); got != chunkLength {
			t.Errorf("the holder has received %d bytes, want the body once", got)
		}
		if got := c.count(t).Perceived; got != 1 {
			t.Errorf("the responsible peer counts %d copies", got)
		}
		if got, err := c.fetch(t, m, 0, 0); err != nil || !bytes.Equal(got, c.bodies[0]) {
			t.Errorf("the whole body is wrong: %v", err)
		}
		if got, err := c.fetch(t, m, 100, 50); err != nil || !bytes.Equal(got, c.bodies[0][100:150]) {
			t.Errorf("the range is wrong: %v", err)
		}
		if _, err := c.fetch(t, m, chunkLength-1, 2); err == nil {
			t.Error("a range past the end was served")
		}
	})
}

func TestOnlyARightBodyIsAcknowledged(t *testing.T) {
	partring.Run(t, 2, func(t *testing.T, r *partring.Ring) {
		owner, m := r.Members[0], r.Members[1]
		c, deleted, sharded := newChunk(t, r, 0, oneCopy), newChunk(t, r, 1, oneCopy), newChunk(t, r, 2, twoPlusOne)
		// The tombstone is on the holder alone, so that no responsible peer can make up for it.
		for number := uint32(3); r.From(deleted.id)[0] == m; number++ {
			deleted = newChunk(t, r, number, oneCopy)
		}
		_, err := m.DB.Records().Merge(owner.Tombstone(deleted.id))
		check(t, err)
		altered := c.desc
		altered.Number++
		own := protocol.NewDescriptor(m.Keys.Signing(), protocol.FileID{}, 0, oneCopy, chunkLength, c.bodies)
		for _, bad := range []struct {
			name string
			up   protocol.Upload
			body []byte
			want string
		}{
			{"other bytes", protocol.Upload{Descriptor: c.desc}, rig.Random(99, chunkLength), "does not match"},
			{"a short body", protocol.Upload{Descriptor: c.desc}, c.bodies[0][1:], "does not match"},
			{"another shard's bytes", protocol.Upload{Descriptor: sharded.desc, Shard: 1}, sharded.bodies[0], "does not match"},
			{"a shard beyond the degree", protocol.Upload{Descriptor: sharded.desc, Shard: 3}, sharded.bodies[0], "does not match"},
			{"an altered descriptor", protocol.Upload{Descriptor: altered}, c.bodies[0], "signature"},
			{"the holder's own chunk", protocol.Upload{Descriptor: own}, c.bodies[0], "its own chunks"},
			{"a deleted chunk", protocol.Upload{Descriptor: deleted.desc}, deleted.bodies[0], "deleted"},
			{"too many targets", protocol.Upload{Descriptor: c.desc, Onward: []chord.Peer{owner.Self.Peer}}, c.bodies[0], "more holders"},
		} {
			if _, err := c.send(t, m, bad.up, bad.body); err == nil || !strings.Contains(err.Error(), bad.want) {
				t.Errorf("%s: got %v, want an error with %q", bad.name, err, bad.want)
			}
		}
		m.Holder.Reclaimer.SetCapacity(chunkLength - 1)
		if _, err := c.send(t, m, protocol.Upload{Descriptor: c.desc}, c.bodies[0]); !errors.Is(err, protocol.ErrNoRoom) {
			t.Errorf("a body over the capacity: got %v", err)
		}
		if n := m.DB.Chunks().Count(); n != 0 {
			t.Errorf("the holder has kept %d refused bodies", n)
		}
		m.Holder.Reclaimer.SetCapacity(chunkLength)
		c.store(t, m)
	})
}

func TestACopyIsPassedOnPastATargetThatDeclines(t *testing.T) {
	partring.Run(t, 4, func(t *testing.T, r *partring.Ring) {
		first, full, last, c := r.Members[1], r.Members[2], r.Members[3], newChunk(t, r, 0, threeCopies)
		full.Holder.Reclaimer.SetCapacity(0)
		done, err := c.send(t, first, protocol.Upload{Descriptor: c.desc, Onward: []chord.Peer{full.Self.Peer, last.Self.Peer}}, c.bodies[0])
		if err != nil || !slices.Equal(done.Held, []protocol.Holding{{Holder: first.Self}, {Holder: last.Self}}) || len(done.Faults) != 1 {
			t.Errorf("STORE gave %+v, %v; want two holders and one fault", done, err)
		}
		wantHolders(t, r, c, first, last)
	})
}

func TestOnlyTheOwnersTombstoneDeletes(t *testing.T) {
	partring.Run(t, 2, func(t *testing.T, r *partring.Ring) {
		owner, m := r.Members[0], r.Members[1]
		c, other := newChunk(t, r, 0, oneCopy), newChunk(t, r, 1, oneCopy)
		c.store(t, m)
		other.store(t, m)
		forged := m.Tombstone(c.id)
		forged.Author = owner.Self.Member
		check(t, m.Holder.Store.Delete(t.Context(), []protocol.Record{m.Tombstone(c.id), forged}))
		pair := protocol.Record{Kind: protocol.KindPair, Name: c.id[:]}.Signed(owner.Keys.Signing())
		if m.Holder.Store.Delete(t.Context(), []protocol.Record{pair}) == nil {
			t.Error("a pair was taken for a tombstone")
		}
		wantHolders(t, r, c, m)

		check(t, m.Holder.Store.Delete(t.Context(), []protocol.Record{owner.Tombstone(c.id)}))
		wantHolders(t, r, c)
		wantRemoved(t, m, c, events.Deleted)
		wantHolders(t, r, other, m)
	})
}

func TestAHolderLearnsOfADeletionFromTheResponsiblePeer(t *testing.T) {
	partring.Run(t, 3, func(t *testing.T, r *partring.Ring) {
		c := newChunk(t, r, 0, oneCopy)
		responsible, m := r.From(c.id)[0], r.Members[1]
		if m == responsible {
			m = r.Members[2]
		}
		_, err := responsible.DB.Records().Merge(c.owner.Tombstone(c.id))
		check(t, err)
		if _, err := c.send(t, m, protocol.Upload{Descriptor: c.desc}, c.bodies[0]); err == nil {
			t.Error("a deleted chunk was acknowledged")
		}
		wantHolders(t, r, c)

		// A holder that was off during the deletion learns of it when it announces.
		c.plant(t, m, protocol.Standing{})
		r.Go(m.Holder.Announcer.Run)
		r.Await("the copy is deleted", func() bool { return len(m.Removed(c.id)) == 2 })
		wantHolders(t, r, c)
		wantRemoved(t, m, c, events.Deleted, events.Deleted)
	})
}
