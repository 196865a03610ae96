// Package catalogue is a member's list of snapshots and chunks: a gapless,
// numbered series of sealed records in the ring, with a copy on the peer. It
// has one writer at a time.
package catalogue

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/peer/internal/overlay"
	"github.com/ringvault/ringvault/peer/internal/records"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

// entriesPerRead bounds the entries in memory while the ring is read or refilled.
const entriesPerRead = 128

// Errors that callers tell apart.
var (
	ErrAlone      = errors.New("no other peer of the ring can be reached")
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
	// Heir lets the peer take over from another writer.
	Heir       bool `cbor:"3,keyasint,omitempty"`
	Superseded bool `cbor:"4,keyasint,omitempty"`
}

// Config sets up a Catalogue.
type Config struct {
	Keys    *chunker.Keys
	Ring    *overlay.Overlay
	Records *records.Store
	DB      *state.DB
	// Recovering says that the member's backups were made by another peer, whose place this one takes.
	Recovering bool
}

// Catalogue is safe for concurrent use.
type Catalogue struct {
	Config
	entries, notes *state.Shelf
	// turn is held while the ring is read or written. Only its holder changes series and role.
	turn timing.Turn

	mu     sync.Mutex // guards series and role against those who do not hold the turn
	series *series
	role   role
}

// Open reads the local copy.
func Open(cfg Config) (*Catalogue, error) {
	c := &Catalogue{Config: cfg, entries: cfg.DB.Shelf("catalogue"), notes: cfg.DB.Shelf("writer"), turn: timing.NewTurn(), series: newSeries()}
	stored, err := c.notes.Get(roleKey)
	if err == nil && stored != nil {
		c.role, err = protocol.Unmarshal[role](stored)
	}
	if err == nil && c.role.Epoch == 0 && (cfg.Recovering || cfg.DB.Rebuilt()) {
		err = c.setRole(func(r *role) { r.Stale, r.Heir = true, r.Heir || cfg.Recovering })
	}
	if err == nil {
		err = c.each(func(rec protocol.Record, e entry) error {
			c.series.add(nameOf(rec), rec.Copies, e)
			return nil
		})
	}
	if err != nil {
		return nil, fmt.Errorf("cannot load the catalogue: %w", err)
	}
	return c, nil
}

// each passes over entries that have rotted here. They are gaps, which the ring fills.
func (c *Catalogue) each(visit func(protocol.Record, entry) error) error {
	return c.entries.Each(func(_, value []byte) error {
		var rec protocol.Record
		var e entry
		err := rec.UnmarshalBinary(value)
		if err == nil && rec.Kind == protocol.KindCatalogue {
			if e, err = open(c.Keys, rec); err == nil {
				return visit(rec, e)
			}
		}
		if errors.Is(err, protocol.ErrNewerFormat) {
			return err
		}
		c.Ring.Log.Warn("an entry of the local catalogue is damaged, and will be read from the ring", "cause", err)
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
	return c.series.list()
}

// Condition says how far the local copy can be relied on.
type Condition struct {
	// Stale means that it has yet to be read back from the ring.
	Stale bool
	// Gap is the number of the first entry that cannot be found, or 0.
	Gap        uint64
	Superseded bool
}

// Condition does not ask the ring.
func (c *Catalogue) Condition() Condition {
	c.mu.Lock()
	defer c.mu.Unlock()
	condition := Condition{Stale: c.role.Stale, Superseded: c.role.Superseded}
	if gaps := c.series.gaps(0, 1); len(gaps) > 0 {
		condition.Gap = gaps[0]
	}
	return condition
}

// Refresh reads the entries that the ring has and this peer lacks.
func (c *Catalogue) Refresh(ctx context.Context) error {
	if err := c.turn.Take(ctx); err != nil {
		return err
	}
	defer c.turn.Pass()
	_, err := c.refresh(ctx)
	return err
}

// marks is what the ring says of the catalogue's writer and length.
type marks struct {
	epoch, head uint64
	writer      chord.ID
}

func (c *Catalogue) like(kind protocol.Kind, name []byte) protocol.Record {
	return protocol.Record{Kind: kind, Author: c.Ring.Self.Member, Name: name}
}

func (c *Catalogue) get(ctx context.Context, like ...protocol.Record) ([]protocol.Found, error) {
	found, err := c.Records.Get(ctx, like...)
	if errors.Is(err, overlay.ErrNoRoute) {
		return nil, ErrAlone
	}
	if err != nil {
		return nil, fmt.Errorf("cannot read the catalogue: %w", err)
	}
	// This peer's own word is not the ring's.
	if slices.ContainsFunc(found, func(f protocol.Found) bool { return f.Answered == 0 || f.Answered == 1 && !c.Ring.ClientOnly }) {
		return nil, ErrAlone
	}
	return found, nil
}

func (c *Catalogue) refresh(ctx context.Context) (m marks, err error) {
	next := c.series.top.number + 1
	found, err := c.get(ctx, c.like(protocol.KindWriter, nil), c.like(protocol.KindHead, nil), c.like(protocol.KindCatalogue, name{number: next}.bytes()))
	if err != nil {
		return m, err
	}
	for _, rec := range found[0].Records {
		if len(rec.Value) == len(m.writer) {
			m.epoch, m.writer = rec.Version, chord.ID(rec.Value)
		}
	}
	for _, rec := range found[1].Records {
		if len(rec.Value) == 8 {
			m.head = rec.Version
			c.mu.Lock()
			c.series.await(name{rec.Version, binary.BigEndian.Uint64(rec.Value)})
			c.mu.Unlock()
		}
	}
	if err := c.learn(found[2].Records); err != nil {
		return m, err
	}
	if err := c.fill(ctx, next); err != nil {
		return m, err
	}
	return m, c.setRole(func(r *role) {
		r.Stale = false
		r.Superseded = r.Superseded || !r.Heir && m.epoch > 0 && m.epoch >= r.Epoch && m.writer != c.Ring.Self.Peer.ID
	})
}

// fill reads the gaps, and past the end until nothing follows, since the head may be behind.
func (c *Catalogue) fill(ctx context.Context, probed uint64) error {
	for after := uint64(0); ; {
		numbers := c.series.gaps(after, entriesPerRead)
		if len(numbers) > 0 {
			after = numbers[len(numbers)-1]
		} else if probed <= c.series.top.number {
			probed = c.series.top.number + 1
			numbers = []uint64{probed}
		} else {
			return nil
		}
		var like []protocol.Record
		for _, n := range numbers {
			like = append(like, c.like(protocol.KindCatalogue, name{number: n}.bytes()))
		}
		found, err := c.get(ctx, like...)
		if err != nil {
			return err
		}
		var recs []protocol.Record
		for _, f := range found {
			recs = append(recs, f.Records...)
		}
		if err := c.learn(recs); err != nil {
			return err
		}
	}
}

// learn takes in entries from the ring.
func (c *Catalogue) learn(recs []protocol.Record) error {
	recs = slices.DeleteFunc(recs, func(rec protocol.Record) bool { return c.series.has(nameOf(rec)) })
	if len(recs) == 0 {
		return nil
	}
	// An entry that fills a gap may list chunks that a later one has dropped.
	var dropped []chord.ID
	if slices.ContainsFunc(recs, func(rec protocol.Record) bool { return len(c.series.epochs[nameOf(rec).number+1]) > 0 }) || len(c.series.gaps(0, 1)) > 0 {
		err := c.each(func(_ protocol.Record, e entry) error {
			dropped = append(dropped, e.Dropped...)
			return nil
		})
		if err != nil {
			return err
		}
	}
	return c.adopt(recs, dropped)
}

// adopt changes the index first: a crash before the entries are kept only has them read again.
func (c *Catalogue) adopt(recs []protocol.Record, dropped []chord.ID) error {
	entries := make([]entry, len(recs))
	var chunks []Chunk
	for i, rec := range recs {
		var err error
		if entries[i], err = open(c.Keys, rec); err != nil {
			return err
		}
		chunks, dropped = append(chunks, entries[i].Chunks...), append(dropped, entries[i].Dropped...)
	}
	if err := enter(c.DB.Index(), chunks, dropped); err != nil {
		return err
	}
	for i, rec := range recs {
		b, err := rec.MarshalBinary()
		if err == nil {
			err = c.entries.Put(rec.Name, b)
		}
		if err != nil {
			return err
		}
		c.mu.Lock()
		c.series.add(nameOf(rec), rec.Copies, entries[i])
		c.mu.Unlock()
	}
	return nil
}

// enter makes the index agree with entries. A doomed chunk stays doomed.
func enter(index *state.Index, chunks []Chunk, dropped []chord.ID) error {
	stages := map[chord.ID]state.Stage{}
	for _, c := range chunks {
		stages[c.ID] = state.Catalogued
	}
	for _, id := range dropped {
		stages[id] = state.Doomed
	}
	var unknown []state.OwnChunk
	for _, c := range chunks {
		if _, known := index.ByID(c.ID); !known {
			unknown = append(unknown, state.OwnChunk{ID: c.ID, Degree: c.Degree, Length: c.Length, TableLength: c.TableLength, Tree: c.Tree, Stage: stages[c.ID]})
		}
	}
	if err := index.AddAll(unknown); err != nil {
		return err
	}
	var serials []state.Serial
	for id := range stages {
		if c, known := index.ByID(id); known {
			serials = append(serials, c.Serial)
		}
	}
	return index.Update(serials, func(_ int, c *state.OwnChunk) {
		if c.Stage != state.Doomed {
			c.Stage = stages[c.ID]
		}
	})
}
