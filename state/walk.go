package state

import (
	"bytes"
	"math"

	"github.com/ringvault/ringvault/chord"
)

// walkBytes is about how much a walk copies out of one transaction.
const walkBytes = 128 << 10

// keyRange is the keys in [low, high). A nil high has no bound.
type keyRange struct{ low, high []byte }

// arcRanges gives, in ring order, the keys that begin with an ID in (from, to].
func arcRanges(from, to chord.ID) []keyRange {
	// A key is an ID and at most a record's tag, so this suffix sorts after every key with that ID.
	past := bytes.Repeat([]byte{0xFF}, 17)
	low, high := append(from[:], past...), append(to[:], past...)
	if bytes.Compare(low, high) < 0 {
		return []keyRange{{low, high}}
	}
	return []keyRange{{low, nil}, {nil, high}}
}

// wholeValues asks walk not to cut values short.
const wholeValues = math.MaxInt

// walk visits a range of a table, with at most keep bytes of each value, and
// reports whether visit let it get to the end. It copies a batch at a time and
// visits it outside the transaction. The next batch reuses the slices.
func (s *store) walk(name tableName, r keyRange, keep int, visit func(key, value []byte) bool) (bool, error) {
	var buf []byte
	var sizes [][2]int
	for more := true; more; {
		buf, sizes, more = buf[:0], sizes[:0], false
		err := s.view(func(t *txn) {
			for key, value := range t.table(name).from(r.low) {
				if r.high != nil && bytes.Compare(key, r.high) >= 0 {
					break
				}
				if more = len(buf) >= walkBytes; more {
					r.low = bytes.Clone(key)
					break
				}
				value = value[:min(keep, len(value))]
				buf = append(append(buf, key...), value...)
				sizes = append(sizes, [2]int{len(key), len(key) + len(value)})
			}
		})
		if err != nil {
			return false, err
		}
		rest := buf
		for _, n := range sizes {
			if !visit(rest[:n[0]:n[0]], rest[n[0]:n[1]:n[1]]) {
				return false, nil
			}
			rest = rest[n[1]:]
		}
	}
	return true, nil
}
