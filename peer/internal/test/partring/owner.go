package partring

import (
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue"
	"github.com/ringvault/ringvault/peer/internal/owner/repository"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/state"
)

// Owner builds the first member's catalogue and repository.
func (r *Ring) Owner() (*catalogue.Catalogue, *repository.Repository) {
	r.t.Helper()
	return r.OwnerOn(r.Members[0].DB)
}

// NewDB opens an empty database, with which OwnerOn makes a second writer.
func (r *Ring) NewDB() *state.DB {
	r.t.Helper()
	db, err := state.Open(r.t.TempDir(), state.Options{})
	Check(r.t, err)
	r.t.Cleanup(func() { Check(r.t, db.Close()) })
	return db
}

// OwnerOn is Owner with the local copy and the index in any database.
func (r *Ring) OwnerOn(db *state.DB) (*catalogue.Catalogue, *repository.Repository) {
	r.t.Helper()
	m := r.Members[0]
	c, err := catalogue.Open(catalogue.Config{Keys: m.Keys, Self: m.Self, Roster: m.Roster, Endpoint: m.Endpoint, Records: m.Records, Replica: m.Replica, DB: db, Timing: timing.Default(), Log: discard})
	Check(r.t, err)
	return c, repository.New(repository.Config{
		Keys: m.Keys, Self: m.Self.Member, Index: db.Index(), Catalogue: c, Roster: m.Roster, Transfer: m.Transfer, Timing: timing.Default(), Log: discard,
	})
}
