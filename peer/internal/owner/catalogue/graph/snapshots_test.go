package graph_test

import (
	"testing"

	"github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"
)

func forget(id int) graph.Entry { return graph.Entry{Forgotten: []graph.SnapshotID{snapshotID(id)}} }

func TestOrderAndForks(t *testing.T) {
	// Each history begins with snapshot 1, made at the time 100, which both writers know.
	for _, test := range []struct {
		name    string
		history func(a, b *book)
		want    string
	}{
		{"a clock that runs back does not change the order", func(a, _ *book) {
			a.backUp(2, "p", 50)
			a.backUp(3, "p", 10)
		}, "[1 2 3]"},
		{"a clock that was far ahead does not pin its snapshot", func(a, b *book) {
			b.read(a.backUp(2, "p", 1<<60)...).backUp(3, "p", 200)
		}, "[1 2 3]"},
		{"the later start wins a fork, however long the other branch is", func(a, b *book) {
			a.backUp(2, "p", 110)
			a.backUp(3, "p", 120)
			b.backUp(4, "p", 130)
		}, "[1 2 3* 4*]"},
		{"the later start wins a fork against a higher order", func(a, b *book) {
			a.backUp(2, "p", 900)
			a.backUp(3, "p", 120)
			b.backUp(4, "p", 130)
		}, "[1 2 3* 4*]"},
		{"a slow backup does not follow one that ended meanwhile", func(a, _ *book) {
			slow := a.begin(2, "p", 110)
			a.backUp(3, "p", 120)
			a.write(slow)
		}, "[1 2* 3*]"},
		{"the next backup ends a fork", func(a, b *book) {
			a.backUp(2, "p", 110)
			a.read(b.backUp(3, "p", 120)...).backUp(4, "p", 5)
		}, "[1 2 3 4]"},
		{"deleting a branch ends a fork", func(a, b *book) {
			a.backUp(2, "p", 110)
			a.read(b.backUp(3, "p", 120)...).write(forget(3))
		}, "[1 2]"},
		{"descent passes through a deleted snapshot", func(a, b *book) {
			b.read(a.backUp(2, "p", 50)...).backUp(3, "p", 10)
			a.write(forget(2))
		}, "[1 3]"},
		{"two paths make no fork", func(a, b *book) {
			a.backUp(2, "p", 110)
			b.backUp(3, "q", 120)
		}, "[1 2 3]"},
	} {
		a := newBook(t, 1)
		b := newBook(t, 2).read(a.backUp(1, "p", 100)...)
		test.history(a, b)
		if got := a.read(b.entries...).history(); got != test.want {
			t.Errorf("%s: the snapshots are %s, and should be %s", test.name, got, test.want)
		}
		if got := newBook(t, 3).read(a.checkpoint()...).history(); got != test.want {
			t.Errorf("%s: after a checkpoint, the snapshots are %s, and should be %s", test.name, got, test.want)
		}
	}
}

// A checkpoint keeps no links of a deleted snapshot. So one that follows it, and that the checkpoint's writer did not
// know, is taken for a fork. That is announced and keeps too much, and the next backup ends it.
func TestCheckpointCanMakeANeedlessFork(t *testing.T) {
	a := newBook(t, 1)
	a.backUp(1, "p", 100)
	a.backUp(2, "p", 110)
	unseen := newBook(t, 2).read(a.entries...).backUp(3, "p", 120)
	a.write(forget(2))
	reader := newBook(t, 3).read(a.checkpoint()...).read(unseen...)
	if got := reader.history(); got != "[1* 3*]" {
		t.Errorf("the snapshots are %s", got)
	}
	if reader.backUp(4, "p", 130); reader.history() != "[1 3 4]" {
		t.Errorf("after the next backup, the snapshots are %s", reader.history())
	}
}
