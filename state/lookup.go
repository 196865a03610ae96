package state

import (
	"bytes"
	"hash/crc32"
	"maps"
	"slices"
	"sync"
)

const (
	// bins is the greatest number of rows in the lookup table.
	bins = 1 << 16
	// hintSize is the size of a stored hint: the fingerprint's lower half, a serial and an ordinal.
	hintSize = 2 + 4 + 4
	// mergeBytes bounds the rows that one commit of a merge rewrites.
	mergeBytes = 1 << 20
)

// memtableLimit is the number of hints, of 16 bytes each, at which the memtable is merged.
var memtableLimit = 1 << 19

// fingerprint is a short hash of a piece's ID. Its upper half is its bin.
type fingerprint uint32

func fingerprintOf(id [32]byte) fingerprint { return fingerprint(crc32.Checksum(id[:], castagnoli)) }

func (f fingerprint) bin() uint16 { return uint16(f >> 16) }

func binKey(bin uint16) []byte { return be.AppendUint16(nil, bin) }

// hint says where a piece with some fingerprint may be.
type hint struct {
	fp      fingerprint
	chunk   Serial
	ordinal uint32
	next    uint32 // in the same bin, counting from 1; 0 at the end
}

// lookup is a hash index from a piece's ID to the chunks that may hold the piece. IDs are random,
// so storing each hint as it came would rewrite a page per hint. Instead new hints gather in a
// memtable, which is merged into the lookup table in one pass in key order. The memtable needs no
// log, because Open builds it again from the piece lists that are marked as unmerged.
//
// Any goroutine may call fromMemtable. The other methods need Index.writing.
type lookup struct {
	live, stale int // hints of chunks that exist, and of removed ones
	unmerged    map[Serial]bool

	mu    sync.RWMutex // guards heads and hints against the writer
	heads []uint32     // the first hint of each bin; nil while the memtable is empty
	hints []hint
}

// load builds the memtable and counts the stale hints. pieces is the total over all chunks.
func (l *lookup) load(t *txn, pieces int) {
	lists := t.table(listsTable)
	var list []Piece
	for key := range t.table(unmergedTable).from(nil) {
		s := Serial(be.Uint32(key))
		list = appendPieces(list[:0], lists, s)
		l.add(s, list)
	}
	stored := 0
	for _, row := range t.table(lookupTable).from(nil) {
		stored += len(row) / hintSize
	}
	l.live, l.stale = pieces, max(0, stored+len(l.hints)-pieces)
}

func (l *lookup) add(s Serial, pieces []Piece) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.heads == nil {
		l.heads, l.unmerged = make([]uint32, bins), map[Serial]bool{}
	}
	l.unmerged[s] = true
	l.live += len(pieces)
	for i, p := range pieces {
		fp := fingerprintOf(p.ID)
		l.hints = append(l.hints, hint{fp, s, uint32(i), l.heads[fp.bin()]})
		l.heads[fp.bin()] = uint32(len(l.hints))
	}
}

// markStale counts the hints of removed chunks. They can stay until the next merge, because Places
// checks every hint against the chunk's list.
func (l *lookup) markStale(pieces int) { l.live, l.stale = l.live-pieces, l.stale+pieces }

func (l *lookup) full() bool { return len(l.hints) >= memtableLimit }

func (l *lookup) mostlyStale() bool { return l.stale > max(l.live, memtableLimit/32) }

func (l *lookup) first(bin uint16) uint32 {
	if l.heads == nil {
		return 0
	}
	return l.heads[bin]
}

func (l *lookup) fromMemtable(fp fingerprint, places []Place) []Place {
	l.mu.RLock()
	defer l.mu.RUnlock()
	for i := l.first(fp.bin()); i != 0; i = l.hints[i-1].next {
		if h := l.hints[i-1]; h.fp == fp {
			places = append(places, Place{Chunk: h.chunk, Ordinal: h.ordinal})
		}
	}
	return places
}

func fromTable(t *txn, fp fingerprint, places []Place) []Place {
	for row := t.table(lookupTable).get(binKey(fp.bin())); len(row) >= hintSize; row = row[hintSize:] {
		if be.Uint16(row) == uint16(fp) {
			places = append(places, Place{Chunk: Serial(be.Uint32(row[2:])), Ordinal: be.Uint32(row[6:])})
		}
	}
	return places
}

// merge moves the memtable into the table, and leaves out the hints of chunks that are no longer
// known. An interrupted merge can be run again.
func (l *lookup) merge(s *store, known func(Serial) bool) error {
	if l.stale == 0 {
		known = func(Serial) bool { return true }
	}
	for next := 0; next < bins; {
		from := next
		err := s.update(ordinaryWrite, func(t *txn) {
			next = l.mergeBins(t.table(lookupTable), from, known)
		})
		if err != nil {
			return err
		}
		crashPoint("bins merged")
	}
	err := s.update(ordinaryWrite, func(t *txn) {
		unmerged := t.table(unmergedTable)
		for _, serial := range slices.Sorted(maps.Keys(l.unmerged)) {
			unmerged.delete(serial.key())
		}
	})
	if err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.heads, l.hints, l.unmerged, l.stale = nil, nil, nil, 0
	return nil
}

// mergeBins merges as many bins as one commit should take, and gives the bin at which to go on.
func (l *lookup) mergeBins(rows *table, bin int, known func(Serial) bool) int {
	var row []byte
	for size := 0; bin < bins && size < mergeBytes; bin++ {
		key := binKey(uint16(bin))
		old := rows.get(key)
		row = row[:0]
		for h := range slices.Chunk(old, hintSize) {
			// A stored hint of an unmerged chunk is left from an interrupted merge. It is skipped,
			// because the memtable has it too.
			if s := Serial(be.Uint32(h[2:])); !l.unmerged[s] && known(s) {
				row = append(row, h...)
			}
		}
		for i := l.first(uint16(bin)); i != 0; i = l.hints[i-1].next {
			if h := l.hints[i-1]; known(h.chunk) {
				row = be.AppendUint32(be.AppendUint32(be.AppendUint16(row, uint16(h.fp)), uint32(h.chunk)), h.ordinal)
			}
		}
		switch {
		case bytes.Equal(row, old):
			continue
		case len(row) == 0:
			rows.delete(key)
		default:
			rows.putLast(key, row)
		}
		size += max(len(row), len(old)) + 2*elementSize
	}
	return bin
}
