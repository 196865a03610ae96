package filetree

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/signal"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/internal/snapshot"
	"github.com/ringvault/ringvault/internal/test/snapshottest"
	"github.com/ringvault/ringvault/internal/test/treetest"
)

func TestHardCasesComeBackAlsoOverThemselves(t *testing.T) {
	for _, user := range []string{"current", "ordinary"} {
		t.Run(user, func(t *testing.T) {
			if user == "ordinary" {
				asOrdinaryUser(t)
			}
			f := newFixture(t)
			treetest.Build(t, f.src)
			sum, _ := f.archive(ArchiveOptions{})
			f.wantProblems(sum.Problems)
			for _, overwrite := range []bool{false, true} {
				var last Progress
				report := f.extract(f.store.Tree(sum.Root), ExtractOptions{Overwrite: overwrite, Progress: func(p Progress) { last = p }})
				treetest.Compare(t, f.src, f.dest)
				if report.Files != sum.Files || report.Bytes != sum.Bytes || report.ProblemCount != 0 || report.Notices != nil ||
					last != (Progress{sum.Bytes, sum.Bytes, sum.Files}) {
					t.Errorf("backed up %+v, restored %+v, showed %+v", sum, report, last)
				}
			}
		})
	}
}

func TestSingleItems(t *testing.T) {
	f := newFixture(t)
	treetest.Build(t, f.src)
	tree := f.snapshot()
	for i, inside := range []string{"names/\xff", "names/\xfe\xff", "links/second", "links/raw", "fifo", "empty", "empty-dir", "read-only", "sparse"} {
		dest := fmt.Sprint(f.dest, "/missing/", i)
		f.wantProblems(f.extract(tree, ExtractOptions{Inside: inside, Dest: dest}).Problems)
		treetest.Compare(t, f.src+"/"+inside, dest)

		sum, _ := f.archive(ArchiveOptions{Path: f.src + "/" + inside})
		f.wantProblems(f.extract(f.store.Tree(sum.Root), ExtractOptions{Dest: dest + "-alone"}).Problems)
		treetest.Compare(t, f.src+"/"+inside, dest+"-alone")
	}
	for _, inside := range []string{"absent", "..", "empty/x", "names/"} {
		if _, err := Extract(t.Context(), tree, ExtractOptions{Inside: inside, Dest: f.base + "/no/x"}); !errors.Is(err, snapshot.ErrNotFound) {
			t.Errorf("restoring %q gives %v", inside, err)
		}
	}
	if _, err := os.Lstat(f.base + "/no"); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a restore of nothing made a directory: %v", err)
	}
}

func TestExistingDestination(t *testing.T) {
	f := newFixture(t)
	f.files("file")
	tree := f.snapshot()
	f.write(f.dest+"/full/mine", "mine")
	f.must(os.Symlink("nowhere", f.dest+"/link"))
	for _, inside := range []string{"", "file"} {
		for _, name := range []string{"full", "full/mine", "link"} {
			if _, err := Extract(t.Context(), tree, ExtractOptions{Inside: inside, Dest: f.dest + "/" + name}); !errors.Is(err, ErrExists) {
				t.Errorf("%q to %s gives %v", inside, name, err)
			}
		}
		empty := f.dest + "/empty" + inside
		f.must(os.Mkdir(empty, 0o700))
		f.extract(tree, ExtractOptions{Inside: inside, Dest: empty})
		treetest.Compare(t, f.src+"/"+inside, empty)
	}
	f.wantContent(f.dest+"/full/mine", "mine")
}

func TestFileThatAppearsMeanwhileIsKept(t *testing.T) {
	f := newFixture(t)
	f.files("file")
	tree := f.snapshot()
	tree.Source = hookedSource{f.store, func([]byte) error { return os.WriteFile(f.dest, []byte("mine"), 0o600) }}
	f.wantProblems(f.extract(tree, ExtractOptions{Inside: "file"}).Problems, "dest")
	f.wantContent(f.dest, "mine")
}

func TestOverwriteNeverWritesThroughLinks(t *testing.T) {
	f := newFixture(t)
	f.files("dir/victim", "file", "hard", "was-dir", "was-file/x")
	f.must(os.Link(f.src+"/was-file/x", f.src+"/z"))
	tree := f.snapshot()
	outside := f.base + "/outside"
	f.write(outside+"/victim", "untouched")
	f.write(f.dest+"/was-file", "old")
	f.must(errors.Join(os.Symlink(outside, f.dest+"/dir"), os.Symlink(outside+"/victim", f.dest+"/file"),
		os.Link(outside+"/victim", f.dest+"/hard"), os.Mkdir(f.dest+"/was-dir", 0o700), os.Symlink(outside, f.base+"/top")))
	for _, dest := range []string{f.dest, f.base + "/top"} {
		f.wantProblems(f.extract(tree, ExtractOptions{Dest: dest, Overwrite: true}).Problems)
		treetest.Compare(t, f.src, dest)
	}
	f.wantOnDisk(outside, "victim")
	f.wantContent(outside+"/victim", "untouched")
}

func TestBlockedEntryIsNamedAndItsLinksSurvive(t *testing.T) {
	f := newFixture(t)
	f.files("a")
	f.must(errors.Join(os.Link(f.src+"/a", f.src+"/b"), os.Link(f.src+"/a", f.src+"/c")))
	f.write(f.dest+"/a/mine", "mine")
	f.wantProblems(f.extract(f.snapshot(), ExtractOptions{Overwrite: true}).Problems, "dest/a")
	f.wantOnDisk(f.dest, "a", "a/mine", "b", "c")
	f.wantContent(f.dest+"/c", "a")
	b, errB := os.Stat(f.dest + "/b")
	c, errC := os.Stat(f.dest + "/c")
	if f.must(errors.Join(errB, errC)); !os.SameFile(b, c) {
		t.Error("b and c are not linked")
	}
}

type forged struct {
	path  string
	entry snapshot.Entry
}

// forge stores a tree that no disk would give.
func (f *fixture) forge(entries ...forged) snapshot.Tree {
	b := snapshot.NewBuilder(f.store)
	for _, e := range entries {
		f.must(b.Add(f.Context(), e.path, e.entry))
	}
	root, err := b.Finish(f.Context())
	f.must(err)
	return f.store.Tree(root)
}

func TestMalformedTreesStayInsideTheDestination(t *testing.T) {
	f := newFixture(t)
	dir, file := snapshot.Entry{Type: snapshot.Dir, Mode: 0o755}, snapshot.Entry{Type: snapshot.File, Mode: 0o644}
	link := snapshot.Entry{Type: snapshot.Symlink, Target: f.src}
	report := f.extract(f.forge(forged{"", dir}, forged{"link", link}, forged{"link/a/b", file}, forged{"link/x", file}), ExtractOptions{})
	f.wantProblems(report.Problems, "dest/link/a/b", "dest/link/x")
	if _, err := Extract(t.Context(), f.forge(forged{"", link}, forged{"x", file}), ExtractOptions{Dest: f.base + "/top"}); err == nil {
		t.Error("an entry beneath a symlink was accepted")
	}

	var leaf []byte
	tree := f.forge(forged{"", dir}, forged{"QQQQ", file})
	f.must(f.store.Fetch(t.Context(), []chunker.PieceID{tree.Root}, func(_ int, data []byte, err error) error {
		leaf = bytes.Clone(data)
		return err
	}))
	for _, name := range []string{"../x", "/xyz", "a/..", "a//b"} {
		root, err := f.store.Put(t.Context(), snapshot.Meta, bytes.Replace(leaf, []byte("QQQQ"), []byte(name), 1))
		f.must(err)
		if _, err := Extract(t.Context(), f.store.Tree(root), ExtractOptions{Dest: f.base + "/other"}); !errors.Is(err, snapshot.ErrMalformed) {
			t.Errorf("the name %q gives %v", name, err)
		}
	}
	f.wantOnDisk(f.base, "dest", "dest/link", "src")
}

func TestOrdinaryUserGetsOneLine(t *testing.T) {
	asOrdinaryUser(t)
	f := newFixture(t)
	file := snapshot.Entry{Type: snapshot.File, Mode: 0o755 | fs.ModeSetuid, UID: 4321, Xattrs: []snapshot.Xattr{{Name: "trusted.x"}}}
	report := f.extract(f.forge(forged{"", snapshot.Entry{Type: snapshot.Dir, Mode: 0o755, UID: 4321}},
		forged{"a", file}, forged{"b", file}, forged{"null", snapshot.Entry{Type: snapshot.CharDevice, Major: 1, Minor: 3}}), ExtractOptions{})
	f.wantProblems(report.Problems, "dest/null")
	if len(report.Notices) != 1 || !strings.Contains(report.Notices[0], "owners (3), extended attributes (2)") {
		t.Errorf("notices are %q", report.Notices)
	}
	info, err := os.Stat(f.dest + "/a")
	if f.must(err); info.Mode() != 0o755 {
		t.Errorf("the mode is %v, want no setuid for another owner", info.Mode())
	}
}

func TestLostDataCostsOnlyItsFiles(t *testing.T) {
	f := newFixture(t)
	f.files("a", "small")
	f.write(f.src+"/big", string(treetest.Random(1, 5<<20)))
	f.must(os.Link(f.src+"/small", f.src+"/twin"))
	tree := f.snapshot()
	big, err := tree.Stat(t.Context(), "big")
	f.must(err)
	f.store.Lose(big.Content[1].ID)
	f.store.Lose(snapshottest.Name([]byte("small")))
	f.write(f.dest+"/big", "old")
	report := f.extract(tree, ExtractOptions{Overwrite: true})
	f.wantProblems(report.Problems, "dest/big", "dest/small", "dest/twin")
	f.wantOnDisk(f.dest, "a", "big")
	f.wantContent(f.dest+"/big", "old")
	if report.Files != 1 || report.Bytes != 1 {
		t.Errorf("the report is %+v", report)
	}
}

// manyFiles fills several leaves and several batches.
func (f *fixture) manyFiles() {
	for i := range 1000 {
		f.files(fmt.Sprintf("dir/%03d/%d%s", i/2, i, strings.Repeat("x", 200)))
	}
	f.write(f.src+"/dir/100/big", string(treetest.Random(1, 3<<20)))
	f.must(os.Link(f.src+"/dir/100/big", f.src+"/dir/499/link"))
}

func TestLostLeafCostsOnlyItsRange(t *testing.T) {
	f := newFixture(t)
	f.manyFiles()
	tree := f.snapshot()
	f.extract(tree, ExtractOptions{})
	treetest.Compare(t, f.src, f.dest)
	var meta []chunker.PieceID
	f.must(tree.Pieces(t.Context(), func(id chunker.PieceID) (bool, error) { meta = append(meta, id); return true, nil },
		func(chunker.PieceID) error { return nil }))

	f.store.Lose(meta[1]) // the first leaf, with the root's own entry
	var want int64
	err := tree.List(t.Context(), "", true, func(_ string, e snapshot.Entry) error {
		if e.Type == snapshot.File {
			want++
		}
		return nil
	})
	report := f.extract(tree, ExtractOptions{Dest: f.base + "/part"})
	f.wantProblems(report.Problems, "part")
	if report.Files != want || want == 0 || !errors.Is(err, snapshottest.ErrLost) || !strings.Contains(report.Problems[0].Reason, `just before "dir/`) {
		t.Errorf("got %+v, want %d files and the range of %v", report, want, err)
	}
	f.store.Lose(tree.Root)
	if _, err := Extract(t.Context(), tree, ExtractOptions{Dest: f.base + "/none"}); !errors.Is(err, snapshottest.ErrLost) {
		t.Errorf("a lost root gives %v", err)
	}
}

func TestInterruptedRestoreLeavesOnlyWholeFiles(t *testing.T) {
	f := newFixture(t)
	f.manyFiles()
	tree := f.snapshot()
	for _, at := range []int64{1, 205, 900} {
		ctx, cancel := context.WithCancel(t.Context())
		var pieces atomic.Int64
		tree.Source = hookedSource{f.store, func([]byte) error {
			if pieces.Add(1) == at {
				cancel()
			}
			return nil
		}}
		dest := fmt.Sprint(f.dest, at)
		f.must(os.Mkdir(dest, 0o700))
		if _, err := Extract(ctx, tree, ExtractOptions{Dest: dest}); !errors.Is(err, context.Canceled) {
			t.Errorf("at piece %d: got %v", at, err)
		}
		cancel()
		for _, name := range f.onDisk(dest) {
			if want, err := os.ReadFile(f.src + "/" + name); !errors.Is(err, syscall.EISDIR) {
				f.must(err)
				f.wantContent(dest+"/"+name, string(want))
			}
		}
	}
}

func TestKilledRestoreKeepsTheOldFileAndIsCleanedUp(t *testing.T) {
	f := newFixture(t)
	f.write(f.src+"/big", string(treetest.Random(1, 8<<20)))
	tree := f.snapshot()
	f.write(f.dest+"/big", "old")
	// What is on the disk half-way is what a kill would leave.
	var pieces atomic.Int64
	var halfWay []string
	watched := tree
	watched.Source = hookedSource{f.store, func([]byte) error {
		if pieces.Add(1) == 8 {
			halfWay = f.onDisk(f.dest)
			f.wantContent(f.dest+"/big", "old")
		}
		return nil
	}}
	f.extract(watched, ExtractOptions{Overwrite: true})
	if len(halfWay) != 2 || !strings.HasSuffix(halfWay[0], partialSuffix) {
		t.Fatalf("half-way there was %q", halfWay)
	}
	f.write(f.dest+"/"+halfWay[0], "left over")
	f.extract(tree, ExtractOptions{Overwrite: true})
	treetest.Compare(t, f.src, f.dest)
}

func TestFailedWriteIsNamed(t *testing.T) {
	f := newFixture(t)
	f.files("small")
	f.write(f.src+"/big", string(treetest.Random(1, 3<<20)))
	tree := f.snapshot()
	var limit syscall.Rlimit
	f.must(syscall.Getrlimit(syscall.RLIMIT_FSIZE, &limit))
	signal.Ignore(syscall.SIGXFSZ)
	f.must(syscall.Setrlimit(syscall.RLIMIT_FSIZE, &syscall.Rlimit{Cur: 2 << 20, Max: limit.Max}))
	report, err := Extract(t.Context(), tree, ExtractOptions{Dest: f.dest})
	f.must(errors.Join(syscall.Setrlimit(syscall.RLIMIT_FSIZE, &limit), err))
	f.wantProblems(report.Problems, "dest/big")
	f.wantOnDisk(f.dest, "small")
}

func TestFileThatSpansBatches(t *testing.T) {
	f := newFixture(t)
	id, err := f.store.Put(t.Context(), snapshot.Data, []byte("ab"))
	f.must(err)
	const n = 3 * batchWeight / itemWeight
	content := snapshot.NewContentBuilder(f.store)
	for range n {
		f.must(content.Add(t.Context(), snapshot.Extent{Kind: snapshot.Bytes, Length: 2, ID: id}))
	}
	e := snapshot.Entry{Type: snapshot.File, Mode: 0o600}
	e.Content, e.Size, err = content.Finish(t.Context())
	f.must(err)
	tree := f.forge(forged{"", e})
	f.extract(tree, ExtractOptions{})
	f.wantContent(f.dest, strings.Repeat("ab", n))

	var batches atomic.Int64
	tree.Source = hookedSource{f.store, func(data []byte) error {
		if slices.Equal(data, []byte("ab")) && batches.Add(1) == 2 {
			return fs.ErrClosed
		}
		return nil
	}}
	if _, err := Extract(t.Context(), tree, ExtractOptions{Dest: f.src + "/broken"}); !errors.Is(err, fs.ErrClosed) {
		t.Errorf("a failed second batch gives %v", err)
	}
	f.wantOnDisk(f.src)
}
