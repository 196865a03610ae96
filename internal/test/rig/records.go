package rig

import (
	"cmp"
	"errors"
	"slices"

	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

// EditRecords changes the records of a peer that is stopped.
func (r *Ring) EditRecords(name string, change func(*state.Records) error) {
	r.t.Helper()
	db, err := state.Open(r.Dir(name), state.Options{})
	if err != nil {
		r.t.Fatal(err)
	}
	if err := errors.Join(change(db.Records()), db.Close()); err != nil {
		r.t.Fatal(err)
	}
}

// CatalogueRecords lists the records of all catalogues that a peer stores.
func CatalogueRecords(db *state.Records) (recs []protocol.Record, err error) {
	err = db.Each(protocol.Span{}, func(rec protocol.Record) bool {
		if rec.Kind == protocol.KindCatalogue {
			recs = append(recs, rec)
		}
		return true
	})
	return recs, err
}

// LoseLargestEntry removes the largest entry of any catalogue from peers that are stopped, and gives it. A test makes
// that the entry of a given backup by choosing a long path.
func (r *Ring) LoseLargestEntry(names ...string) (largest protocol.Record) {
	r.t.Helper()
	for _, name := range names {
		r.EditRecords(name, func(db *state.Records) error {
			recs, err := CatalogueRecords(db)
			if len(recs) == 0 {
				return errors.Join(errors.New(name+" has no entry"), err)
			}
			largest = slices.MaxFunc(recs, func(a, b protocol.Record) int { return cmp.Compare(a.Size(), b.Size()) })
			return errors.Join(err, db.Remove(protocol.Stamp{Slot: largest.Slot(), Sum: largest.Sum()}))
		})
	}
	return largest
}
