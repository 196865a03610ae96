package catalogue_test

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"reflect"
	"strings"
	"testing"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/internal/test/rig"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue"
	"github.com/ringvault/ringvault/peer/internal/ring/records"
	"github.com/ringvault/ringvault/peer/internal/test/partring"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

var check = partring.Check

// commit enters a snapshot of the path with one new chunk, which no holder has.
func commit(t *testing.T, c *catalogue.Catalogue, db *state.DB, path string) state.OwnChunk {
	t.Helper()
	s := c.Begin(path)
	chunk := state.OwnChunk{ID: sha256.Sum256(s.ID[:]), Degree: protocol.Degree{Data: 1}, Length: 4096}
	var err error
	chunk.Serial, err = db.Index().Add(chunk, nil)
	check(t, errors.Join(err, c.PrepareBackup(t.Context())))
	receipt, err := c.Commit(t.Context(), catalogue.Commit{Needed: []state.OwnChunk{chunk}, Snapshot: &s})
	if err != nil || receipt.Unconfirmed != nil {
		t.Fatalf("the commit gives %+v, %v", receipt, err)
	}
	return chunk
}

const snapshots = 40

// withLongPaths gives a catalogue that is due for a checkpoint of three parts.
func withLongPaths(t *testing.T, r *partring.Ring) (*catalogue.Catalogue, *state.DB) {
	db := r.NewDB()
	c, _ := r.OwnerOn(db)
	for i := range snapshots {
		commit(t, c, db, fmt.Sprintf("/%4000d", i))
	}
	return c, db
}

func lastEntry(t *testing.T, db *state.DB) (last []byte) {
	check(t, db.Shelf("entries").Each(func(key, _ []byte) error {
		last = key
		return nil
	}))
	return last
}

func TestDamagedLocalEntryIsReadBack(t *testing.T) {
	partring.Run(t, 3, func(t *testing.T, r *partring.Ring) {
		db := r.NewDB()
		c, _ := r.OwnerOn(db)
		commit(t, c, db, "/a")
		check(t, db.Shelf("entries").Put(lastEntry(t, db), []byte("damaged")))
		c, _ = r.OwnerOn(db)
		before := len(c.Snapshots())
		if _, err := c.Refresh(t.Context()); err != nil || before != 0 || len(c.Snapshots()) != 1 {
			t.Errorf("it has %d snapshots, and then %d: %v", before, len(c.Snapshots()), err)
		}
	})
}

func TestOpenFinishesAnInterruptedChangeOfTheIndex(t *testing.T) {
	partring.Run(t, 2, func(t *testing.T, r *partring.Ring) {
		db := r.NewDB()
		c, _ := r.OwnerOn(db)
		listed, freed := commit(t, c, db, "/a"), commit(t, c, db, "/b")
		check(t, c.Free(t.Context(), []chord.ID{freed.ID}))
		_, err := db.Index().Add(freed, nil)
		check(t, errors.Join(err, db.Index().Update([]state.Serial{listed.Serial}, func(_ int, c *state.OwnChunk) { c.Stage = state.Journalled })))
		r.OwnerOn(db)
		if all := db.Index().All(); len(all) != 1 || all[0].ID != listed.ID || all[0].Stage != state.Catalogued {
			t.Errorf("the index has %+v", all)
		}
	})
}

func TestStartDoesNotIndexFreedChunksAgain(t *testing.T) {
	partring.Run(t, 2, func(t *testing.T, r *partring.Ring) {
		db := r.NewDB()
		c, _ := r.OwnerOn(db)
		freed := commit(t, c, db, "/a")
		check(t, c.Free(t.Context(), []chord.ID{freed.ID}))
		c, _ = r.OwnerOn(db)
		if next := commit(t, c, db, "/b"); next.Serial != freed.Serial+1 {
			t.Errorf("the serial after %d is %d", freed.Serial, next.Serial)
		}
	})
}

func TestRecordsThatOthersPutAtTheKeyAreIgnored(t *testing.T) {
	partring.Run(t, 2, func(t *testing.T, r *partring.Ring) {
		owner, other := r.Members[0], r.Members[1]
		key := records.CatalogueKey(owner.Self.Member)
		_, err := other.DB.Records().Merge(protocol.Record{Kind: protocol.KindTombstone, Copies: 1, Name: key[:]}.Signed(other.Keys.Signing()))
		check(t, err)
		c, _ := r.Owner()
		commit(t, c, owner.DB, "/a")
	})
}

func TestWitnessThatStoresNothingIsReadButDoesNotCount(t *testing.T) {
	partring.Run(t, 3, func(t *testing.T, r *partring.Ring) {
		c, _ := r.Owner()
		chunk := commit(t, c, r.Members[0].DB, "/a")
		check(t, r.Members[2].Replica.HandOver(t.Context()))
		_, err := c.Drop(t.Context(), 0, []chord.ID{chunk.ID})
		if short, ok := errors.AsType[*catalogue.ShortError](err); !ok || !strings.Contains(short.Error(), `"peer3" did not store it`) {
			t.Errorf("the drop gives %v", err)
		}
		if reading, err := c.Refresh(t.Context()); err != nil || len(reading.Unheard) > 0 {
			t.Errorf("reading gives %+v, %v", reading, err)
		}
	})
}

func TestEntriesThatOutliveALostPartOfTheirCheckpointAreKept(t *testing.T) {
	partring.Run(t, 3, func(t *testing.T, r *partring.Ring) {
		c, db := withLongPaths(t, r)
		covered, err := rig.CatalogueRecords(r.Members[1].DB.Records())
		check(t, errors.Join(err, c.Maintain(t.Context())))
		var part protocol.Record
		check(t, db.Shelf("entries").Each(func(_, value []byte) error {
			if part.Name != nil {
				return nil
			}
			return part.UnmarshalBinary(value)
		}))
		for _, m := range r.Members {
			check(t, m.DB.Records().Remove(protocol.Stamp{Slot: part.Slot(), Sum: part.Sum()}))
		}

		c, _ = r.OwnerOn(r.NewDB())
		_, err = c.Refresh(t.Context())
		if check(t, errors.Join(err, c.AcceptGap(t.Context()))); len(c.Snapshots()) == snapshots {
			t.Fatal("the lost part had no snapshot")
		}
		_, err = r.Members[1].DB.Records().Merge(covered...)
		check(t, errors.Join(err, c.Maintain(t.Context())))
		c, _ = r.OwnerOn(r.NewDB())
		if _, err := c.Refresh(t.Context()); err != nil || len(c.Snapshots()) != snapshots {
			t.Errorf("%d snapshots are left: %v", len(c.Snapshots()), err)
		}
	})
}

func TestCheckpointOfManyPartsReplacesTheEntries(t *testing.T) {
	partring.Run(t, 3, func(t *testing.T, r *partring.Ring) {
		c, db := withLongPaths(t, r)
		check(t, c.Maintain(t.Context()))
		for _, m := range r.Members {
			// Three parts have the paths, and one record is the fence.
			if recs, err := rig.CatalogueRecords(m.DB.Records()); err != nil || len(recs) > 5 {
				t.Errorf("%s has %d records: %v", m, len(recs), err)
			}
		}
		restarted, _ := r.OwnerOn(db)
		fresh := r.NewDB()
		recovered, _ := r.OwnerOn(fresh)
		_, err := recovered.Refresh(t.Context())
		check(t, err)
		for _, other := range []*catalogue.Catalogue{restarted, recovered} {
			if !reflect.DeepEqual(other.Snapshots(), c.Snapshots()) || other.Condition().Gaps > 0 || len(fresh.Index().All()) != snapshots {
				t.Errorf("it has %d snapshots and %d chunks, and is %+v", len(other.Snapshots()), len(fresh.Index().All()), other.Condition())
			}
		}
	})
}
