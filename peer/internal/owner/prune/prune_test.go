package prune_test

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/ringvault/ringvault/internal/snapshot"
	"github.com/ringvault/ringvault/internal/test/rig"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"
	"github.com/ringvault/ringvault/peer/internal/owner/prune"
	"github.com/ringvault/ringvault/peer/internal/owner/repository"
	"github.com/ringvault/ringvault/peer/internal/test/partring"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

const fileSize = 10_000

var (
	check = partring.Check

	oneCopy   = protocol.Degree{Data: 1}
	twoCopies = protocol.Degree{Data: 1, Parity: 1}
)

// owner is the first member of a ring of three.
type owner struct {
	prune.Pruner
	t    *testing.T
	ring *partring.Ring
}

func run(t *testing.T, test func(*testing.T, owner)) {
	partring.Run(t, 3, func(t *testing.T, r *partring.Ring) {
		test(t, newOwner(t, r, r.Members[0].DB))
	})
}

func newOwner(t *testing.T, r *partring.Ring, db *state.DB) owner {
	m := r.Members[0]
	c, repo := r.OwnerOn(db)
	check(t, c.PrepareBackup(t.Context()))
	check(t, repo.Load(t.Context()))
	check(t, repo.AskHolders(t.Context(), db.Index().All(), nil))
	return owner{prune.Pruner{Repository: repo, Index: db.Index(), Catalogue: c, Records: m.Records, Key: m.Keys.Signing()}, t, r}
}

// backup is a snapshot of a directory of files, each of which is one piece that depends on the file's number alone.
type backup struct {
	graph.Snapshot
	files  []uint64
	chunks []state.OwnChunk
}

// upload sends the chunks of a backup, and leaves them out of the catalogue.
func (o owner) upload(degree protocol.Degree, files ...uint64) backup {
	t, ctx := o.t, o.t.Context()
	t.Helper()
	packer := o.Repository.NewPacker(ctx, protocol.FileID{}, degree)
	defer packer.Close()
	tree := snapshot.NewBuilder(packer)
	check(t, tree.Add(ctx, "", snapshot.Entry{Type: snapshot.Dir}))
	for _, file := range files {
		id, err := packer.Put(ctx, snapshot.Data, rig.Random(file, fileSize))
		check(t, err)
		check(t, tree.Add(ctx, fmt.Sprint(file), snapshot.Entry{Type: snapshot.File, Size: fileSize, Content: []snapshot.Extent{{Kind: snapshot.Bytes, Length: fileSize, ID: id}}}))
	}
	root, err := tree.Finish(ctx)
	check(t, err)
	chunks, err := packer.Flush()
	check(t, err)
	return backup{graph.Snapshot{Root: root, Degree: degree}, files, chunks}
}

func (o owner) backUp(degree protocol.Degree, files ...uint64) backup {
	o.t.Helper()
	b := o.upload(degree, files...)
	_, err := o.Catalogue.Commit(o.t.Context(), catalogue.Commit{Parity: degree.Parity, Needed: b.chunks})
	check(o.t, err)
	return b
}

// data gives the one chunk that has the content of the backup's files.
func (b backup) data() state.OwnChunk {
	return b.chunks[slices.IndexFunc(b.chunks, func(c state.OwnChunk) bool { return !c.Tree })]
}

func (o owner) mark(keep ...backup) *prune.Marker {
	o.t.Helper()
	m := o.NewMarker()
	for _, b := range keep {
		_, err := m.Add(o.t.Context(), protocol.FileID{}, []graph.Snapshot{b.Snapshot})
		check(o.t, err)
	}
	return m
}

func (o owner) begin() *prune.Run {
	o.t.Helper()
	r, err := o.Begin()
	check(o.t, err)
	return r
}

// prune frees all that the backups to keep do not need.
func (o owner) prune(keep ...backup) (*prune.Run, error) {
	o.t.Helper()
	r := o.begin()
	defer r.Close()
	_, err := r.Unused(o.t.Context(), o.mark(keep...))
	return r, err
}

func (o owner) wantRestorable(b backup) {
	o.t.Helper()
	tree := snapshot.Tree{Source: o.Repository.Pieces().NewSource(), Root: b.Root}
	for _, file := range b.files {
		var got bytes.Buffer
		if err := tree.WriteFile(o.t.Context(), fmt.Sprint(file), &got, nil); err != nil || !bytes.Equal(got.Bytes(), rig.Random(file, fileSize)) {
			o.t.Errorf("file %d cannot be restored: %v", file, err)
		}
	}
}

func (o owner) wantGone(chunks ...state.OwnChunk) {
	o.t.Helper()
	for _, c := range chunks {
		if _, indexed := o.Index.ByID(c.ID); indexed || len(o.ring.Holders(c.ID)) > 0 {
			o.t.Errorf("chunk %d is not gone: indexed is %v, and %v hold it", c.Serial, indexed, o.ring.Holders(c.ID))
		}
	}
}

func (o owner) wantKept(chunks ...state.OwnChunk) {
	o.t.Helper()
	for _, c := range chunks {
		if _, indexed := o.Index.ByID(c.ID); !indexed || len(o.ring.Holders(c.ID)) == 0 {
			o.t.Errorf("chunk %d was not kept", c.Serial)
		}
	}
}

func (o owner) used() int64 { return o.ring.Members[1].DB.Chunks().Used() }

func TestOnlyWhatNoSnapshotNeedsIsDeleted(t *testing.T) {
	run(t, func(t *testing.T, o owner) {
		first, ended := o.backUp(twoCopies, 1, 2), o.backUp(twoCopies, 3)
		kept := o.backUp(twoCopies, 1, 2, 4)
		needs, err := o.NewMarker().Add(t.Context(), protocol.FileID{}, []graph.Snapshot{kept.Snapshot})
		if want := repository.Serials(kept.chunks); err != nil || !slices.Equal(needs, want) {
			t.Errorf("the marker gave the chunks %v and %v, want %v", needs, err, want)
		}
		before := o.used()
		r, err := o.prune(kept)
		// The first backup's tree goes too, but not its content.
		if err != nil || r.Deleted != 3 || r.Freed != before-o.used() {
			t.Errorf("%d chunks and %d bytes were freed (%v), want 3 and %d", r.Deleted, r.Freed, err, before-o.used())
		}
		o.wantGone(ended.chunks...)
		o.wantKept(first.data())
		o.wantRestorable(kept)
	})
}

func TestRepackingFreesWasteAndKeepsEveryNeededPiece(t *testing.T) {
	run(t, func(t *testing.T, o owner) {
		old := o.backUp(twoCopies, 1, 2, 3, 4, 5, 6, 7, 8)
		kept := o.backUp(twoCopies, 2, 7)
		before := o.used()
		r, err := o.prune(kept)
		if err != nil || r.Freed != before-o.used() || r.Freed < 5*fileSize {
			t.Errorf("%d bytes were freed (%v), and a holder has %d fewer; want about 6 files", r.Freed, err, before-o.used())
		}
		o.wantGone(old.chunks...)
		o.wantRestorable(kept)
		if r, err := o.prune(kept); err != nil || r.Deleted > 0 {
			t.Errorf("a second prune has deleted %d chunks: %v", r.Deleted, err)
		}
	})
}

func TestAnOldChunkStaysUntilTheRepackedOneIsAtItsDegree(t *testing.T) {
	run(t, func(t *testing.T, o owner) {
		old := o.backUp(twoCopies, 1, 2, 3, 4)
		kept := o.backUp(twoCopies, 2)
		o.ring.Members[2].Holder.Reclaimer.SetCapacity(0)
		if _, err := o.prune(kept); err == nil {
			t.Error("the repacking succeeded with room for one of two copies")
		}
		o.wantKept(old.data())
		o.wantRestorable(kept)
	})
}

func TestADuplicateStaysUntilTheBetterChunkIsWhole(t *testing.T) {
	run(t, func(t *testing.T, o owner) {
		weak, strong := o.backUp(oneCopy, 1), o.backUp(twoCopies, 1)
		holder := o.ring.Members[1].DB.Chunks()
		desc, shard, body, err := holder.Read(strong.data().ID, nil)
		check(t, errors.Join(err, holder.Drop(desc.ID())))
		_, err = o.prune(strong)
		check(t, err)
		o.wantKept(weak.data())

		_, err = holder.Put(desc, shard, body, protocol.Standing{})
		check(t, err)
		_, err = o.prune(strong)
		check(t, err)
		o.wantGone(weak.chunks...)
		o.wantRestorable(strong)
	})
}

func TestWhatABackupReusesAfterTheMarkingIsSpared(t *testing.T) {
	run(t, func(t *testing.T, o owner) {
		ended := o.backUp(twoCopies, 1)
		r := o.begin()
		defer r.Close()
		marker := o.mark()
		late := o.backUp(twoCopies, 1, 2)
		if _, err := r.Unused(t.Context(), marker); err != nil || !r.Spared || r.Deleted != 1 {
			t.Errorf("got %+v, %v; want the old tree deleted and its content spared", r, err)
		}
		o.wantKept(ended.data())
		o.wantRestorable(late)
	})
}

func TestAChunkWhoseTableIsUnreadStaysOnlyIfASnapshotMayNeedIt(t *testing.T) {
	run(t, func(t *testing.T, o owner) {
		kept, unread := o.backUp(oneCopy, 1), o.backUp(twoCopies, 1).data()
		unread.Stage = state.Catalogued
		check(t, errors.Join(o.Index.Remove(unread.Serial), o.Index.AddAll([]state.OwnChunk{unread})))
		holder := o.ring.Holders(kept.data().ID)[0].DB.Chunks()
		desc, shard, body, err := holder.Read(kept.data().ID, nil)
		check(t, errors.Join(err, holder.Drop(desc.ID())))
		if r, err := o.prune(kept); err != nil || r.Unread != 1 {
			t.Errorf("got %+v, %v; want one unread chunk", r, err)
		}
		o.wantKept(unread)

		_, err = holder.Put(desc, shard, body, protocol.Standing{})
		check(t, err)
		if r, err := o.prune(kept); err != nil || r.Unread != 0 {
			t.Errorf("with every piece found elsewhere, got %+v, %v", r, err)
		}
		o.wantGone(unread)
		o.wantRestorable(kept)
	})
}

func TestMarkingFailsIfASnapshotCannotBeRead(t *testing.T) {
	run(t, func(t *testing.T, o owner) {
		noTree, noContent := o.backUp(oneCopy, 1), o.backUp(oneCopy, 2)
		for _, c := range noTree.chunks {
			check(t, o.ring.Holders(c.ID)[0].DB.Chunks().Drop(c.ID))
		}
		check(t, o.Index.Remove(noContent.data().Serial))
		for _, b := range []backup{noTree, noContent} {
			if _, err := o.NewMarker().Add(t.Context(), protocol.FileID{}, []graph.Snapshot{b.Snapshot}); err == nil {
				t.Errorf("the snapshot of file %d was marked without an error", b.files[0])
			}
		}
	})
}

func TestAbandonedBackupsGoButForThoseThatMayResume(t *testing.T) {
	run(t, func(t *testing.T, o owner) {
		finished, abandoned, resumable := o.backUp(twoCopies, 1), o.upload(twoCopies, 2), o.upload(twoCopies, 3)
		r := o.begin()
		defer r.Close()
		check(t, r.Abandoned(t.Context(), resumable.chunks[0].Serial))
		o.wantGone(abandoned.chunks...)
		o.wantKept(slices.Concat(finished.chunks, resumable.chunks)...)
	})
}

func TestNoTombstoneIsWrittenBeforeTheCatalogueHasTheDrop(t *testing.T) {
	run(t, func(t *testing.T, o owner) {
		ended := o.backUp(twoCopies, 1)
		// Members that are leaving take no entry of the catalogue.
		for _, m := range o.ring.Members[1:] {
			check(t, m.Replica.HandOver(t.Context()))
		}
		if _, err := o.prune(); err == nil {
			t.Error("the prune succeeded")
		}
		if holders := o.ring.Holders(ended.data().ID); len(holders) != 2 {
			t.Errorf("the chunk is left on %v", holders)
		}

		// The next prune finishes the deletion.
		for _, m := range o.ring.Members[1:] {
			m.Replica.Stay()
		}
		_, err := o.prune()
		check(t, err)
		o.wantGone(ended.chunks...)
	})
}
