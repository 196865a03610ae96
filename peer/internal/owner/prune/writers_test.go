package prune_test

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/internal/test/rig"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue"
	"github.com/ringvault/ringvault/peer/internal/owner/prune"
	"github.com/ringvault/ringvault/peer/internal/owner/repository"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/peer/internal/test/partring"
	"github.com/ringvault/ringvault/protocol"
)

// clone gives a second writer, which knows what the ring has now.
func (o owner) clone() owner { return newOwner(o.t, o.ring, o.ring.NewDB()) }

// enter commits a backup with its snapshot.
func (o owner) enter(b backup) (catalogue.Receipt, error) {
	s := o.Catalogue.Begin("/path")
	s.Root, s.Degree = b.Root, b.Degree
	return o.Catalogue.Commit(o.t.Context(), catalogue.Commit{Parity: b.Degree.Parity, Needed: b.chunks, Snapshot: &s})
}

func TestDropSparesTheSnapshotThatItFinds(t *testing.T) {
	run(t, func(t *testing.T, o owner) {
		ended := o.backUp(twoCopies, 1)
		clone := o.clone()
		r := o.begin()
		defer r.Close()
		marker := o.mark()
		late := clone.upload(twoCopies, 1, 2)
		_, err := clone.enter(late)
		check(t, err)

		if _, err := r.Unused(t.Context(), marker); err != nil || !r.Spared || r.Deleted != 1 {
			t.Errorf("got %+v, %v; want the old tree deleted and its content spared", r, err)
		}
		clone.wantRestorable(late)
		if again := o.upload(twoCopies, 1); again.data().ID == ended.data().ID {
			t.Error("a backup has reused a dropped chunk")
		}
	})
}

func TestBackupFindsADropThatArrivesJustBeforeItsEntry(t *testing.T) {
	var arriving atomic.Pointer[[]protocol.Record]
	partring.Run(t, 2, func(t *testing.T, r *partring.Ring) {
		o := newOwner(t, r, r.NewDB())
		ended := o.backUp(oneCopy, 1)
		clone := o.clone()
		late := clone.upload(oneCopy, 1, 2)

		// The drop is taken off both replicas again, and reaches the witness together with the backup's entry.
		witness := r.Members[1].DB.Records()
		before, err := rig.CatalogueRecords(witness)
		check(t, err)
		_, err = o.Catalogue.Drop(t.Context(), 0, []chord.ID{ended.data().ID})
		check(t, err)
		drop, err := rig.CatalogueRecords(witness)
		check(t, err)
		drop = slices.DeleteFunc(drop, func(rec protocol.Record) bool {
			return slices.ContainsFunc(before, func(old protocol.Record) bool { return old.Slot() == rec.Slot() })
		})
		for _, m := range r.Members {
			check(t, m.DB.Records().Remove(protocol.Stamp{Slot: drop[0].Slot(), Sum: drop[0].Sum()}))
		}
		arriving.Store(&drop)

		if receipt, err := clone.enter(late); !errors.Is(err, catalogue.ErrChunksLost) || !receipt.Entered {
			t.Errorf("the backup gives %+v, %v", receipt, err)
		}
	}, func(m *partring.Member) {
		rpc.HandleSlow(m.Endpoint, protocol.Replicate, func(ctx context.Context, from protocol.Identity, recs []protocol.Record) (protocol.None, error) {
			if drop := arriving.Load(); drop != nil {
				recs = append(recs, *drop...)
			}
			return m.Replica.Replicate(ctx, from, recs)
		})
	})
}

func TestNoPruneBeginsWithAGap(t *testing.T) {
	partring.Run(t, 2, func(t *testing.T, r *partring.Ring) {
		o := newOwner(t, r, r.NewDB())
		o.backUp(oneCopy, 1)
		before, err := rig.CatalogueRecords(r.Members[1].DB.Records())
		check(t, err)
		o.backUp(oneCopy, 2)
		for _, rec := range before {
			for _, m := range r.Members {
				check(t, m.DB.Records().Remove(protocol.Stamp{Slot: rec.Slot(), Sum: rec.Sum()}))
			}
		}
		if _, err := o.clone().Begin(); err == nil {
			t.Error("it has begun")
		}
	})
}

func TestTwoPrunesDoNotEachRelyOnTheOthersDuplicate(t *testing.T) {
	run(t, func(t *testing.T, o owner) {
		clone := o.clone()
		first, second := o.upload(twoCopies, 1), clone.upload(twoCopies, 1)
		_, err := o.enter(first)
		check(t, err)
		_, err = clone.enter(second)
		check(t, errors.Join(err, o.Catalogue.PrepareDrop(t.Context()), o.Repository.Load(t.Context())))
		check(t, o.Repository.AskHolders(t.Context(), o.Index.All(), nil))

		// This writer prefers the duplicates that it has learnt last, and the clone is about to free those.
		r := o.begin()
		marker := o.mark(first)
		_, err = clone.Catalogue.Drop(t.Context(), 0, repository.IDs(second.chunks))
		check(t, err)
		if _, err := r.Unused(t.Context(), marker); !errors.Is(err, prune.ErrRival) {
			t.Errorf("the prune gives %v", err)
		}
		r.Close()

		// Both duplicates are dropped now, so neither may go unless the pieces are repacked. The clone then frees its own.
		_, err = o.prune(first)
		check(t, err)
		for _, c := range second.chunks {
			_, err := o.Records.Put(t.Context(), o.ring.Members[0].Tombstone(c.ID))
			check(t, err)
		}
		o.wantRestorable(first)
	})
}
