package filetree

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"time"

	"github.com/ringvault/ringvault/internal/snapshot"
	"github.com/ringvault/ringvault/internal/test/snapshottest"
	"github.com/ringvault/ringvault/internal/test/treetest"
)

func TestUnchangedTreeIsNeitherReadNorStoredAgain(t *testing.T) {
	f := newFixture(t)
	treetest.Build(t, f.src)
	first, _ := f.archive(ArchiveOptions{})
	if first.BytesRead > 32<<20 || first.Bytes < treetest.SparseSize {
		t.Errorf("read %d bytes of %d, want the holes passed over", first.BytesRead, first.Bytes)
	}
	again, log := f.archive(after(f.store.Tree(first.Root)))
	if again.Root != first.Root || again.BytesRead != 0 || log.NewBytes != 0 || again.Files != first.Files {
		t.Errorf("first %+v, then %+v with %d new bytes", first, again, log.NewBytes)
	}
	if reread, _ := f.archive(ArchiveOptions{}); reread.Root != first.Root {
		t.Error("reading everything again gives another root")
	}
}

func TestChangeThatKeepsSizeAndTimeIsSeen(t *testing.T) {
	f := newFixture(t)
	f.files("aaa", "same")
	path := f.src + "/aaa"
	parent := f.snapshot()
	old, err := parent.Stat(t.Context(), "aaa")
	f.must(err)
	dir, name := parentOf(path)
	for st := (status{entry: old}); unchanged(&st.entry, &old); { // until the clock has ticked
		f.write(path, "bbb")
		f.must(os.Chtimes(path, old.ModTime, old.ModTime))
		st, err = dir.stat(name)
		f.must(err)
	}
	sum, _ := f.archive(after(parent))
	f.extract(f.store.Tree(sum.Root), ExtractOptions{})
	f.wantContent(f.dest+"/aaa", "bbb")
	if sum.BytesRead != 3 {
		t.Errorf("read %d bytes, want the changed file's 3", sum.BytesRead)
	}
}

func TestParentIsDistrusted(t *testing.T) {
	for name, spoil := range map[string]func(*fixture, *ArchiveOptions){
		"changed as it began": func(f *fixture, o *ArchiveOptions) {
			e, err := o.Parent.Stat(f.Context(), "file")
			f.must(err)
			o.ParentStarted = time.Unix(e.Origin.ChangeSecond, int64(e.Origin.ChangeNano)).Add(time.Millisecond)
		},
		"no start":  func(_ *fixture, o *ArchiveOptions) { o.ParentStarted = time.Time{} },
		"lost tree": func(f *fixture, o *ArchiveOptions) { f.store.Lose(o.Parent.Root) },
		"lost data": func(f *fixture, _ *ArchiveOptions) { f.store.Lose(snapshottest.Name([]byte("file"))) },
		"no source": func(f *fixture, o *ArchiveOptions) {
			o.Parent.Source = hookedSource{f.store, func([]byte) error { return io.EOF }}
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			f.files("file")
			o := after(f.snapshot())
			spoil(f, &o)
			if sum, _ := f.archive(o); sum.BytesRead != 4 || sum.ProblemCount != 0 {
				t.Errorf("got %+v, want the file read again", sum)
			}
		})
	}
}

func TestFileOfManyExtents(t *testing.T) {
	f := newFixture(t)
	file, err := os.Create(f.src + "/striped")
	f.must(err)
	for i := range 300 {
		_, err := file.WriteAt(treetest.Random(byte(i), 4096), int64(i)<<20)
		f.must(err)
	}
	f.must(file.Close())
	tree := f.snapshot()
	e, err := tree.Stat(t.Context(), "striped")
	if f.must(err); e.Content[0].Kind != snapshot.Continuation {
		t.Fatalf("the content starts with %+v, want a continuation", e.Content[0])
	}
	if sum, _ := f.archive(after(tree)); sum.BytesRead != 0 {
		t.Errorf("read %d bytes again", sum.BytesRead)
	}
	f.store.Lose(e.Content[len(e.Content)-1].ID)
	f.wantProblems(f.extract(tree, ExtractOptions{}).Problems, "dest/striped")
	f.wantOnDisk(f.dest)
	if sum, _ := f.archive(after(tree)); sum.Root != tree.Root || sum.BytesRead == 0 {
		t.Errorf("got %+v, want the lost continuation made again", sum)
	}
	f.extract(tree, ExtractOptions{})
	treetest.Compare(t, f.src, f.dest)
}

func TestInsertedByteStoresLittle(t *testing.T) {
	f := newFixture(t)
	data := treetest.Random(1, 24<<20)
	f.write(f.src+"/big", string(data))
	parent := f.snapshot()
	f.write(f.src+"/big", string(slices.Insert(data, 12<<20, 0)))
	if _, log := f.archive(after(parent)); log.NewBytes > 3<<20 {
		t.Errorf("stored %d new bytes", log.NewBytes)
	}
}

func TestFileThatChangesWhileRead(t *testing.T) {
	for _, size := range []int{10, 1 << 20} {
		for _, changes := range []int64{1, 1000} {
			t.Run(fmt.Sprint(size, " bytes ", changes, " times"), func(t *testing.T) {
				f := newFixture(t)
				path := f.src + "/log"
				f.write(path, string(treetest.Random(1, size)))
				var puts atomic.Int64
				sink := hookedSink{f.store, func([]byte) error {
					if puts.Add(1) > changes {
						return nil
					}
					file, err := os.OpenFile(path, os.O_APPEND|os.O_WRONLY, 0)
					if err != nil {
						return err
					}
					_, err = file.WriteString("more")
					return errors.Join(err, file.Close())
				}}
				sum, err := Archive(t.Context(), sink, ArchiveOptions{Keys: testKeys, Path: f.src})
				f.must(err)
				f.wantStored(sum.Root, "log")
				if changes > 1 {
					f.wantProblems(sum.Problems, "src/log")
					return
				}
				f.wantProblems(sum.Problems)
				f.extract(f.store.Tree(sum.Root), ExtractOptions{})
				treetest.Compare(t, f.src, f.dest)
			})
		}
	}
}

func TestVanishedFileIsNamed(t *testing.T) {
	f := newFixture(t)
	f.files("a", "gone", "z")
	// The parent is consulted after the names are listed, and before any is read.
	o := after(f.snapshot())
	o.ParentStarted = time.Time{}
	o.Parent.Source = hookedSource{f.store, func([]byte) error { return os.Remove(f.src + "/gone") }}
	sum, _ := f.archive(o)
	f.wantProblems(sum.Problems, "src/gone")
	f.wantStored(sum.Root, "a", "z")
}

func TestUnreadableItemsAreNamed(t *testing.T) {
	asOrdinaryUser(t)
	f := newFixture(t)
	f.files("a", "closed/x", "secret", "skipped", "z")
	for _, name := range []string{"closed", "secret", "skipped"} {
		f.must(os.Chmod(f.src+"/"+name, 0))
	}
	sum, _ := f.archive(ArchiveOptions{Excludes: []string{"skipped"}})
	f.wantProblems(sum.Problems, "src/closed", "src/secret")
	f.wantStored(sum.Root, "a", "z")
	for name, want := range map[string]error{"closed": fs.ErrPermission, "secret": fs.ErrPermission, "absent": fs.ErrNotExist} {
		if _, err := Archive(t.Context(), f.store, ArchiveOptions{Keys: testKeys, Path: f.src + "/" + name}); !errors.Is(err, want) {
			t.Errorf("backing up %s gives %v, want %v", name, err, want)
		}
	}
}

func TestProblemsAreCapped(t *testing.T) {
	var tr tracker
	for range maxProblems + 5 {
		tr.problem("path", fs.ErrPermission)
		tr.notice("notice")
	}
	if problems, count, notices := tr.results(); len(problems) != maxProblems || count != maxProblems+5 || len(notices) != maxNotices+1 {
		t.Errorf("%d problems of %d, and %d notices", len(problems), count, len(notices))
	}
}

func TestWhatIsLeftOut(t *testing.T) {
	f := newFixture(t)
	f.files("cache/junk", "fake/CACHEDIR.TAG", "fake/kept", "home/peer1/key", "keep.log", "x.log", "tmp/a", "typed/b")
	f.write(f.src+"/cache/CACHEDIR.TAG", cacheTagSignature+"\n# a cache\n")
	f.must(os.Symlink(f.src+"/home", f.base+"/alias"))
	o := ArchiveOptions{
		Excludes: []string{"*.log", "!keep.log", "tmp/", f.src + "/typed"},
		LeaveOut: []string{f.base + "/alias", f.base + "/absent"},
	}
	sum, _ := f.archive(o)
	f.wantStored(sum.Root, "cache", "cache/CACHEDIR.TAG", "fake", "fake/CACHEDIR.TAG", "fake/kept", "keep.log")
	if len(sum.Notices) != 2 || !strings.Contains(sum.Notices[1], "peers' own home") || sum.ProblemCount != 0 {
		t.Errorf("notices are %q, problems %q", sum.Notices, sum.Problems)
	}
	sum, _ = f.archive(ArchiveOptions{Path: f.src + "/cache"})
	f.wantStored(sum.Root, "CACHEDIR.TAG", "junk")
	o.Keys, o.Path = testKeys, f.src+"/home"
	if _, err := Archive(t.Context(), f.store, o); err == nil {
		t.Error("the home itself was backed up")
	}
}

func TestOneFileSystemKeepsOnlyTheMountPoint(t *testing.T) {
	f := newFixture(t)
	f.files("mount/file")
	dir, name := parentOf(f.src + "/mount")
	st, err := dir.stat(name)
	f.must(err)
	var got []string
	w := walker{scope: &scope{oneFileSystem: true}, tracker: new(tracker)}
	w.visit = func(path string, _ location, _ status) error { got = append(got, path); return nil }
	w.omit = func(o Omission) error { got = append(got, fmt.Sprint("omitted ", o.Path, " ", o.Contents)); return nil }
	if f.must(w.item(t.Context(), "mount", location{dir: dir, name: name}, st, st.device+1)); !slices.Equal(got, []string{"mount", "omitted mount true"}) {
		t.Errorf("visited %q", got)
	}
	sum, _ := f.archive(ArchiveOptions{OneFileSystem: true})
	f.wantStored(sum.Root, "mount", "mount/file")
}

func TestFileThatClaimsToBeEmpty(t *testing.T) {
	f := newFixture(t)
	want, err := os.ReadFile("/proc/version")
	f.must(err)
	sum, _ := f.archive(ArchiveOptions{Path: "/proc/version"})
	f.extract(f.store.Tree(sum.Root), ExtractOptions{})
	f.wantContent(f.dest, string(want))
}

func TestStream(t *testing.T) {
	for _, size := range []int{0, 5, 9 << 20} {
		f := newFixture(t)
		data := treetest.Random(1, size)
		var last Progress
		sum, _ := f.archive(ArchiveOptions{Stream: iotest.HalfReader(bytes.NewReader(data)), Progress: func(p Progress) { last = p }})
		f.extract(f.store.Tree(sum.Root), ExtractOptions{})
		f.wantContent(f.dest, string(data))
		if n := int64(size); last != (Progress{n, n, 1}) || sum.Bytes != n || sum.BytesRead != n || sum.Type != snapshot.File {
			t.Errorf("%d bytes give %+v and %+v", size, sum, last)
		}
	}
}

func TestBrokenStreamIsNoSnapshot(t *testing.T) {
	for _, cause := range []error{io.ErrUnexpectedEOF, fmt.Errorf("hung up: %w", io.EOF)} {
		stream := io.MultiReader(bytes.NewReader(treetest.Random(1, 3<<20)), iotest.ErrReader(cause))
		if _, err := Archive(t.Context(), new(snapshottest.Store), ArchiveOptions{Keys: testKeys, Stream: stream}); !errors.Is(err, cause) {
			t.Errorf("got %v, want %v", err, cause)
		}
	}
}

func TestFailureOrCancellationEndsTheBackup(t *testing.T) {
	f := newFixture(t)
	for i := range 400 {
		f.files(fmt.Sprint(i%200, "/", i))
	}
	f.write(f.src+"/0/big", string(treetest.Random(1, 8<<20)))
	for _, at := range []int64{1, 5, 12, 300} {
		for _, want := range []error{fs.ErrNotExist, context.Canceled} {
			ctx, cancel := context.WithCancel(t.Context())
			var puts atomic.Int64
			sink := hookedSink{f.store, func([]byte) error {
				if puts.Add(1) != at {
					return nil
				} else if errors.Is(want, context.Canceled) {
					cancel()
					return nil
				}
				return want
			}}
			if _, err := Archive(ctx, sink, ArchiveOptions{Keys: testKeys, Path: f.src}); !errors.Is(err, want) {
				t.Errorf("at piece %d: got %v, want %v", at, err, want)
			}
			cancel()
		}
	}
}

func TestPiecesOfOneFileArePutInParallel(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(2))
	f := newFixture(t)
	f.write(f.src+"/big", string(treetest.Random(1, 5<<20)))
	var puts atomic.Int64
	second := make(chan struct{})
	sink := hookedSink{f.store, func([]byte) error {
		if puts.Add(1) == 2 {
			close(second)
		}
		select {
		case <-second:
			return nil
		case <-time.After(time.Minute):
			return errors.New("the first Put stayed alone")
		}
	}}
	_, err := Archive(t.Context(), sink, ArchiveOptions{Keys: testKeys, Path: f.src})
	f.must(err)
}

func TestMeasuredTotalsAgree(t *testing.T) {
	f := newFixture(t)
	f.files("a", "dir/bb", "excluded")
	o := ArchiveOptions{Path: f.src, Excludes: []string{"excluded"}}
	sum, _ := f.archive(o)
	s, err := newScope(o)
	f.must(err)
	if disk, tree := s.measure(t.Context()), measureTree(t.Context(), f.store.Tree(sum.Root), ""); disk != 7 || tree != 7 || sum.Bytes != 7 {
		t.Errorf("%d bytes on disk, %d in the tree, %d in the summary; want 7", disk, tree, sum.Bytes)
	}
}
