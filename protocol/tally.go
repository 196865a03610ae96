package protocol

import (
	"crypto/subtle"
	"encoding/binary"
	"math/bits"

	"github.com/ringvault/ringvault/chord"
)

// Tally is the digest of a set, in 256 buckets, whatever the order of its elements. Two
// peers compare the one total first, then the buckets, and exchange only the elements
// of those that differ. It detects accidental differences, not forged ones: what is
// exchanged is checked by other means. The zero value is the empty set. It has no lock.
type Tally [256]Sum

// BucketSet has a bit for each bucket of a Tally.
type BucketSet [32]byte

func bucketOf(key chord.ID) uint8 { return key[len(key)-1] }

// Add adds the element at key whose content has the given sum. Adding it again removes it.
func (t *Tally) Add(key chord.ID, s Sum) {
	b := &t[bucketOf(key)]
	subtle.XORBytes(b[:], b[:], s[:])
}

// AddCopy adds a held body, together with its standing.
func (t *Tally) AddCopy(chunk chord.ID, shard Shard, s Standing) {
	// The chunk's ID is random already. Multiplying it by an odd number made of the
	// shard and the standing keeps equal changes to two chunks from cancelling out.
	factor := uint64(shard)<<24 | uint64(s.Perceived)<<8 | 1
	if s.Surplus {
		factor |= 2
	}
	var sum Sum
	binary.BigEndian.PutUint64(sum[:], binary.BigEndian.Uint64(chunk[8:])*factor)
	binary.BigEndian.PutUint64(sum[8:], binary.BigEndian.Uint64(chunk[16:])*factor)
	t.Add(chunk, sum)
}

// Total is the sum of the whole set.
func (t *Tally) Total() (total Sum) {
	for i := range t {
		subtle.XORBytes(total[:], total[:], t[i][:])
	}
	return total
}

// Against answers a peer that sent its total: with nothing if the totals agree,
// else with all buckets.
func (t *Tally) Against(theirs Sum) Buckets {
	if t.Total() == theirs {
		return nil
	}
	return append(Buckets(nil), t[:]...)
}

// Differing gives the buckets in which t differs from an answer of Against.
func (t *Tally) Differing(theirs Buckets) (set BucketSet) {
	for i := range min(len(theirs), len(t)) {
		if t[i] != theirs[i] {
			set[i/8] |= 1 << (i % 8)
		}
	}
	return set
}

// Has reports whether key falls in one of the buckets.
func (s BucketSet) Has(key chord.ID) bool { return s[bucketOf(key)/8]&(1<<(bucketOf(key)%8)) != 0 }

// Len counts the buckets.
func (s BucketSet) Len() (n int) {
	for _, b := range s {
		n += bits.OnesCount8(b)
	}
	return n
}

// Halves splits the set in two, for when its elements are too many for one message.
func (s BucketSet) Halves() (halves [2]BucketSet) {
	for i, n := 0, 0; i < 256; i++ {
		if bit := byte(1) << (i % 8); s[i/8]&bit != 0 {
			halves[n%2][i/8] |= bit
			n++
		}
	}
	return halves
}
