package impact

import (
	"testing"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/protocol"
)

func TestAssign(t *testing.T) {
	holder := func(n byte) protocol.Holder {
		return protocol.Holder{Peer: chord.Peer{ID: chord.ID{n}}, Member: protocol.MemberID{n}}
	}
	newChunk := func(owner byte, keptBy ...byte) *chunk {
		c := &chunk{ListedChunk: protocol.ListedChunk{Owner: protocol.MemberID{owner}, Size: 10}}
		for _, n := range keptBy {
			c.kept = append(c.kept, protocol.Holding{Holder: holder(n)})
		}
		return c
	}
	twoShards := newChunk(9)
	for name, c := range map[string]struct {
		chunks []*chunk
		room   [2]int64
		// want has each body's holder, or 0 for none.
		want []byte
	}{
		"the nearest peer that has room":   {[]*chunk{newChunk(9), newChunk(9), newChunk(9)}, [2]int64{25, 100}, []byte{1, 1, 2}},
		"neither the owner nor a holder":   {[]*chunk{newChunk(1, 2)}, [2]int64{100, 100}, []byte{0}},
		"one body of a chunk on each peer": {[]*chunk{twoShards, twoShards, twoShards}, [2]int64{100, 100}, []byte{1, 2, 0}},
		"room is left for the choosiest":   {[]*chunk{newChunk(9), newChunk(2)}, [2]int64{10, 10}, []byte{2, 1}},
	} {
		var moves []move
		for _, chunk := range c.chunks {
			moves = append(moves, move{chunk: chunk})
		}
		assign(moves, []peer{{holder(1), c.room[0]}, {holder(2), c.room[1]}})
		for i, m := range moves {
			if m.placed() != (c.want[i] != 0) || m.placed() && *m.to != holder(c.want[i]) {
				t.Errorf("%s: body %d goes to %v, want holder %d", name, i, m.to, c.want[i])
			}
		}
	}
}
