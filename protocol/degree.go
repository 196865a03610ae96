package protocol

import (
	"fmt"
	"strconv"
)

const (
	maxCopies = 16
	maxShards = 32
)

// Degree says how a chunk is spread: Data+Parity bodies, of which any Data
// are enough. With one data shard, every body is a whole copy. The zero value
// is not valid.
type Degree struct {
	_      struct{} `cbor:",toarray"`
	Data   uint8
	Parity uint8
}

// Shard numbers the bodies of an erasure-coded chunk, data shards first. Whole
// copies are all shard 0.
type Shard uint8

// Total is the number of bodies, each on a member of its own.
func (d Degree) Total() int { return int(d.Data) + int(d.Parity) }

// Replicated reports whether every body is a whole copy.
func (d Degree) Replicated() bool { return d.Data == 1 }

// Distinct is the number of different bodies.
func (d Degree) Distinct() int {
	if d.Replicated() {
		return 1
	}
	return d.Total()
}

// Valid reports whether the degree is within the limits of the format.
func (d Degree) Valid() bool {
	if d.Replicated() {
		return d.Total() <= maxCopies
	}
	return d.Data > 1 && d.Parity > 0 && d.Total() <= maxShards
}

// String gives the degree as users type it: "3" or "4+2".
func (d Degree) String() string {
	if d.Replicated() {
		return strconv.Itoa(d.Total())
	}
	return fmt.Sprintf("%d+%d", d.Data, d.Parity)
}

// Standing is what the responsible peer tells a holder about one copy.
type Standing struct {
	_ struct{} `cbor:",toarray"`
	// Perceived counts the chunk's live copies or distinct shards.
	Perceived uint8
	// Surplus marks a copy that the chunk can do without.
	Surplus bool
}
