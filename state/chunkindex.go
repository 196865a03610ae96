package state

import (
	"bytes"
	"maps"
	"os"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/protocol"
)

// pendingLimit is the number of pending entries at which they are written to state.db.
const pendingLimit = 256

var nextFileKey = []byte("file")

// entry is a copy and where its frame lies.
type entry struct {
	Copy
	at location
}

const entrySize = 32 + 4*4 + 2 + 5

func (e entry) extent() int64 { return extent(int(e.at.label), int(e.Size)) }

func (e entry) end() int64 { return e.at.bodyStart() + int64(e.Size) }

func (e entry) encode() []byte {
	b := append(make([]byte, 0, entrySize), e.File[:]...)
	for _, n := range [...]uint32{e.Number, e.Size, uint32(e.at.file), e.at.page} {
		b = be.AppendUint32(b, n)
	}
	b = be.AppendUint16(b, e.at.label)
	return append(b, e.Degree.Data, e.Degree.Parity, byte(e.Shard), e.Standing.Perceived, flagByte(e.Standing.Surplus))
}

func decodeEntry(key, b []byte) entry {
	return entry{
		Copy{
			ID: chord.ID(key), File: protocol.FileID(b), Number: be.Uint32(b[32:]), Size: be.Uint32(b[36:]),
			Degree: protocol.Degree{Data: b[50], Parity: b[51]}, Shard: protocol.Shard(b[52]),
			Standing: protocol.Standing{Perceived: b[53], Surplus: b[54] != 0},
		},
		location{file: fileNumber(be.Uint32(b[40:])), page: be.Uint32(b[44:]), label: be.Uint16(b[48:])},
	}
}

// fileRow is what is known of one chunk file. Only the first three fields are stored.
type fileRow struct {
	indexed  uint32 // frames up to this ordinal are indexed, or dead if they have no entry
	finished bool   // all of the file's frames are indexed, and it takes no more
	damaged  bool   // it has lost copies, so each Open checks whether it was repaired

	copies  int
	live    int64       // the bytes that the copies' frames take
	info    os.FileInfo // as the file was last seen; nil before that
	suspect bool        // it may have been changed from outside, and is yet to be checked
}

func (r *fileRow) size() int64 {
	if r.info == nil {
		return 0
	}
	return r.info.Size()
}

// chunkIndex maps each held chunk to its frame, and has a row for each chunk file. It owns the
// tables "copies" and "files". New entries are pending in memory at first, so that a Put syncs only
// the chunk file; after a crash, Open finds their frames again. Every commit writes all pending
// entries together with the rows that say how far each file is indexed, so the two always agree.
//
// Any goroutine may read entries and the atomic counters. Everything else needs Chunks.writing.
type chunkIndex struct {
	store *store

	rows     map[fileNumber]*fileRow
	dirty    map[fileNumber]bool // rows that the next commit writes, or deletes if they are gone
	nextFile fileNumber

	used, count atomic.Int64
	generation  atomic.Uint64

	mu      sync.RWMutex // guards pending against the writer
	pending map[chord.ID]entry
}

func loadChunkIndex(s *store) (*chunkIndex, error) {
	x := &chunkIndex{store: s, rows: map[fileNumber]*fileRow{}, dirty: map[fileNumber]bool{}, pending: map[chord.ID]entry{}, nextFile: 1}
	x.generation.Store(1)
	return x, s.view(func(t *txn) {
		if next := t.table(metaTable).get(nextFileKey); next != nil {
			x.nextFile = fileNumber(be.Uint32(next))
		}
		for key, value := range t.table(filesTable).from(nil) {
			x.rows[fileNumber(be.Uint32(key))] = &fileRow{indexed: be.Uint32(value), finished: value[4]&1 != 0, damaged: value[4]&2 != 0}
		}
		for key, value := range t.table(copiesTable).from(nil) {
			e := decodeEntry(key, value)
			x.countInFile(e, 1)
			x.countInTotals(e, 1)
		}
	})
}

// row gives a file's row, creating it if need be.
func (x *chunkIndex) row(n fileNumber) *fileRow {
	if x.rows[n] == nil {
		x.rows[n] = &fileRow{}
		x.nextFile = max(x.nextFile, n+1)
	}
	return x.rows[n]
}

// setIndexed notes, for the next commit, the last indexed ordinal of a file and whether it is
// finished.
func (x *chunkIndex) setIndexed(n fileNumber, indexed uint32, finished bool) {
	row := x.row(n)
	row.indexed, row.finished, x.dirty[n] = indexed, finished, true
}

func (x *chunkIndex) noteDamage(n fileNumber) {
	x.row(n).damaged, x.dirty[n] = true, true
}

func (x *chunkIndex) forgetFile(n fileNumber) {
	delete(x.rows, n)
	x.dirty[n] = true
}

func (x *chunkIndex) countInFile(e entry, sign int64) {
	row := x.row(e.at.file)
	row.copies += int(sign)
	row.live += sign * e.extent()
}

func (x *chunkIndex) countInTotals(e entry, sign int64) {
	x.used.Add(sign * int64(e.Size))
	x.count.Add(sign)
}

// add makes pending entries for chunks that are not held yet.
func (x *chunkIndex) add(entries []entry) {
	x.mu.Lock()
	defer x.mu.Unlock()
	for _, e := range entries {
		x.pending[e.ID] = e
		x.countInFile(e, 1)
		x.countInTotals(e, 1)
		x.generation.Add(1)
	}
}

func (x *chunkIndex) flushIfFull(a allowance) error {
	if len(x.pending) < pendingLimit {
		return nil
	}
	return x.commit(a, nil, nil)
}

// commit writes the pending entries and changed rows to state.db, and also changes the entries in
// old, which must be current. If next is empty they are removed; otherwise next[i] replaces old[i].
func (x *chunkIndex) commit(a allowance, old, next []entry) error {
	waiting := x.sortedPending()
	err := x.store.update(a, func(t *txn) {
		copies, files := t.table(copiesTable), t.table(filesTable)
		for _, e := range slices.Concat(waiting, next) {
			copies.put(e.ID[:], e.encode())
		}
		for _, e := range old[len(next):] {
			copies.delete(e.ID[:])
		}
		for n := range x.dirty {
			if row := x.rows[n]; row != nil {
				files.put(key32(uint32(n)), append(key32(row.indexed), flagByte(row.finished)|flagByte(row.damaged)<<1))
			} else {
				files.delete(key32(uint32(n)))
			}
		}
		if len(x.dirty) > 0 {
			t.table(metaTable).put(nextFileKey, key32(uint32(x.nextFile)))
		}
	})
	if err != nil {
		return err
	}
	clear(x.dirty)
	x.mu.Lock()
	defer x.mu.Unlock()
	clear(x.pending)
	for i, e := range old {
		x.countInFile(e, -1)
		if len(next) == 0 {
			x.countInTotals(e, -1)
		} else {
			x.countInFile(next[i], 1)
		}
		if len(next) == 0 || next[i].Copy != e.Copy {
			x.generation.Add(1)
		}
	}
	return nil
}

func (x *chunkIndex) sortedPending() []entry {
	x.mu.RLock()
	entries := slices.Collect(maps.Values(x.pending))
	x.mu.RUnlock()
	slices.SortFunc(entries, func(a, b entry) int { return a.ID.Compare(b.ID) })
	return entries
}

func (x *chunkIndex) get(id chord.ID) (e entry, held bool, err error) {
	// Pending entries are checked first: one that a commit removes meanwhile is in the table by
	// then.
	x.mu.RLock()
	e, held = x.pending[id]
	x.mu.RUnlock()
	if held {
		return e, true, x.store.healthy()
	}
	err = x.store.view(func(t *txn) {
		if value := t.table(copiesTable).get(id[:]); value != nil {
			e, held = decodeEntry(id[:], value), true
		}
	})
	return e, held, err
}

// getAll gives the entries of those chunks that are held.
func (x *chunkIndex) getAll(ids []chord.ID) ([]entry, error) {
	entries := make([]entry, 0, len(ids))
	for _, id := range ids {
		if e, held, err := x.get(id); err != nil {
			return nil, err
		} else if held {
			entries = append(entries, e)
		}
	}
	return entries, nil
}

// scan visits the stored and pending entries of a range in order of ID, and reports whether it
// reached the end.
func (x *chunkIndex) scan(keys keyRange, visit func(entry) bool) (bool, error) {
	waiting := slices.DeleteFunc(x.sortedPending(), func(e entry) bool { return !between(e.ID[:], keys.low, keys.high) })
	more, err := x.store.walk(copiesTable, keys, wholeValues, func(key, value []byte) bool {
		for ; len(waiting) > 0; waiting = waiting[1:] {
			order := bytes.Compare(waiting[0].ID[:], key)
			if order > 0 {
				break
			}
			if order < 0 && !visit(waiting[0]) {
				return false
			}
		}
		return visit(decodeEntry(key, value))
	})
	for ; more && len(waiting) > 0; waiting = waiting[1:] {
		more = visit(waiting[0])
	}
	return more, err
}

// filter gives the entries that match, in order of ID.
func (x *chunkIndex) filter(match func(entry) bool) (entries []entry, err error) {
	_, err = x.scan(keyRange{}, func(e entry) bool {
		if match(e) {
			entries = append(entries, e)
		}
		return true
	})
	return entries, err
}
