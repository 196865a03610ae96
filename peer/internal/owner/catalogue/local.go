package catalogue

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

// The names of the shelves and keys are part of the format of state.db.
var (
	trustKey  = []byte("role")
	visitsKey = []byte("visits")
)

// trust says what has become of the local copy since it was last lost.
type trust struct {
	// Stale says that no other peer has answered since, and Partial that too few have.
	Stale   bool `cbor:"2,keyasint,omitempty"`
	Partial bool `cbor:"5,keyasint,omitempty"`
}

// storedEntry is an entry of the local copy.
type storedEntry struct {
	id    graph.EntryID
	at    graph.Mark
	stamp protocol.Stamp
}

// localCopy is the entries on this peer's disk, and the graph that they form. An entry is on disk before it is in the
// graph, and so before any witness gets it. It is safe for concurrent use.
type localCopy struct {
	keys                   *chunker.Keys
	index                  *state.Index
	entries, notes, legacy *state.Shelf

	// writing is held while the shelves change. It is taken before mu.
	writing sync.Mutex

	mu     sync.Mutex // guards the fields below
	graph  *graph.Graph
	stored map[protocol.Slot]storedEntry
	// copies is the most that any entry asks for. A gap blocks deletion, so no entry is kept less safely than earlier ones.
	copies uint8
	trust  trust
	// origins has the chunks that are not the member's own, since the index does not say.
	origins     map[chord.ID]graph.Origin
	silentSince map[protocol.MemberID]int64
	// confirmed is the mark up to which the snapshots that were entered as unconfirmed have met a backup set.
	confirmed graph.Mark
}

// view calls f with the graph locked.
func view[T any](l *localCopy, f func(*graph.Graph) T) T {
	l.mu.Lock()
	defer l.mu.Unlock()
	return f(l.graph)
}

func (l *localCopy) end() graph.Mark { return view(l, (*graph.Graph).End) }

func markKey(at graph.Mark) []byte { return binary.BigEndian.AppendUint64(nil, uint64(at)) }

func openLocalCopy(cfg Config) (*localCopy, error) {
	l := &localCopy{
		keys: cfg.Keys, index: cfg.DB.Index(), entries: cfg.DB.Shelf("entries"), notes: cfg.DB.Shelf("writer"), legacy: cfg.DB.Shelf("catalogue"),
		graph: graph.New(), stored: map[protocol.Slot]storedEntry{}, origins: map[chord.ID]graph.Origin{}, silentSince: map[protocol.MemberID]int64{},
	}
	var damaged [][]byte
	var unindexed []graph.Chunk
	err := l.entries.Each(func(key, value []byte) error {
		var rec protocol.Record
		var e graph.Entry
		err := rec.UnmarshalBinary(value)
		if err == nil {
			e, err = open(l.keys, rec)
		}
		switch {
		case errors.Is(err, protocol.ErrNewerFormat):
			return err
		case err != nil || len(key) != 8:
			cfg.Log.Warn("an entry of the local catalogue is damaged, and will be read from the ring", "cause", err)
			damaged = append(damaged, key)
			return nil
		}
		l.add(graph.Mark(binary.BigEndian.Uint64(key)), rec, e, false)
		// The peer may have stopped between storing an entry and changing the index.
		for _, c := range e.Chunks {
			if own, _ := l.index.ByID(c.ID); own.Stage != state.Catalogued {
				unindexed = append(unindexed, c)
			}
		}
		return nil
	})
	if err == nil {
		err = cmp.Or(l.list(unindexed), l.unlist())
	}
	if err == nil {
		l.trust, err = readNote[trust](l, trustKey)
	}
	switch {
	case err != nil:
	case len(damaged) > 0:
		err = l.discard(damaged)
	default:
		err = l.loadVisits()
	}
	return l, err
}

// discard removes damaged entries. What the witnesses were asked no longer holds, and one of the entries may have been
// the only one to list some chunks, so all are listed again.
func (l *localCopy) discard(keys [][]byte) error {
	if err := l.notes.Delete(visitsKey); err != nil {
		return err
	}
	first := markKey(l.end() + 1)
	last, err := l.append(0, func(*graph.Graph) (graph.Entry, bool, error) { return graph.Entry{Chunks: l.listed()}, true, nil })
	if err != nil {
		return err
	}
	// The new entries may have taken the places of damaged ones.
	return l.entries.Delete(slices.DeleteFunc(keys, func(key []byte) bool { return bytes.Compare(key, first) >= 0 && bytes.Compare(key, markKey(last)) <= 0 })...)
}

func readNote[T any](l *localCopy, key []byte) (v T, err error) {
	stored, err := l.notes.Get(key)
	if stored == nil {
		return v, err
	}
	return protocol.Unmarshal[T](stored)
}

func writeNote[T any](l *localCopy, key []byte, v T) error {
	b, err := protocol.Marshal(v)
	if err != nil {
		return err
	}
	return l.notes.Put(key, b)
}

func (l *localCopy) trusted() trust {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.trust
}

func (l *localCopy) setTrust(t trust) error {
	l.writing.Lock()
	defer l.writing.Unlock()
	if l.trusted() == t {
		return nil
	}
	err := writeNote(l, trustKey, t)
	if err == nil {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.trust = t
	}
	return err
}

// composer gives the facts to append, if any are due. It runs with the graph locked.
type composer func(*graph.Graph) (facts graph.Entry, due bool, err error)

// append stores this writer's new facts, and gives the mark of their last entry, or 0 if none were due.
func (l *localCopy) append(copies uint8, compose composer) (graph.Mark, error) {
	return l.appendAs(true, copies, compose)
}

// appendAs is append for facts that may be another writer's.
func (l *localCopy) appendAs(own bool, copies uint8, compose composer) (at graph.Mark, err error) {
	l.writing.Lock()
	defer l.writing.Unlock()
	l.mu.Lock()
	var entries []graph.Entry
	facts, due, err := compose(l.graph)
	if due && err == nil {
		facts.Written = time.Now().Unix()
		entries, err = l.graph.Compose(facts, rand.Reader)
	}
	copies = max(copies, l.copies)
	l.mu.Unlock()
	if err != nil {
		return 0, err
	}
	for _, e := range entries {
		rec, err := seal(l.keys, copies, e)
		if err == nil {
			at, err = l.store(rec, e, own)
		}
		if err != nil {
			return 0, err
		}
	}
	return at, nil
}

// learn stores an entry from a witness, unless it is known.
func (l *localCopy) learn(rec protocol.Record) error {
	e, err := open(l.keys, rec)
	if err != nil {
		return err
	}
	l.writing.Lock()
	defer l.writing.Unlock()
	if !l.has(rec.Slot()) {
		_, err = l.store(rec, e, false)
	}
	return err
}

func (l *localCopy) has(slot protocol.Slot) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	_, ok := l.stored[slot]
	return ok
}

// store writes an entry to the shelf, and applies it. The caller holds writing.
func (l *localCopy) store(rec protocol.Record, e graph.Entry, own bool) (graph.Mark, error) {
	at := l.end() + 1
	if at == 1 {
		// The first release must not run on this folder again, since it would not see these entries.
		stop, err := fence(l.keys)
		if err == nil {
			err = putRecord(l.legacy, stop.Name, stop)
		}
		if err != nil {
			return 0, err
		}
	}
	if err := putRecord(l.entries, markKey(at), rec); err != nil {
		return 0, err
	}
	return at, l.apply(at, rec, e, own)
}

func putRecord(shelf *state.Shelf, key []byte, rec protocol.Record) error {
	b, err := rec.MarshalBinary()
	if err != nil {
		return err
	}
	return shelf.Put(key, b)
}

// apply takes a stored entry into the index and the graph. The index gains chunks before the graph has a snapshot that
// needs them, and loses chunks only after the graph has them as freed.
func (l *localCopy) apply(at graph.Mark, rec protocol.Record, e graph.Entry, own bool) error {
	if err := l.list(e.Chunks); err != nil {
		return err
	}
	if l.add(at, rec, e, own); len(e.Freed) == 0 {
		return nil
	}
	return l.unlist()
}

func (l *localCopy) add(at graph.Mark, rec protocol.Record, e graph.Entry, own bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.graph.Add(at, e, own)
	for _, c := range e.Chunks {
		if len(c.Origin) > 0 {
			l.origins[c.ID] = c.Origin
		}
	}
	l.stored[rec.Slot()] = storedEntry{e.ID, at, protocol.Stamp{Slot: rec.Slot(), Sum: rec.Sum()}}
	l.copies = max(l.copies, rec.Copies)
}

// read gives the record of a stored entry, and false if it has been removed.
func (l *localCopy) read(e storedEntry) (rec protocol.Record, found bool, err error) {
	b, err := l.entries.Get(markKey(e.at))
	if b == nil {
		return rec, false, err
	}
	return rec, true, rec.UnmarshalBinary(b)
}

// remove forgets entries that a checkpoint covers.
func (l *localCopy) remove(ids []graph.EntryID) error {
	l.writing.Lock()
	defer l.writing.Unlock()
	gone := map[graph.EntryID]bool{}
	for _, id := range ids {
		gone[id] = true
	}
	var keys [][]byte
	l.mu.Lock()
	for slot, e := range l.stored {
		if gone[e.id] {
			keys = append(keys, markKey(e.at))
			delete(l.stored, slot)
		}
	}
	l.graph.Remove(ids...)
	l.mu.Unlock()
	return l.entries.Delete(keys...)
}
