package catalogue

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"sync"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/peer/internal/member/roster"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"
	"github.com/ringvault/ringvault/peer/internal/ring/overlay"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

// This file reads the numbered log in which the first release kept the catalogue, and fences that release out.

// fenceName has the number 1, which the first release reads before anything that it writes.
var fenceName = graph.LegacyName{Number: 1, Epoch: math.MaxUint64}

// The first release kept its last entry, and the members that it knew, under these keys.
var (
	pendingKey   = []byte("pending")
	witnessesKey = []byte("witnesses")
)

// fence gives an entry of the log that has a version which the first release refuses.
func fence(keys *chunker.Keys) (protocol.Record, error) {
	return sealPlain(keys, fenceName.Bytes(), 1, nil)
}

// legacyEntry is the stored form of an entry of the log.
type legacyEntry struct {
	PreviousEpoch uint64             `cbor:"1,keyasint,omitempty"`
	Chunks        []legacyChunk      `cbor:"2,keyasint,omitempty"`
	Snapshot      *graph.Snapshot    `cbor:"3,keyasint,omitempty"`
	Forgotten     []graph.SnapshotID `cbor:"4,keyasint,omitempty"`
	Dropped       []chord.ID         `cbor:"5,keyasint,omitempty"`
}

type legacyChunk struct {
	_                   struct{} `cbor:",toarray"`
	ID                  chord.ID
	Degree              protocol.Degree
	Length, TableLength uint32
	Tree                bool
}

// legacyLog is what has been read of the log, until the upgrade is complete. It is safe for concurrent use.
type legacyLog struct {
	mu      sync.Mutex // guards the fields below
	entries map[protocol.Sum]graph.LegacyEntry
	head    graph.LegacyName
	// top is the highest number heard of, and copies the most that an entry asks for.
	top    uint64
	copies uint8
	// probed says that the ring and all contacts have been asked whether there is a log.
	probed bool
}

func (log *legacyLog) setProbed() {
	log.mu.Lock()
	defer log.mu.Unlock()
	log.probed = true
}

func (log *legacyLog) isProbed() bool {
	log.mu.Lock()
	defer log.mu.Unlock()
	return log.probed
}

// add takes in entries and head records, and gives the highest number heard of.
func (log *legacyLog) add(keys *chunker.Keys, recs ...protocol.Record) (top uint64, err error) {
	log.mu.Lock()
	defer log.mu.Unlock()
	for _, rec := range recs {
		if rec.Kind == protocol.KindHead && len(rec.Value) >= 8 && rec.Version > log.head.Number {
			log.head, log.top = graph.LegacyName{Number: rec.Version, Epoch: binary.BigEndian.Uint64(rec.Value)}, max(log.top, rec.Version)
		}
		if _, known := log.entries[rec.Sum()]; known || rec.Kind != protocol.KindCatalogue || bytes.Equal(rec.Name, fenceName.Bytes()) {
			continue
		}
		stored, err := unseal[legacyEntry](keys, rec, legacyVersion)
		if err != nil {
			return 0, localError{err}
		}
		name := graph.LegacyName{Number: binary.BigEndian.Uint64(rec.Name), Epoch: binary.BigEndian.Uint64(rec.Name[8:])}
		e := graph.LegacyEntry{Name: name, Sum: rec.Sum(), Snapshot: stored.Snapshot, Forgotten: stored.Forgotten, Dropped: stored.Dropped}
		if stored.PreviousEpoch > 0 {
			e.Previous = graph.LegacyName{Number: name.Number - 1, Epoch: stored.PreviousEpoch}
		}
		for _, c := range stored.Chunks {
			e.Chunks = append(e.Chunks, graph.Chunk{ID: c.ID, Degree: c.Degree, Length: c.Length, TableLength: c.TableLength, Tree: c.Tree})
		}
		if log.entries == nil {
			log.entries = map[protocol.Sum]graph.LegacyEntry{}
		}
		log.entries[e.Sum], log.top, log.copies = e, max(log.top, name.Number), max(log.copies, rec.Copies)
	}
	return log.top, nil
}

func (log *legacyLog) found() (graph.Legacy, uint8) {
	log.mu.Lock()
	defer log.mu.Unlock()
	return graph.Legacy{Head: log.head, Entries: slices.SortedFunc(maps.Values(log.entries), func(a, b graph.LegacyEntry) int {
		return cmp.Or(cmp.Compare(a.Name.Number, b.Name.Number), cmp.Compare(a.Name.Epoch, b.Name.Epoch))
	})}, log.copies
}

// importLog copies the facts of the log that no entry has yet.
func (c *Catalogue) importLog() error { return c.importWith(func(*graph.Entry) {}) }

func (c *Catalogue) importWith(amend func(*graph.Entry)) error {
	log, copies := c.log.found()
	_, err := c.local.appendAs(false, copies, func(g *graph.Graph) (graph.Entry, bool, error) {
		facts, due := g.Import(log)
		amend(&facts)
		return facts, due, nil
	})
	return err
}

// upgradeLocalCopy imports the copy of the log that the first release has left in this folder.
func (c *Catalogue) upgradeLocalCopy() error {
	l := c.local
	take := func(_, value []byte) error {
		var rec protocol.Record
		err := rec.UnmarshalBinary(value)
		if err == nil {
			_, err = c.log.add(l.keys, rec)
		}
		if err != nil && !errors.Is(err, protocol.ErrNewerFormat) {
			c.cfg.Log.Warn("an entry of the local catalogue is damaged, and will be read from the ring", "cause", err)
			return nil
		}
		return err
	}
	// The first release would have sent its last entry again, in case that had not reached the ring.
	pending, err := l.notes.Get(pendingKey)
	if pending != nil {
		err = take(nil, pending)
	}
	if err = cmp.Or(err, l.legacy.Each(take)); err != nil {
		return err
	}
	// That release gave a chunk this stage before it wrote the drop, and removed it from the index after its tombstone.
	var doomed []state.Serial
	for _, own := range l.index.All() {
		if own.Stage == state.Doomed {
			doomed = append(doomed, own.Serial)
		}
	}
	if err := l.index.Update(doomed, func(_ int, own *state.OwnChunk) { own.Stage = state.Journalled }); err != nil {
		return err
	}
	return c.importWith(func(facts *graph.Entry) {
		dropped := map[chord.ID]bool{}
		for _, id := range facts.Dropped {
			dropped[id] = true
		}
		facts.Chunks = slices.DeleteFunc(facts.Chunks, func(listed graph.Chunk) bool {
			if _, indexed := l.index.ByID(listed.ID); dropped[listed.ID] && !indexed {
				facts.Freed = append(facts.Freed, graph.TagOf(listed.ID))
				return true
			}
			return false
		})
	})
}

// discardLog removes the local copy of the log once the upgrade is complete. The fence stays.
func (c *Catalogue) discardLog() error {
	if !view(c.local, (*graph.Graph).Upgraded) {
		return nil
	}
	c.log.mu.Lock()
	defer c.log.mu.Unlock()
	if len(c.log.entries) == 0 {
		return nil
	}
	var keys [][]byte
	err := c.local.legacy.Each(func(key, _ []byte) error {
		if !bytes.Equal(key, fenceName.Bytes()) {
			keys = append(keys, key)
		}
		return nil
	})
	if err = cmp.Or(err, c.local.legacy.Delete(keys...), c.local.notes.Delete(pendingKey, witnessesKey)); err == nil {
		c.log.entries = nil
	}
	return err
}

func (c *Catalogue) logTemplate(number uint64) protocol.Record {
	return protocol.Record{Kind: protocol.KindCatalogue, Author: c.cfg.Self.Member, Name: graph.LegacyName{Number: number}.Bytes()}
}

func (c *Catalogue) headTemplate() protocol.Record {
	return protocol.Record{Kind: protocol.KindHead, Author: c.cfg.Self.Member}
}

// mayHaveLog reports whether the ring and each visited member must be asked for the first entry and the head of a log.
// Finding either begins the upgrade.
func (c *Catalogue) mayHaveLog() bool {
	return !c.log.isProbed() && !view(c.local, (*graph.Graph).Upgraded)
}

// probeLog asks the replicas of those two records, which in a large ring are not the witnesses.
func (c *Catalogue) probeLog(ctx context.Context) error {
	if !c.mayHaveLog() {
		return nil
	}
	found, err := c.cfg.Records.Get(ctx, c.logTemplate(1), c.headTemplate())
	// An answer that may have come from this peer's own replica alone says nothing of the ring.
	self, _ := c.cfg.Roster.Member(c.cfg.Self.Member)
	if errors.Is(err, overlay.ErrNoRoute) || err == nil && slices.ContainsFunc(found, func(f protocol.Found) bool { return f.Answered == 0 || f.Answered == 1 && self.Holds() }) {
		return ErrAlone
	}
	if err != nil {
		return fmt.Errorf("cannot read the catalogue: %w", err)
	}
	if _, err := c.log.add(c.cfg.Keys, append(found[0].Records, found[1].Records...)...); err != nil {
		return err
	}
	if err := c.importLog(); err != nil {
		return localError{err}
	}
	return nil
}

// publishFence stores the fence where the first release looks for the beginning of the log.
func (c *Catalogue) publishFence(ctx context.Context) error {
	rec, err := c.fence()
	if err == nil {
		_, err = c.cfg.Records.Put(ctx, rec)
	}
	if err != nil {
		return fmt.Errorf("cannot mark the catalogue's format in the ring: %w", err)
	}
	return nil
}

// fence gives the fence that this folder has. Sealing it anew would make every replica store it again.
func (c *Catalogue) fence() (rec protocol.Record, err error) {
	stored, err := c.local.legacy.Get(fenceName.Bytes())
	if err != nil || rec.UnmarshalBinary(stored) == nil && rec.Verify() == nil {
		return rec, err
	}
	return fence(c.cfg.Keys)
}

// readLog leaves the fence on the member, and then reads all that it has of the log. A member that cannot store the
// fence is still read, and refused says why.
func (v *visit) readLog(ctx context.Context) (refused, err error) {
	c := v.c
	// A peer that was replaced must not fence out the one that took its place, which may run the first release. Only
	// another member's roster can show that, so the peer leaves no fence on its own replica, which would pass it on.
	if err := c.cfg.Replica.CompareRoster(ctx, v.member.Peer); err != nil {
		return nil, err
	}
	if v.readOnly = c.superseded(); !v.readOnly && v.member.Member != c.cfg.Self.Member {
		rec, err := c.fence()
		if err != nil {
			return nil, localError{err}
		}
		refused = v.remote.Store(ctx, []protocol.Record{rec})
	}
	page := []protocol.Record{c.headTemplate()}
	for next := uint64(1); ; page = nil {
		first := next
		for ; len(page) < protocol.GetRecord.Batch; next++ {
			page = append(page, c.logTemplate(next))
		}
		if top, err := v.askForLog(ctx, page...); err != nil || first > top {
			return refused, err
		}
	}
}

// askForLog reads some records of the log from the member, and gives the highest number heard of.
func (v *visit) askForLog(ctx context.Context, templates ...protocol.Record) (top uint64, err error) {
	found, unheard := v.c.cfg.Records.Poll(ctx, []roster.Member{v.member}, templates...)
	if len(unheard) > 0 {
		return 0, errors.New("it did not give the entries of the first release")
	}
	var recs []protocol.Record
	for _, f := range found {
		recs = append(recs, f.Records...)
	}
	return v.c.log.add(v.c.cfg.Keys, recs...)
}
