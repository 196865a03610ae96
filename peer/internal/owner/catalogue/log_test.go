package catalogue

import (
	"bytes"
	"reflect"
	"slices"
	"testing"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/protocol"
)

func TestGaps(t *testing.T) {
	s := newEntryLog()
	expect := func(when string, want ...uint64) {
		t.Helper()
		if got := s.gaps(0, 10); !slices.Equal(got, want) {
			t.Fatalf("%s, the gaps are %v; want %v", when, got, want)
		}
	}
	s.add(name{1, 5}, 1, entry{})
	expect("with one entry")
	s.await(name{3, 5})
	expect("after a head", 2, 3)
	s.add(name{3, 5}, 1, entry{PreviousEpoch: 5})
	s.add(name{2, 9}, 1, entry{PreviousEpoch: 5})
	expect("with another writer's second entry", 2)
	s.add(name{2, 5}, 1, entry{PreviousEpoch: 5})
	expect("with both")
}

func TestEntriesMeanTheSameInAnyOrder(t *testing.T) {
	entries := []entry{{Snapshot: &Snapshot{ID: SnapshotID{1}, Started: 9}}, {Snapshot: &Snapshot{ID: SnapshotID{2}, Started: 8}}, {Snapshot: &Snapshot{ID: SnapshotID{3}}}, {Forgotten: []SnapshotID{{2}}}}
	for _, order := range [][]int{{0, 1, 2, 3}, {3, 2, 1, 0}, {2, 3, 0, 1}} {
		s := newEntryLog()
		for _, i := range order {
			s.add(name{uint64(i + 1), 1}, 1, entries[i])
		}
		if list := s.list(); len(list) != 2 || list[0].ID[0] != 1 || list[1].ID[0] != 3 {
			t.Errorf("in the order %v the snapshots are %v", order, list)
		}
	}
}

func TestTheLargestEntriesFitARecord(t *testing.T) {
	keys, id := chunker.NewKeys([32]byte{1}), chord.ID(bytes.Repeat([]byte{0xff}, 32))
	degree := protocol.Degree{Data: 30, Parity: 2}
	for _, e := range []entry{
		{Chunks: slices.Repeat([]Chunk{{ID: id, Degree: degree, Length: 4 << 20, TableLength: 1 << 19}}, chunksPerEntry), Snapshot: &Snapshot{Path: bytes.Repeat([]byte{0xfe}, 4096), Degree: degree}},
		{Dropped: slices.Repeat([]chord.ID{id}, idsPerEntry)},
	} {
		rec, err := seal(keys, name{1, 1}, 1, e)
		if err != nil {
			t.Fatal(err)
		}
		if back, err := open(keys, rec); err != nil || !reflect.DeepEqual(back, e) {
			t.Errorf("the entry does not come back: %v", err)
		}
		rec.Name = name{2, 1}.bytes()
		if _, err := open(keys, rec); err == nil {
			t.Error("an entry opens under another number")
		}
	}
}
