package graph_test

import (
	"testing"

	"github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"
	"github.com/ringvault/ringvault/protocol"
)

// logged gives an entry of the first release's log with one snapshot. Its clock runs back, as the log's order must decide.
func logged(number, epoch, previousEpoch uint64, snapshot int) graph.LegacyEntry {
	e := graph.LegacyEntry{
		Name: graph.LegacyName{Number: number, Epoch: epoch}, Sum: protocol.Sum{byte(snapshot)},
		Snapshot: &graph.Snapshot{ID: snapshotID(snapshot), Path: path, Started: int64(100 - snapshot)},
	}
	if number > 1 {
		e.Previous = graph.LegacyName{Number: number - 1, Epoch: previousEpoch}
	}
	return e
}

// importOnce imports a log, which must be due the first time and not the second.
func (b *book) importOnce(log graph.Legacy) {
	b.t.Helper()
	facts, due := b.Import(log)
	if !due {
		b.t.Fatal("the log is not due to be imported")
	}
	b.write(facts)
	if facts, due := b.Import(log); due {
		b.t.Fatalf("the log is due again, with %+v", facts)
	}
}

func TestImport(t *testing.T) {
	type log = []graph.LegacyEntry
	one, two, three := logged(1, 7, 0, 1), logged(2, 7, 7, 2), logged(3, 7, 7, 3)
	for _, test := range []struct {
		name string
		// first is imported with the head, and then again with the entries that turn up later.
		first, later log
		head         graph.LegacyName
		gaps         int
		want, atLast string
	}{
		{name: "one writer", first: log{one, two, three}, head: three.Name, want: "[1 2 3]"},
		{name: "a gap", first: log{one, three}, gaps: 1, want: "[1 3]", later: log{two}, atLast: "[1 2 3]"},
		{name: "a gap at the start", first: log{two, three}, gaps: 1, want: "[2 3]", later: log{one}, atLast: "[1 2 3]"},
		{name: "a head beyond the entries", first: log{one, two}, head: three.Name, gaps: 1, want: "[1 2]", later: log{three}, atLast: "[1 2 3]"},
		{name: "a second epoch that goes on from the first", first: log{one, two, logged(3, 8, 7, 4)}, want: "[1 2 4]"},
		{name: "a second epoch that missed an entry", first: log{one, two, three, logged(2, 8, 7, 4)}, want: "[1 4* 2 3*]"},
		{name: "two entries of one name", first: log{one, two, logged(2, 7, 7, 4)}, want: "[1 4* 2*]"},
		{name: "the second of one name comes late", first: log{one, two}, want: "[1 2]", later: log{logged(2, 7, 7, 4)}, atLast: "[1 4* 2*]"},
	} {
		t.Run(test.name, func(t *testing.T) {
			b := newBook(t, 1)
			b.importOnce(graph.Legacy{Entries: test.first, Head: test.head})
			if got := b.history(); got != test.want || len(b.Gaps()) != test.gaps || !b.Upgrading() {
				t.Errorf("the snapshots are %s with %d gaps, and should be %s with %d; Upgrading is %v", got, len(b.Gaps()), test.want, test.gaps, b.Upgrading())
			}
			if test.later == nil {
				return
			}
			b.importOnce(graph.Legacy{Entries: append(test.first, test.later...), Head: test.head})
			if got := b.history(); got != test.atLast || len(b.Gaps()) > 0 {
				t.Errorf("at last, the snapshots are %s with %d gaps, and should be %s with none", got, len(b.Gaps()), test.atLast)
			}
		})
	}
}

func TestImportKeepsDeletions(t *testing.T) {
	one, two, three := logged(1, 7, 0, 1), logged(2, 7, 7, 2), logged(3, 7, 7, 3)
	one.Chunks = chunkSet(0b11).listing()
	three.Snapshot, three.Forgotten, three.Dropped = nil, []graph.SnapshotID{one.Snapshot.ID}, chunkSet(0b01).ids()
	log := graph.Legacy{Entries: []graph.LegacyEntry{one, two, three}}
	b := newBook(t, 1)
	b.importOnce(log)
	reader := newBook(t, 2).read(b.checkpoint()...)
	if reader.history() != "[2]" || reader.Usable(chunkID(0)) || reader.Freed(chunkID(0)) || !reader.Usable(chunkID(1)) || len(reader.listed()) != 2 {
		t.Errorf("the snapshots are %s, with %d chunks of which %v are dropped", reader.history(), len(reader.listed()), reader.Dropped())
	}
	if _, due := reader.Import(log); due {
		t.Error("the log is due again after a checkpoint")
	}
}
