package snapshot_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/internal/snapshot"
	"github.com/ringvault/ringvault/internal/test/snapshottest"
)

// model is a tree as a map from paths.
type model map[string]snapshot.Entry

var dir = snapshot.Entry{Type: snapshot.Dir, Mode: 0o755, ModTime: time.Unix(1, 2)}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// file has one piece, which is in no store.
func file(content string) snapshot.Entry {
	x := snapshot.Extent{Kind: snapshot.Bytes, Length: int64(len(content)), ID: snapshottest.Name([]byte(content))}
	return snapshot.Entry{Type: snapshot.File, Mode: 0o644, ModTime: time.Unix(-3, 4), Size: x.Length, Content: []snapshot.Extent{x}}
}

func (m model) paths() []string {
	var paths []string
	for path := range m {
		paths = append(paths, strings.ReplaceAll(path, "/", "\x00"))
	}
	slices.Sort(paths)
	for i, path := range paths {
		paths[i] = strings.ReplaceAll(path, "\x00", "/")
	}
	return paths
}

func (m model) store(t testing.TB, s *snapshottest.Store) snapshot.Tree {
	t.Helper()
	b := snapshot.NewBuilder(s)
	for _, path := range m.paths() {
		must(t, b.Add(t.Context(), path, m[path]))
	}
	root, err := b.Finish(t.Context())
	must(t, err)
	return s.Tree(root)
}

// randomModel has long names, so that few entries make many levels.
func randomModel(r *rand.Rand, n, nameLength int) model {
	m, dirs := model{"": dir}, []string{""}
	for len(m) < n {
		name := make([]byte, 1+r.IntN(nameLength))
		for i := range name {
			name[i] = "!-0a\xff"[r.IntN(5)]
		}
		path := snapshot.Join(dirs[r.IntN(len(dirs))], string(name))
		if _, ok := m[path]; ok || len(path) > snapshot.MaxPath {
			continue
		}
		if m[path] = file(path); r.IntN(8) == 0 {
			m[path], dirs = dir, append(dirs, path)
		}
	}
	return m
}

func list(ctx context.Context, tree snapshot.Tree, inside string, recursive bool) (paths []string, err error) {
	err = tree.List(ctx, inside, recursive, func(path string, _ snapshot.Entry) error {
		paths = append(paths, path)
		return nil
	})
	return paths, err
}

func diff(t *testing.T, from, to snapshot.Tree) map[string]string {
	t.Helper()
	got := make(map[string]string)
	must(t, snapshot.Diff(t.Context(), from, to, func(path, change string) error {
		got[path] += change
		return nil
	}))
	return got
}

func metaPieces(t *testing.T, tree snapshot.Tree) (ids []chunker.PieceID) {
	t.Helper()
	must(t, tree.Pieces(t.Context(), func(id chunker.PieceID) (bool, error) { ids = append(ids, id); return true, nil },
		func(chunker.PieceID) error { return nil }))
	return ids
}

func TestTreesAgreeWithTheirModels(t *testing.T) {
	for seed, shape := range [][2]int{{1, 1}, {40, 2}, {3000, 4}, {600, 200}, {250, 8000}} {
		r, store := rand.New(rand.NewPCG(uint64(seed), 0)), new(snapshottest.Store)
		m := randomModel(r, shape[0], shape[1])
		tree, paths := m.store(t, store), m.paths()
		if got, want := len(metaPieces(t, tree)), store.TakeLog().NewMeta; got != want {
			t.Errorf("seed %d: Pieces names %d of %d", seed, got, want)
		}
		for i := range 12 {
			inside := paths[min(i, 1)*r.IntN(len(paths))]
			if e, err := tree.Stat(t.Context(), inside); err != nil || !reflect.DeepEqual(e, m[inside]) {
				t.Fatalf("seed %d: Stat(%.40q) = %+v, %v", seed, inside, e, err)
			}
			if _, err := tree.Stat(t.Context(), inside+"?"); !errors.Is(err, snapshot.ErrNotFound) {
				t.Fatalf("seed %d: Stat of what is absent gives %v", seed, err)
			}
			for _, recursive := range []bool{false, true} {
				want, prefix := []string{inside}, strings.TrimPrefix(inside+"/", "/")
				if m[inside].Type == snapshot.Dir {
					want = slices.DeleteFunc(slices.Clone(paths[1:]), func(p string) bool {
						return !strings.HasPrefix(p, prefix) || !recursive && strings.Contains(p[len(prefix):], "/")
					})
				}
				if got, err := list(t.Context(), tree, inside, recursive); err != nil || !slices.Equal(got, want) {
					t.Fatalf("seed %d: List(%.40q, %v) gives %d of %d, %v", seed, inside, recursive, len(got), len(want), err)
				}
			}
		}

		changed, want := maps.Clone(m), make(map[string]string)
		for range 8 {
			path := paths[r.IntN(len(paths))]
			switch e, choice := m[path], r.IntN(4); {
			case e.Type == snapshot.Dir:
				changed[snapshot.Join(path, "new")], want[snapshot.Join(path, "new")] = file("new"), snapshot.Added
			case choice == 0:
				delete(changed, path)
				want[path] = snapshot.Removed
			case choice == 1:
				changed[path], want[path] = file("other"), snapshot.Modified
			case choice == 2:
				e.Xattrs = []snapshot.Xattr{{Name: "user.x"}}
				changed[path], want[path] = e, snapshot.Metadata
			default:
				e.Origin.Inode++
				changed[path] = e
				delete(want, path)
			}
		}
		if got := diff(t, tree, changed.store(t, store)); !maps.Equal(got, want) {
			t.Errorf("seed %d: Diff gives %.40q, want %.40q", seed, got, want)
		}
	}
}

func wideModel(n int) model {
	m := model{"": dir, "a": dir, "a/x": file("x"), "huge": dir, "z": file("z")}
	for i := range n {
		name := fmt.Sprintf("huge/%07d", i)
		m[name] = file(name)
	}
	return m
}

func TestLargeTreeIsCheapToChangeAndToLookInto(t *testing.T) {
	store, m := new(snapshottest.Store), wideModel(40_000)
	tree := m.store(t, store)
	if log := store.TakeLog(); log.NewBytes/log.NewMeta < 40<<10 || log.NewBytes/log.NewMeta > 96<<10 {
		t.Errorf("%d bytes in %d pieces", log.NewBytes, log.NewMeta)
	}
	m["huge/0030000a"] = file("inserted")
	changed := m.store(t, store)
	if log := store.TakeLog(); log.NewMeta > 3 {
		t.Errorf("one more file stored %d pieces", log.NewMeta)
	}
	got := diff(t, tree, changed)
	if fetched := store.TakeLog().Fetched; len(got) != 1 || fetched > 8 {
		t.Errorf("Diff fetched %d pieces for %q", fetched, got)
	}
	paths, err := list(t.Context(), tree, "", false)
	if fetched := store.TakeLog().Fetched; err != nil || len(paths) != 3 || fetched > 3 {
		t.Errorf("List fetched %d pieces for %q, %v", fetched, paths, err)
	}
	_, err = tree.Stat(t.Context(), "huge")
	if fetched := store.TakeLog().Fetched; err != nil || fetched != 2 {
		t.Errorf("Stat fetched %d pieces, %v", fetched, err)
	}

	seen, data := metaPieces(t, tree), 0
	must(t, changed.Pieces(t.Context(), func(id chunker.PieceID) (bool, error) { return !slices.Contains(seen, id), nil },
		func(chunker.PieceID) error { data++; return nil }))
	if data == 0 || data > 10_000 {
		t.Errorf("Pieces named %d pieces beneath the new leaves", data)
	}
}

func TestDiffWhenOneRootIsALeafOfTheOther(t *testing.T) {
	store, m := new(snapshottest.Store), wideModel(6000)
	whole := m.store(t, store)
	firstLeaf := store.Tree(metaPieces(t, whole)[1])
	held, err := list(t.Context(), firstLeaf, "", true)
	must(t, err)
	if got, want := len(diff(t, firstLeaf, whole)), len(m)-1-len(held); got != want {
		t.Errorf("%d changes, want %d", got, want)
	}
}

func TestLostPieces(t *testing.T) {
	store, m := new(snapshottest.Store), wideModel(10_000)
	tree := m.store(t, store)
	leaf := metaPieces(t, tree)[2]
	damaged := func(ids ...chunker.PieceID) (paths []string) {
		must(t, tree.Damaged(t.Context(), func(id chunker.PieceID) bool { return slices.Contains(ids, id) },
			func(path string) error { paths = append(paths, path); return nil }))
		slices.Sort(paths)
		return paths
	}
	if got := damaged(m["z"].Content[0].ID, leaf); !slices.Equal(got, []string{"huge", "z"}) {
		t.Errorf("damaged are %q", got)
	}
	if got := damaged(tree.Root); !slices.Equal(got, []string{""}) {
		t.Errorf("with the root lost, damaged are %q", got)
	}

	store.Lose(leaf)
	paths, err := list(t.Context(), tree, "", true)
	lost, ok := errors.AsType[*snapshot.LostError](err)
	want := slices.DeleteFunc(m.paths()[1:], func(p string) bool { return ok && p >= lost.From && p < lost.To })
	if !ok || !slices.Equal(paths, want) {
		t.Fatalf("listed %d, want %d; %v", len(paths), len(want), err)
	}
	if _, err := tree.Stat(t.Context(), lost.From); !errors.Is(err, snapshottest.ErrLost) {
		t.Errorf("Stat of a lost entry gives %v", err)
	}
	err = tree.Pieces(t.Context(), func(chunker.PieceID) (bool, error) { return true, nil }, func(chunker.PieceID) error { return nil })
	if !errors.Is(err, snapshottest.ErrLost) {
		t.Errorf("Pieces of an incomplete tree gives %v", err)
	}
	if got := damaged(); !slices.Equal(got, []string{"huge"}) {
		t.Errorf("with a leaf that fails, damaged are %q", got)
	}
}

type hungUp struct{}

func (hungUp) Fetch(context.Context, []chunker.PieceID, func(int, []byte, error) error) error {
	return io.EOF
}

func TestSourceThatHangsUpIsNoEmptyTree(t *testing.T) {
	err := snapshot.Tree{Source: hungUp{}}.Pieces(t.Context(), func(chunker.PieceID) (bool, error) { return true, nil }, nil)
	if !errors.Is(err, io.EOF) {
		t.Errorf("got %v", err)
	}
}
