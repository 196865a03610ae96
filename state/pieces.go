package state

import (
	"bytes"
	"cmp"
	"slices"
)

// Piece is a piece's name and where it lies in its chunk.
type Piece struct {
	ID             [32]byte
	Offset, Length uint32
}

// Place is where a piece lies. Ordinal is its position in its chunk's list.
type Place struct {
	Chunk                   Serial
	Ordinal, Offset, Length uint32
}

const (
	pieceSize = 32 + 4 + 4
	// segmentPieces is the number of pieces in one value of a chunk's list; four such segments fill
	// a page. If a list were one value, bbolt would write it again with each of the next few lists.
	segmentPieces = 24
	maxPieces     = 1 << 20
)

func segmentKey(s Serial, segment uint32) []byte {
	return be.AppendUint32(be.AppendUint32(make([]byte, 0, 8), uint32(s)), segment)
}

func decodePiece(b []byte) Piece {
	return Piece{ID: [32]byte(b), Offset: be.Uint32(b[32:]), Length: be.Uint32(b[36:])}
}

func putPieces(t *txn, s Serial, pieces []Piece) {
	lists := t.table(listsTable)
	var b []byte
	var n uint32
	for segment := range slices.Chunk(pieces, segmentPieces) {
		b = b[:0]
		for _, p := range segment {
			b = be.AppendUint32(be.AppendUint32(append(b, p.ID[:]...), p.Offset), p.Length)
		}
		lists.putLast(segmentKey(s, n), b)
		n++
	}
	t.table(unmergedTable).put(s.key(), nil)
}

func appendPieces(pieces []Piece, lists *table, s Serial) []Piece {
	prefix := s.key()
	for key, value := range lists.from(prefix) {
		if !bytes.HasPrefix(key, prefix) {
			break
		}
		for b := range slices.Chunk(value, pieceSize) {
			pieces = append(pieces, decodePiece(b))
		}
	}
	return pieces
}

func deletePieces(t *txn, s Serial) {
	lists := t.table(listsTable)
	for n := uint32(0); lists.delete(segmentKey(s, n)); {
		n++
	}
	t.table(unmergedTable).delete(s.key())
}

// Pieces gives a chunk's pieces in the order in which they were added, and
// none for an unknown serial.
func (x *Index) Pieces(s Serial) ([]Piece, error) {
	c, _ := x.Chunk(s)
	pieces := slices.Grow([]Piece(nil), int(c.Pieces))
	err := x.store.view(func(t *txn) {
		pieces = appendPieces(pieces, t.table(listsTable), s)
	})
	if err != nil {
		return nil, err
	}
	return pieces, nil
}

// Places gives every place of a piece, oldest chunk first. It overwrites buf,
// and uses it for the result if that fits.
func (x *Index) Places(id [32]byte, buf []Place) ([]Place, error) {
	fp := fingerprintOf(id)
	// The memtable is read first: a hint that a merge removes meanwhile is in the table by then.
	places := x.lookup.fromMemtable(fp, buf[:0])
	err := x.store.view(func(t *txn) {
		if places = fromTable(t, fp, places); len(places) == 0 {
			return
		}
		slices.SortFunc(places, func(a, b Place) int {
			return cmp.Or(cmp.Compare(a.Chunk, b.Chunk), cmp.Compare(a.Ordinal, b.Ordinal))
		})
		// A fingerprint only suggests a place. The chunk's list decides.
		lists, candidates := t.table(listsTable), slices.Compact(places)
		places = places[:0]
		for _, c := range candidates {
			segment := lists.get(segmentKey(c.Chunk, c.Ordinal/segmentPieces))
			if b := subslice(segment, c.Ordinal%segmentPieces*pieceSize, pieceSize); b != nil && [32]byte(b) == id {
				p := decodePiece(b)
				places = append(places, Place{c.Chunk, c.Ordinal, p.Offset, p.Length})
			}
		}
	})
	if err != nil {
		return nil, err
	}
	return places, nil
}
