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

// pendingLimit is the number of entries at which they go into state.db.
const pendingLimit = 256

var nextFileKey = []byte("file")

// entry is a copy and where its frame lies.
type entry struct {
	Copy
	at spot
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
		spot{file: fileNumber(be.Uint32(b[40:])), page: be.Uint32(b[44:]), label: be.Uint16(b[48:])},
	}
}

func compareIDs(a, b chord.ID) int { return bytes.Compare(a[:], b[:]) }

// fileRow is what is known of one chunk file. Only indexed and sealed are stored.
type fileRow struct {
	indexed uint32 // frames up to this ordinal were entered; those without an entry are dead
	sealed  bool   // no frame follows them
	damaged bool   // it has lost copies, and may be put right while the peer is stopped

	copies  int
	live    int64       // the extents of the copies
	info    os.FileInfo // as the file was last seen; nil before that
	suspect bool        // something else has changed it
}

func (r *fileRow) size() int64 {
	if r.info == nil {
		return 0
	}
	return r.info.Size()
}

// ledger is the holder's index. New entries wait in memory, since their frames
// are synced and Open finds them again: so a Put syncs one file, not two.
// Every commit takes along all that waits, with the rows that say how far each
// file is entered.
//
// Anyone may read entries. All else is for the one writer that Chunks admits.
type ledger struct {
	store *store

	files    map[fileNumber]*fileRow
	dirty    map[fileNumber]bool // rows to write, or to delete if not in files
	nextFile fileNumber

	used, count atomic.Int64
	generation  atomic.Uint64

	mu      sync.RWMutex // guards pending against the writer
	pending map[chord.ID]entry
}

func loadLedger(s *store) (*ledger, error) {
	l := &ledger{store: s, files: map[fileNumber]*fileRow{}, dirty: map[fileNumber]bool{}, pending: map[chord.ID]entry{}, nextFile: 1}
	l.generation.Store(1)
	return l, s.view(func(t *txn) error {
		if next := t.table(metaTable).get(nextFileKey); next != nil {
			l.nextFile = fileNumber(be.Uint32(next))
		}
		t.table(filesTable).each(nil, func(key, value []byte) bool {
			l.files[fileNumber(be.Uint32(key))] = &fileRow{indexed: be.Uint32(value), sealed: value[4]&1 != 0, damaged: value[4]&2 != 0}
			return true
		})
		t.table(copiesTable).each(nil, func(key, value []byte) bool {
			e := decodeEntry(key, value)
			l.tally(e, 1)
			l.total(e, 1)
			return true
		})
		return nil
	})
}

// row gives a file's row, which is new if need be.
func (l *ledger) row(n fileNumber) *fileRow {
	if l.files[n] == nil {
		l.files[n] = &fileRow{}
		l.nextFile = max(l.nextFile, n+1)
	}
	return l.files[n]
}

// advance notes how far a file is entered.
func (l *ledger) advance(n fileNumber, indexed uint32, sealed bool) {
	row := l.row(n)
	row.indexed, row.sealed, l.dirty[n] = indexed, sealed, true
}

func (l *ledger) noteDamage(n fileNumber) {
	l.row(n).damaged, l.dirty[n] = true, true
}

func (l *ledger) forgetFile(n fileNumber) {
	delete(l.files, n)
	l.dirty[n] = true
}

func (l *ledger) tally(e entry, sign int64) {
	row := l.row(e.at.file)
	row.copies += int(sign)
	row.live += sign * e.extent()
}

func (l *ledger) total(e entry, sign int64) {
	l.used.Add(sign * int64(e.Size))
	l.count.Add(sign)
}

// add enters chunks that are not held yet.
func (l *ledger) add(entries []entry) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, e := range entries {
		l.pending[e.ID] = e
		l.tally(e, 1)
		l.total(e, 1)
		l.generation.Add(1)
	}
}

func (l *ledger) flushIfFull() error {
	if len(l.pending) < pendingLimit {
		return nil
	}
	return l.commit(ordinary, nil, nil)
}

// commit syncs what waits, and replaces the entries in old, which are as get
// gave them. Either next is empty, which removes them, or it has the new entry
// of each.
func (l *ledger) commit(c claim, old, next []entry) error {
	waiting := l.waiting()
	err := l.store.update(c, func(t *txn) error {
		copies, files := t.table(copiesTable), t.table(filesTable)
		for _, e := range slices.Concat(waiting, next) {
			copies.put(e.ID[:], e.encode())
		}
		for _, e := range old[len(next):] {
			copies.delete(e.ID[:])
		}
		for n := range l.dirty {
			if row := l.files[n]; row != nil {
				files.put(key32(uint32(n)), append(key32(row.indexed), flagByte(row.sealed)|flagByte(row.damaged)<<1))
			} else {
				files.delete(key32(uint32(n)))
			}
		}
		if len(l.dirty) > 0 {
			t.table(metaTable).put(nextFileKey, key32(uint32(l.nextFile)))
		}
		return nil
	})
	if err != nil {
		return err
	}
	clear(l.dirty)
	l.mu.Lock()
	defer l.mu.Unlock()
	clear(l.pending)
	for i, e := range old {
		l.tally(e, -1)
		if len(next) == 0 {
			l.total(e, -1)
		} else {
			l.tally(next[i], 1)
		}
		if len(next) == 0 || next[i].Copy != e.Copy {
			l.generation.Add(1)
		}
	}
	return nil
}

// waiting gives the pending entries in order of ID.
func (l *ledger) waiting() []entry {
	l.mu.RLock()
	entries := slices.Collect(maps.Values(l.pending))
	l.mu.RUnlock()
	slices.SortFunc(entries, func(a, b entry) int { return compareIDs(a.ID, b.ID) })
	return entries
}

func (l *ledger) get(id chord.ID) (e entry, held bool, err error) {
	// Pending entries come first: what leaves them is in the table by then.
	l.mu.RLock()
	e, held = l.pending[id]
	l.mu.RUnlock()
	if held {
		return e, true, l.store.healthy()
	}
	err = l.store.view(func(t *txn) error {
		if value := t.table(copiesTable).get(id[:]); value != nil {
			e, held = decodeEntry(id[:], value), true
		}
		return nil
	})
	return e, held, err
}

// getAll gives the entries of those chunks that are held.
func (l *ledger) getAll(ids []chord.ID) ([]entry, error) {
	entries := make([]entry, 0, len(ids))
	for _, id := range ids {
		if e, held, err := l.get(id); err != nil {
			return nil, err
		} else if held {
			entries = append(entries, e)
		}
	}
	return entries, nil
}

// scan visits a range in order, and reports whether visit let it get to the end.
func (l *ledger) scan(keys keyRange, visit func(entry) bool) (bool, error) {
	waiting := slices.DeleteFunc(l.waiting(), func(e entry) bool { return !keys.has(e.ID[:]) })
	more, err := l.store.walk(copiesTable, keys, wholeValues, func(key, value []byte) bool {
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

// where gives the entries that match, in order of ID.
func (l *ledger) where(match func(entry) bool) (entries []entry, err error) {
	_, err = l.scan(keyRange{}, func(e entry) bool {
		if match(e) {
			entries = append(entries, e)
		}
		return true
	})
	return entries, err
}
