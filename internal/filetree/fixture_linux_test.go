package filetree

import (
	"context"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/internal/snapshot"
	"github.com/ringvault/ringvault/internal/test/snapshottest"
	"github.com/ringvault/ringvault/internal/test/treetest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var testKeys = chunker.NewKeys([32]byte{1})

// fixture is a directory to back up, a place to restore to, and a store.
type fixture struct {
	*testing.T
	store           *snapshottest.Store
	base, src, dest string
}

func newFixture(t *testing.T) *fixture {
	base := treetest.TempDir(t)
	f := &fixture{t, new(snapshottest.Store), base, filepath.Join(base, "src"), filepath.Join(base, "dest")}
	f.must(os.Mkdir(f.src, 0o755))
	t.Cleanup(f.checkNothingOpen)
	return f
}

func (f *fixture) checkNothingOpen() {
	fds, err := filepath.Glob("/proc/self/fd/*")
	f.must(err)
	for _, fd := range fds {
		if path, err := os.Readlink(fd); err == nil && strings.HasPrefix(path, f.base) {
			f.Errorf("%q is still open", path)
		}
	}
}

func (f *fixture) must(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

func (f *fixture) write(path, content string) {
	f.Helper()
	f.must(os.MkdirAll(filepath.Dir(path), 0o755))
	f.must(os.WriteFile(path, []byte(content), 0o644))
}

// files makes files in src that hold their own names.
func (f *fixture) files(names ...string) {
	f.Helper()
	for _, name := range names {
		f.write(f.src+"/"+name, name)
	}
}

func (f *fixture) wantContent(path, want string) {
	f.Helper()
	if got, err := os.ReadFile(path); err != nil || string(got) != want {
		f.Errorf("%q holds %.40q (%v), want %.40q", path, got, err, want)
	}
}

// archive also checks that every piece needed was offered to the sink.
func (f *fixture) archive(o ArchiveOptions) (Summary, snapshottest.Log) {
	f.Helper()
	if o.Keys = testKeys; o.Path == "" {
		o.Path = f.src
	}
	f.store.TakeLog()
	sum, err := Archive(f.Context(), f.store, o)
	f.must(err)
	log := f.store.TakeLog()
	check := func(id chunker.PieceID, want snapshot.Kind) {
		if kind, ok := log.Offered[id]; !ok || kind != want {
			f.Errorf("piece %s was not offered as kind %d", id, want)
		}
	}
	f.must(f.store.Tree(sum.Root).Pieces(f.Context(),
		func(id chunker.PieceID) (bool, error) { check(id, snapshot.Meta); return true, nil },
		func(id chunker.PieceID) error { check(id, snapshot.Data); return nil }))
	return sum, log
}

func (f *fixture) snapshot() snapshot.Tree {
	f.Helper()
	sum, _ := f.archive(ArchiveOptions{})
	f.wantProblems(sum.Problems)
	return f.store.Tree(sum.Root)
}

// after makes tree the parent, begun late enough to trust all of it.
func after(tree snapshot.Tree) ArchiveOptions {
	return ArchiveOptions{Parent: &tree, ParentStarted: time.Now().Add(time.Hour)}
}

func (f *fixture) extract(tree snapshot.Tree, o ExtractOptions) Report {
	f.Helper()
	if o.Dest == "" {
		o.Dest = f.dest
	}
	report, err := Extract(f.Context(), tree, o)
	f.must(err)
	return report
}

// wantProblems takes paths relative to the fixture's base.
func (f *fixture) wantProblems(got []Problem, want ...string) {
	f.Helper()
	if !slices.EqualFunc(got, want, func(p Problem, path string) bool { return p.Path == f.base+"/"+path && p.Reason != "" }) {
		f.Errorf("problems are %q, want them for %q", got, want)
	}
}

func (f *fixture) wantStored(root chunker.PieceID, want ...string) {
	f.Helper()
	var got []string
	f.must(f.store.Tree(root).List(f.Context(), "", true, func(path string, _ snapshot.Entry) error {
		got = append(got, path)
		return nil
	}))
	if !slices.Equal(got, want) {
		f.Errorf("stored %q, want %q", got, want)
	}
}

func (f *fixture) onDisk(dir string) (names []string) {
	f.Helper()
	f.must(filepath.WalkDir(dir, func(path string, _ fs.DirEntry, err error) error {
		if path != dir {
			names = append(names, path[len(dir)+1:])
		}
		return err
	}))
	return names
}

func (f *fixture) wantOnDisk(dir string, want ...string) {
	f.Helper()
	if got := f.onDisk(dir); !slices.Equal(got, want) {
		f.Errorf("%q holds %q, want %q", dir, got, want)
	}
}

// asOrdinaryUser has the rest of the test, which must not be parallel, run
// without root's rights.
func asOrdinaryUser(t *testing.T) {
	if os.Geteuid() != 0 {
		return
	}
	if err := syscall.Seteuid(65534); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := syscall.Seteuid(0); err != nil {
			t.Fatal(err)
		}
	})
}

// hookedSink calls before ahead of every Put of data.
type hookedSink struct {
	snapshot.Sink
	before func(data []byte) error
}

func (s hookedSink) Put(ctx context.Context, kind snapshot.Kind, data []byte) (chunker.PieceID, error) {
	if kind == snapshot.Data {
		if err := s.before(data); err != nil {
			return chunker.PieceID{}, err
		}
	}
	return s.Sink.Put(ctx, kind, data)
}

// hookedSource calls before ahead of every delivery.
type hookedSource struct {
	snapshot.Source
	before func(data []byte) error
}

func (s hookedSource) Fetch(ctx context.Context, ids []chunker.PieceID, each func(int, []byte, error) error) error {
	return s.Source.Fetch(ctx, ids, func(i int, data []byte, lost error) error {
		if err := s.before(data); err != nil {
			return err
		}
		return each(i, data, lost)
	})
}
