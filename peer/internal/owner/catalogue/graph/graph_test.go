package graph_test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"
	"github.com/ringvault/ringvault/protocol"
)

// book is a graph with the entries that it was given.
type book struct {
	*graph.Graph
	t       *testing.T
	random  *rand.ChaCha8
	entries []graph.Entry
}

func newBook(t *testing.T, seed byte) *book {
	return &book{Graph: graph.New(), t: t, random: rand.NewChaCha8([32]byte{seed})}
}

// read adds those of the entries that are new, as another writer's.
func (b *book) read(entries ...graph.Entry) *book {
	for _, e := range entries {
		if !b.Has(e.ID) {
			b.Add(b.End()+1, e, false)
			b.entries = append(b.entries, e)
		}
	}
	return b
}

// write composes and adds entries, and gives them as a reader would decode them.
func (b *book) write(facts graph.Entry) []graph.Entry {
	b.t.Helper()
	entries, err := b.Compose(facts, b.random)
	if err != nil {
		b.t.Fatal(err)
	}
	for i, e := range entries {
		encoded, err := protocol.Marshal(e)
		if err != nil || len(encoded) > 60<<10 {
			b.t.Fatalf("entry %d of %d has %d bytes, and the error %v", i+1, len(entries), len(encoded), err)
		}
		if entries[i], err = protocol.Unmarshal[graph.Entry](encoded); err != nil {
			b.t.Fatalf("entry %d of %d cannot be decoded: %v", i+1, len(entries), err)
		}
		entries[i].ID = e.ID
		b.Add(b.End()+1, entries[i], true)
	}
	b.entries = append(b.entries, entries...)
	return entries
}

func (b *book) listed() (chunks []graph.Chunk) {
	for _, e := range b.entries {
		chunks = append(chunks, e.Chunks...)
	}
	return chunks
}

func (b *book) checkpoint() []graph.Entry { return b.write(b.Checkpoint(b.listed())) }

func (b *book) begin(id int, path string, now int64) graph.Entry {
	s := b.Begin([]byte(path), now)
	s.ID, s.Bytes = snapshotID(id), 1
	return graph.Entry{Snapshots: []graph.Snapshot{s}}
}

func (b *book) backUp(id int, path string, now int64) []graph.Entry {
	return b.write(b.begin(id, path, now))
}

// history lists the snapshots' numbers, with a star for each that is in a fork.
func (b *book) history() string {
	var all []string
	for _, s := range b.Snapshots() {
		all = append(all, fmt.Sprint(s.ID[0], map[bool]string{true: "*"}[s.Fork]))
	}
	return fmt.Sprint(all)
}

// meaning is all that a reader can tell of a catalogue, but for the entries that carry it and the links of its snapshots.
func (b *book) meaning() (facts graph.Entry, history string) {
	facts = b.Checkpoint(b.listed())
	facts.Covers = nil
	slices.SortFunc(facts.Chunks, func(a, b graph.Chunk) int { return a.ID.Compare(b.ID) })
	for i := range facts.Snapshots {
		facts.Snapshots[i].Follows = nil
	}
	return facts, b.history()
}

func (b *book) mustMean(other *book, when string) {
	b.t.Helper()
	got, gotHistory := b.meaning()
	want, wantHistory := other.meaning()
	if gotHistory != wantHistory || !reflect.DeepEqual(got, want) {
		b.t.Fatalf("%s, the catalogue is\n%s %+v\nand not\n%s %+v", when, gotHistory, got, wantHistory, want)
	}
}

// randomEntries lets three writers write facts of all kinds, with wrong clocks, and now and then read each other's.
func randomEntries(t *testing.T, random *rand.Rand) *book {
	writers := []*book{newBook(t, 1), newBook(t, 2), newBook(t, 3)}
	var groups []graph.EntryID
	for i := range 60 {
		b, some := writers[random.IntN(3)], random.IntN(i+1)
		switch known := b.Snapshots(); random.IntN(10) {
		case 0, 1, 2:
			facts := b.begin(i, string(rune('a'+random.IntN(2))), random.Int64N(20))
			facts.Chunks = []graph.Chunk{{ID: chunkID(i)}}
			b.write(facts)
		case 3:
			if len(known) > 0 {
				b.write(graph.Entry{Forgotten: []graph.SnapshotID{known[some%len(known)].ID}, Damaged: []graph.SnapshotID{known[0].ID}})
			}
		case 4:
			b.write(graph.Entry{Dropped: (chunkSet(1) << (some % 16)).ids(), Freed: (chunkSet(1) << random.IntN(16)).tags()})
		case 5:
			groups = append(groups, graph.EntryID{byte(i), 1})
			b.write(graph.Entry{Groups: []graph.Group{{ID: groups[len(groups)-1]}}, Retired: []graph.EntryID{groups[some%len(groups)]}})
		case 6:
			id := snapshotID(some % 8)
			b.write(graph.Entry{Settings: []graph.Setting{{Kind: graph.Note, Key: id[:], Version: random.Uint64N(3), Value: []byte{byte(i)}}}})
		case 7:
			b.checkpoint()
		default:
			b.read(writers[random.IntN(3)].entries...)
		}
	}
	return writers[0].read(writers[1].entries...).read(writers[2].entries...)
}

func TestEntriesMeanTheSameInAnyOrder(t *testing.T) {
	for seed := range uint64(200) {
		random := rand.New(rand.NewPCG(seed, 0))
		all := randomEntries(t, random)
		shuffled := slices.Clone(all.entries)
		random.Shuffle(len(shuffled), reflect.Swapper(shuffled))
		reader := newBook(t, 4).read(shuffled...)
		reader.mustMean(all, fmt.Sprint("in another order, with the seed ", seed))
		for _, e := range shuffled[:10] {
			reader.Add(reader.End()+1, e, false)
		}
		reader.mustMean(all, fmt.Sprint("with entries that were read twice, and the seed ", seed))
	}
}

func TestCheckpointMeansWhatItCovers(t *testing.T) {
	for seed := range uint64(200) {
		random := rand.New(rand.NewPCG(seed, 0))
		all := randomEntries(t, random)
		before := newBook(t, 4).read(all.entries...)
		reader := newBook(t, 5).read(all.checkpoint()...)
		reader.mustMean(before, fmt.Sprint("after a checkpoint, with the seed ", seed))
		for _, i := range random.Perm(len(before.entries)) {
			if e := before.entries[i]; !reader.Covered(e.ID) {
				t.Fatalf("with the seed %d, the checkpoint does not cover entry %d", seed, i)
			}
			reader.read(before.entries[i])
		}
		reader.mustMean(before, fmt.Sprint("once the covered entries have turned up again, with the seed ", seed))
	}
}

// many gives n values that differ in their first two bytes.
func many[T any](n int, one func(id [32]byte) T) []T {
	all := make([]T, n)
	for i := range all {
		all[i] = one([32]byte{byte(i), byte(i >> 8), 1})
	}
	return all
}

func TestLargestEntriesFitARecord(t *testing.T) {
	const most = 1<<63 - 1
	entryIDs := func(n int) []graph.EntryID {
		return many(n, func(id [32]byte) graph.EntryID { return graph.EntryID(id[:]) })
	}
	snapshotIDs := func(n int) []graph.SnapshotID {
		return many(n, func(id [32]byte) graph.SnapshotID { return graph.SnapshotID(id[:]) })
	}
	degree, origin := protocol.Degree{Data: 255, Parity: 255}, make(graph.Origin, 32)
	snapshots := func(n, path, follows, unseen, unseenLength int) []graph.Snapshot {
		return many(n, func(id [32]byte) graph.Snapshot {
			return graph.Snapshot{
				ID: graph.SnapshotID(id[:]), Path: make([]byte, path), Degree: degree, Started: most, Files: most, Bytes: most, Skipped: most, Order: most,
				Follows: snapshotIDs(follows), Unconfirmed: true, Unseen: slices.Repeat([][]byte{make([]byte, unseenLength)}, unseen), Undeletes: &graph.SnapshotID{}, Origin: origin,
				Missed: slices.Repeat([]graph.Missed{{Order: most, Unmounted: true, Paths: [][]byte{make([]byte, graph.MaxUnseen/graph.MaxMissed-graph.PathCost)}}}, follows),
				Mounts: slices.Repeat([]graph.Mount{{Path: make([]byte, unseenLength), Stored: true, Order: most}}, min(unseen, graph.MaxUnseen/(unseenLength+graph.MountCost)+1)), Margin: 255, Schedule: 1 << 30,
			}
		})
	}
	for name, facts := range map[string]graph.Entry{
		"chunks": {Chunks: many(5000, func(id [32]byte) graph.Chunk {
			return graph.Chunk{ID: id, Degree: degree, Length: 1<<32 - 1, TableLength: 1<<32 - 1, Tree: true, Origin: origin}
		})},
		"small chunks":         {Chunks: many(5000, func(id [32]byte) graph.Chunk { return graph.Chunk{ID: id} })},
		"short snapshots":      {Snapshots: snapshots(1000, 1, 1, 1, 1)},
		"long snapshots":       {Snapshots: snapshots(20, 4096, 256, 2, graph.MaxUnseen/2)},
		"many unseen paths":    {Snapshots: snapshots(3, 4096, 256, graph.MaxUnseen/(1+graph.PathCost), 1)},
		"forgotten":            {Forgotten: snapshotIDs(20000), Damaged: snapshotIDs(20000)},
		"dropped":              {Dropped: many(5000, func(id [32]byte) chord.ID { return id })},
		"freed":                {Freed: many(10000, func(id [32]byte) graph.ChunkTag { return graph.TagOf(id) })},
		"the names of entries": {Checkpoint: true, Covers: entryIDs(20000), Waived: entryIDs(20000), Retired: entryIDs(20000)},
		"groups": {Groups: many(400, func(id [32]byte) graph.Group {
			return graph.Group{ID: graph.EntryID(id[:]), Witnesses: slices.Repeat([]graph.Witness{{Incarnation: most}}, 8), Replaces: entryIDs(2), Former: 1 << 20}
		})},
		"settings": {Settings: many(3000, func(id [32]byte) graph.Setting {
			return graph.Setting{Kind: graph.Schedule, Key: id[:], Version: most, Value: make([]byte, 300)}
		})},
	} {
		t.Run(name, func(t *testing.T) {
			facts.Written = most
			whole, b := newBook(t, 1).read(facts), newBook(t, 2)
			entries := b.write(facts)
			if len(entries) < 2 {
				t.Fatal("the facts are too few to fill an entry")
			}
			got, _ := b.meaning()
			if want, _ := whole.meaning(); !reflect.DeepEqual(got, want) {
				t.Error("the entries do not have the facts that were composed")
			}
			if gaps := newBook(t, 3).read(entries[1:]...).Gaps(); !slices.Equal(gaps, []graph.EntryID{entries[0].ID}) {
				t.Errorf("without the first of the entries, the gaps are %x", gaps)
			}
		})
	}
}

func TestPartOfACheckpointCoversNothing(t *testing.T) {
	b := newBook(t, 1)
	old := b.write(graph.Entry{Chunks: many(3000, func(id [32]byte) graph.Chunk { return graph.Chunk{ID: id} })})
	parts := b.checkpoint()
	for i := range parts {
		if newBook(t, 2).read(old...).read(slices.Delete(slices.Clone(parts), i, i+1)...).Covered(old[0].ID) {
			t.Errorf("an entry is covered without part %d of %d", i+1, len(parts))
		}
	}
	if !newBook(t, 2).read(parts...).Covered(old[0].ID) {
		t.Error("the whole checkpoint does not cover the entry")
	}
}

func TestSettingsMerge(t *testing.T) {
	set := func(kind graph.SettingKind, key int, version uint64, value string) graph.Setting {
		id := snapshotID(key)
		return graph.Setting{Kind: kind, Key: id[:], Version: version, Value: []byte(value)}
	}
	for _, test := range []struct {
		name      string
		a, b      graph.Setting
		forgotten snapshotSet
		want      []string
	}{
		{name: "the higher version counts", a: set(graph.Note, 0, 2, "a"), b: set(graph.Note, 0, 1, "b"), want: []string{"a"}},
		{name: "then the higher value", a: set(graph.Note, 0, 1, "a"), b: set(graph.Note, 0, 1, "b"), want: []string{"b"}},
		{name: "a later version unsets", a: set(graph.Pin, 0, 1, "y"), b: set(graph.Pin, 0, 2, ""), want: []string{""}},
		{name: "setting wins over unsetting at once", a: set(graph.Pin, 0, 2, "y"), b: set(graph.Pin, 0, 2, ""), want: []string{"y"}},
		{name: "kinds are apart", a: set(graph.Pin, 0, 1, "y"), b: set(graph.Note, 0, 2, "b"), want: []string{"y", "b"}},
		{name: "keys are apart", a: set(graph.Note, 0, 1, "a"), b: set(graph.Note, 1, 2, "b"), want: []string{"a", "b"}},
		{name: "a note ends with its snapshot", a: set(graph.Note, 0, 1, "a"), b: set(graph.Schedule, 0, 1, "b"), forgotten: 1, want: []string{"b"}},
	} {
		for _, settings := range [][]graph.Setting{{test.a, test.b}, {test.b, test.a}} {
			// The second setting meets the first only as a checkpoint has kept it.
			first := newBook(t, 1)
			first.write(graph.Entry{Settings: settings[:1], Forgotten: test.forgotten.ids()})
			second := newBook(t, 2).read(first.checkpoint()...)
			second.write(graph.Entry{Settings: settings[1:]})
			got := second.checkpoint()[0].Settings
			if !slices.EqualFunc(got, test.want, func(s graph.Setting, value string) bool { return bytes.Equal(s.Value, []byte(value)) }) {
				t.Errorf("%s: the settings are %+v, and should have the values %q", test.name, got, test.want)
			}
		}
	}
}
