package simulator

import (
	"encoding/binary"
	"fmt"
	"math/big"
	"math/rand/v2"
	"strings"

	"github.com/ringvault/ringvault/chord"
)

// MaxBits is the width of the daemon's IDs.
const MaxBits = 8 * len(chord.ID{})

// ParseIDs reads decimal numbers separated by commas, such as "5,2,3,1".
func ParseIDs(list string) ([]chord.ID, error) {
	var ids []chord.ID
	for field := range strings.SplitSeq(list, ",") {
		number, ok := new(big.Int).SetString(strings.TrimSpace(field), 10)
		if !ok || number.Sign() < 0 || number.BitLen() > MaxBits {
			return nil, fmt.Errorf("%q is not a whole number from 0 to 2^%d-1", field, MaxBits)
		}
		var id chord.ID
		number.FillBytes(id[:])
		ids = append(ids, id)
	}
	return ids, nil
}

// Decimal writes an ID as ParseIDs reads it.
func Decimal(id chord.ID) string { return toNumber(id).String() }

func toNumber(id chord.ID) *big.Int { return new(big.Int).SetBytes(id[:]) }

// fitsRing reports whether a ring of that width has count different IDs.
func fitsRing(count, bits int) bool { return bits >= 31 || count <= 1<<bits }

func randomID(random *rand.Rand, bits int) chord.ID {
	var id chord.ID
	for at := 0; at < len(id); at += 8 {
		binary.BigEndian.PutUint64(id[at:], random.Uint64())
	}
	spare := MaxBits - bits
	clear(id[:spare/8])
	id[spare/8] &= 0xff >> (spare % 8)
	return id
}

// randomIDs draws count different IDs, which the ring must have room for.
func randomIDs(random *rand.Rand, count, bits int) []chord.ID {
	ids := make([]chord.ID, 0, count)
	taken := make(map[chord.ID]bool, count)
	for len(ids) < count {
		if id := randomID(random, bits); !taken[id] {
			taken[id] = true
			ids = append(ids, id)
		}
	}
	return ids
}
