package protocol

import (
	"testing"

	"github.com/ringvault/ringvault/chord"
)

var nameSizes = map[Kind]int{KindTombstone: 32, KindCatalogue: 16, KindWriter: 0, KindHead: 0, KindPair: 5, KindMember: 0, KindRevocation: 32}

func someRecord(kind Kind, author string) Record {
	return Record{Kind: kind, Copies: 9, Version: 4, Name: noise(1, nameSizes[kind]), Value: []byte("value")}.Signed(keyOf(author))
}

func TestRecordsAreSignedWhole(t *testing.T) {
	for kind := range nameSizes {
		r := someRecord(kind, "a")
		wantEveryByteToCount(t, formOf(t, r), new(Record))
		if len(formOf(t, r)) != r.Size() {
			t.Errorf("a record of kind %d has another size than it says", kind)
		}
	}
}

func TestOnlyPairsShareSlotsBetweenAuthors(t *testing.T) {
	seen := map[Slot]bool{}
	for kind := range nameSizes {
		a, b := someRecord(kind, "a").Slot(), someRecord(kind, "b").Slot()
		if (a == b) != (kind == KindPair) || seen[a] || seen[b] {
			t.Errorf("kind %d has the slots %v and %v", kind, a, b)
		}
		seen[a], seen[b] = true, true
	}
}

func TestRecordsThatShareAKey(t *testing.T) {
	if r := someRecord(KindTombstone, "a"); r.RingKey() != chord.ID(r.Name) {
		t.Error("a tombstone is not at its chunk's key")
	}
	if someRecord(KindWriter, "a").RingKey() != someRecord(KindHead, "a").RingKey() {
		t.Error("the writer and the head are apart")
	}
	entry, laterEpoch, next := someRecord(KindCatalogue, "a"), someRecord(KindCatalogue, "a"), someRecord(KindCatalogue, "a")
	laterEpoch.Name[15]++
	next.Name[7]++
	if entry.RingKey() != laterEpoch.RingKey() || entry.Slot() == laterEpoch.Slot() || entry.RingKey() == next.RingKey() {
		t.Error("catalogue entries are not placed by their number")
	}
}

func TestOneOfTwoRecordsWins(t *testing.T) {
	a, b, later := someRecord(KindPair, "a"), someRecord(KindPair, "b"), someRecord(KindPair, "c")
	later.Version++
	if a.Supersedes(a) || a.Supersedes(b) == b.Supersedes(a) || !later.Supersedes(a) || b.Supersedes(later) {
		t.Error("the order is not total, or not by version first")
	}
}

func TestRecordLimits(t *testing.T) {
	check(t, Record{Kind: KindPair, Name: make([]byte, MaxName), Value: make([]byte, MaxValue)}.Signed(keyOf("a")).Verify())
	for want, r := range map[string]Record{
		"has no kind":        {},
		"kind 200 cannot":    {Kind: 200, Name: make([]byte, MaxName+1)},
		"name of 0 bytes":    {Kind: KindPair},
		"name of 1025 bytes": {Kind: KindPair, Name: make([]byte, MaxName+1)},
		"name of 31 bytes":   {Kind: KindTombstone, Name: make([]byte, 31)},
		"the limit is 65536": {Kind: KindMember, Value: make([]byte, MaxValue+1)},
	} {
		r = r.Signed(keyOf("a"))
		wantError(t, r.Verify(), want)
		wantError(t, new(Record).UnmarshalBinary(formOf(t, r)), want)
	}
}

func FuzzRecord(f *testing.F) {
	fuzzForm(f, func() signedForm { return new(Record) }, someRecord(KindTombstone, "a"), someRecord(KindPair, "a"), someRecord(KindHead, "a"))
}
