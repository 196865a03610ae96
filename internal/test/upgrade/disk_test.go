//go:build upgrade

package upgrade

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"

	"github.com/ringvault/ringvault/internal/test/rig"
	"github.com/ringvault/ringvault/state"
)

// stored counts the catalogue's records on one peer's disk.
type stored struct {
	// entries are in this release's format, and removals have taken the places of such entries.
	entries, removals int
	// fences are the records that lock the first release out.
	fences int
}

// storedOn reads a copy of a peer's state.db, so the peer may be running. It fails if the peer wrote meanwhile.
func (r *ring) storedOn(name string) (s stored, err error) {
	path := filepath.Join(r.Dir(name), "state.db")
	first, err := os.ReadFile(path)
	if err != nil {
		return s, err
	}
	if second, err := os.ReadFile(path); err != nil || !bytes.Equal(first, second) {
		return s, errors.Join(errors.New("state.db changed while it was read"), err)
	}
	dir, err := os.MkdirTemp(r.Work, "state")
	if err != nil {
		return s, err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	if err := os.WriteFile(filepath.Join(dir, "state.db"), first, 0o600); err != nil {
		return s, err
	}
	db, err := state.Open(dir, state.Options{})
	if err != nil {
		return s, err
	}
	recs, err := rig.CatalogueRecords(db.Records())
	for _, rec := range recs {
		switch number, epoch := binary.BigEndian.Uint64(rec.Name), binary.BigEndian.Uint64(rec.Name[8:]); {
		case number == 1 && epoch == math.MaxUint64:
			s.fences++
		case number > 0:
			// The first release numbered its entries from 1, and this one begins all names with 0.
		case len(rec.Value) == 0:
			s.removals++
		default:
			s.entries++
		}
	}
	return s, errors.Join(err, db.Close())
}

// awaitStored waits until the disk of each of the peers is as wanted.
func (r *ring) awaitStored(what string, names []string, wanted func(stored) bool) {
	r.t.Helper()
	for _, name := range names {
		r.Await(name+" "+what, func() error {
			s, err := r.storedOn(name)
			if err == nil && !wanted(s) {
				err = fmt.Errorf("it has %+v", s)
			}
			return err
		})
	}
}

// checkNoFence ends the test if any of the peers has a fence, which would spread to the others sooner or later.
func (r *ring) checkNoFence(names ...string) {
	r.t.Helper()
	r.awaitStored("can be read", names, func(s stored) bool {
		if s.fences > 0 {
			r.t.Fatalf("there is a fence among the records of %v", names)
		}
		return true
	})
}
