// Package catalogue is a member's list of snapshots and chunks: a log of sealed records in the ring, numbered without
// gaps, with a copy on the peer. One peer at a time is its writer, and each writer has an epoch of its own.
package catalogue

import (
	"errors"
	"fmt"
	"log/slog"
	"sync"

	"golang.org/x/sync/semaphore"

	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/peer/internal/member/roster"
	"github.com/ringvault/ringvault/peer/internal/ring/records"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

// entriesPerRead bounds the entries in memory while the catalogue is read from the ring or republished.
const entriesPerRead = 128

// Errors that callers tell apart.
var (
	ErrAlone      = errors.New("no other peer of the ring can be reached")
	ErrChunksLost = errors.New("chunks were lost while it ran")
	ErrSuperseded = errors.New("this member was recovered on another peer, which alone may change its backups now")
)

var (
	roleKey    = []byte("role")
	pendingKey = []byte("pending")
)

// role is this peer's part in writing the catalogue.
type role struct {
	// Epoch is 0 until the peer first writes.
	Epoch uint64 `cbor:"1,keyasint,omitempty"`
	// Stale says that the local copy was lost, and the ring has not been read since.
	Stale bool `cbor:"2,keyasint,omitempty"`
	// MayTakeOver lets the peer take over from another writer.
	MayTakeOver bool `cbor:"3,keyasint,omitempty"`
	Superseded  bool `cbor:"4,keyasint,omitempty"`
	// Unconfirmed says that the ring was read with peers away, which may have later entries.
	Unconfirmed bool `cbor:"5,keyasint,omitempty"`
	// MayMissDeletions says that so many members were off or had lost their records that a deletion may be unknown. It
	// outlasts Unconfirmed, since the peer that this one replaced can come back with tombstones at any time.
	MayMissDeletions bool `cbor:"6,keyasint,omitempty"`
}

// Config sets up a Catalogue.
type Config struct {
	Keys       *chunker.Keys
	Self       protocol.Holder
	ClientOnly bool
	Roster     *roster.Roster
	Records    *records.Client
	// Replica compares this peer's roster with others'.
	Replica *records.Replica
	DB      *state.DB
	Log     *slog.Logger
	// Recovering says that the member's backups were made by another peer, whose place this one takes.
	Recovering bool
}

// Catalogue reads and appends entries, and owns the local copy. An entry is on another member's disk before a write
// returns, and nothing is deleted while entries may be missing. It is safe for concurrent use.
type Catalogue struct {
	cfg            Config
	entries, notes *state.Shelf
	// ringLock is held while the ring is read or written. Only its holder changes known and role.
	ringLock *semaphore.Weighted

	mu      sync.Mutex // guards the fields below against readers that do not hold ringLock
	known   *entryLog
	role    role
	unheard int
}

// Open reads the local copy.
func Open(cfg Config) (*Catalogue, error) {
	c := &Catalogue{cfg: cfg, entries: cfg.DB.Shelf("catalogue"), notes: cfg.DB.Shelf("writer"), ringLock: semaphore.NewWeighted(1), known: newEntryLog()}
	stored, err := c.notes.Get(roleKey)
	if err == nil && stored != nil {
		c.role, err = protocol.Unmarshal[role](stored)
	}
	if err == nil && c.role.Epoch == 0 && (cfg.Recovering || cfg.DB.Rebuilt()) {
		err = c.setRole(func(r *role) {
			r.Stale, r.Unconfirmed, r.MayMissDeletions, r.MayTakeOver = true, true, true, r.MayTakeOver || cfg.Recovering
		})
	}
	if err == nil {
		err = c.each(func(rec protocol.Record, e entry) error {
			c.known.add(nameOf(rec), rec.Copies, e)
			return nil
		})
	}
	if err != nil {
		return nil, fmt.Errorf("cannot load the catalogue: %w", err)
	}
	return c, nil
}

// each visits the entries of the local copy. It skips damaged ones, which become gaps that the ring fills.
func (c *Catalogue) each(visit func(protocol.Record, entry) error) error {
	return c.entries.Each(func(_, value []byte) error {
		var rec protocol.Record
		var e entry
		err := rec.UnmarshalBinary(value)
		if err == nil && rec.Kind == protocol.KindCatalogue {
			if e, err = open(c.cfg.Keys, rec); err == nil {
				return visit(rec, e)
			}
		}
		if errors.Is(err, protocol.ErrNewerFormat) {
			return err
		}
		c.cfg.Log.Warn("an entry of the local catalogue is damaged, and will be read from the ring", "cause", err)
		return nil
	})
}

func (c *Catalogue) setRole(change func(*role)) error {
	next := c.role
	if change(&next); next == c.role {
		return nil
	}
	b, err := protocol.Marshal(next)
	if err == nil {
		err = c.notes.Put(roleKey, b)
	}
	if err == nil {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.role = next
	}
	return err
}

// Snapshots lists the snapshots in the order in which they were completed.
func (c *Catalogue) Snapshots() []Snapshot {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.known.list()
}

// Condition says how far the local copy can be relied on.
type Condition struct {
	// Stale means that it has yet to be read back from the ring.
	Stale bool
	// Gap is the number of the first entry that cannot be found, or 0.
	Gap        uint64
	Superseded bool
	// Unheard counts the members that did not answer the last Confirm.
	Unheard int
	// Written says that this peer has been the writer.
	Written bool
}

// Condition describes the local copy, without asking the ring.
func (c *Catalogue) Condition() Condition {
	c.mu.Lock()
	defer c.mu.Unlock()
	condition := Condition{Stale: c.role.Stale, Superseded: c.role.Superseded || c.replaced(), Unheard: c.unheard, Written: c.role.Epoch > 0}
	if gaps := c.known.gaps(0, 1); len(gaps) > 0 {
		condition.Gap = gaps[0]
	}
	return condition
}
