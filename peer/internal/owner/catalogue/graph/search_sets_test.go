package graph_test

import (
	"fmt"
	"iter"
	"math/bits"
	"strings"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"
	"github.com/ringvault/ringvault/protocol"
)

// The search numbers all things from 0, and keeps sets of them as bits. Snapshots are numbered in the order in which
// their content was read, and entries and chunks in the order in which they were made.
type (
	holderSet   uint8
	pieceSet    uint8
	chunkSet    uint16
	snapshotSet uint16
	entrySet    uint64
)

// The files that are backed up consist of these pieces.
const (
	pieceX pieceSet = 1 << iota
	pieceY
	pieceZ
)

type bitSet interface{ ~uint8 | ~uint16 | ~uint64 }

func contains[S bitSet](s S, i int) bool { return s>>i&1 != 0 }

func count[S bitSet](s S) int { return bits.OnesCount64(uint64(s)) }

// lowest gives the first element of a set that is not empty.
func lowest[S bitSet](s S) int { return bits.TrailingZeros64(uint64(s)) }

// highest gives the last element of a set, or -1.
func highest[S bitSet](s S) int { return bits.Len64(uint64(s)) - 1 }

func each[S bitSet](s S) iter.Seq[int] {
	return func(yield func(int) bool) {
		for rest := s; rest != 0 && yield(lowest(rest)); rest &= rest - 1 {
			continue
		}
	}
}

func names[S bitSet](s S, prefix, none string) string {
	var all []string
	for i := range each(s) {
		all = append(all, fmt.Sprint(prefix, i+1))
	}
	if all == nil {
		return none
	}
	return strings.Join(all, "+")
}

func (s holderSet) String() string   { return names(s, "h", "nobody") }
func (s pieceSet) String() string    { return names(s, "p", "no piece") }
func (s chunkSet) String() string    { return names(s, "c", "no chunk") }
func (s snapshotSet) String() string { return names(s, "s", "no snapshot") }

func memberID(h int) protocol.MemberID  { return protocol.MemberID{byte(h)} }
func chunkID(c int) chord.ID            { return chord.ID{byte(c)} }
func snapshotID(s int) graph.SnapshotID { return graph.SnapshotID{byte(s)} }

func convert[S bitSet, T any](s S, one func(int) T) (all []T) {
	for i := range each(s) {
		all = append(all, one(i))
	}
	return all
}

func (s chunkSet) ids() []chord.ID            { return convert(s, chunkID) }
func (s snapshotSet) ids() []graph.SnapshotID { return convert(s, snapshotID) }

func (s chunkSet) listing() []graph.Chunk {
	return convert(s, func(c int) graph.Chunk { return graph.Chunk{ID: chunkID(c)} })
}

func (s chunkSet) tags() []graph.ChunkTag {
	return convert(s, func(c int) graph.ChunkTag { return graph.TagOf(chunkID(c)) })
}

func setOf(snapshots []graph.Snapshot) (s snapshotSet) {
	for _, snapshot := range snapshots {
		s |= 1 << snapshot.ID[0]
	}
	return s
}
