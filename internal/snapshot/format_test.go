package snapshot_test

import (
	"context"
	"errors"
	"io"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/internal/snapshot"
	"github.com/ringvault/ringvault/internal/test/snapshottest"
)

const (
	leafHead = "\x01L"
	dirBody  = "\x02\xed\x03\x00\x00\x02\x02\x00"
	rootDir  = "\x00\x00" + dirBody
	fileBody = "\x01\x00\x00\x00\x00\x00\x00" + "\x00\x00\x00\x00\x00"
)

var someID = strings.Repeat("\xaa", 32)

// vector is the example of docs/format-tree.md.
var vector = leafHead + rootDir +
	"\x00\x02ab" + "\x01\xa4\x03\xe8\x07\x64\x05\x04" + "\x01\x06user.k\x01v" + "\x00\x01\x09\x0a\x06" + "\x02\x00\x80\x20\x01\x05" + someID +
	"\x01\x01c" + "\x03\xff\x03\x00\x00\x00\x00\x00" + "\x00\x01\x0b\x0a\x06" + "\x02ab"

func put(t testing.TB, store *snapshottest.Store, piece string) chunker.PieceID {
	id, err := store.Put(t.Context(), snapshot.Meta, []byte(piece))
	must(t, err)
	return id
}

func TestVersion1Vector(t *testing.T) {
	m := model{
		"": dir,
		"ab": {
			Type: snapshot.File, Mode: 0o644, UID: 1000, GID: 100, ModTime: time.Unix(-3, 4), Size: 4101,
			Xattrs:  []snapshot.Xattr{{Name: "user.k", Value: []byte("v")}},
			Origin:  snapshot.Origin{Links: 1, Inode: 9, ChangeSecond: 5, ChangeNano: 6},
			Content: []snapshot.Extent{{Length: 4096}, {Kind: snapshot.Bytes, Length: 5, ID: chunker.PieceID([]byte(someID))}},
		},
		"ac": {
			Type: snapshot.Symlink, Mode: 0o777, ModTime: time.Unix(0, 0), Target: "ab",
			Origin: snapshot.Origin{Links: 1, Inode: 11, ChangeSecond: 5, ChangeNano: 6},
		},
	}
	tree := m.store(t, new(snapshottest.Store))
	if tree.Root != snapshottest.Name([]byte(vector)) {
		t.Error("the encoding has changed")
	}
	for path, want := range m {
		if got, err := tree.Stat(t.Context(), path); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q is %+v, %v", path, got, err)
		}
	}
}

func walkAll(ctx context.Context, tree snapshot.Tree) error {
	return tree.Pieces(ctx, func(chunker.PieceID) (bool, error) { return true, nil }, func(chunker.PieceID) error { return nil })
}

func TestMalformedPiecesAreRefused(t *testing.T) {
	store := new(snapshottest.Store)
	ref := func(piece string) string { id := put(t, store, piece); return string(id[:]) }
	first, second := ref(leafHead+rootDir), ref(leafHead+"\x00\x01b"+dirBody)
	nested := ref("\x01C\x01\x00\x01")
	for range 20 {
		nested = ref("\x01C\x01\x02\x01" + nested)
	}
	const huge = "\x00\xff\xff\xff\xff\xff\xff\xff\xff\x7f"
	for name, piece := range map[string]string{
		"empty leaf":         leafHead,
		"unknown tag":        "\x01X" + rootDir,
		"no root entry":      leafHead + "\x00\x01a" + dirBody,
		"dot dot":            leafHead + rootDir + "\x00\x02.." + dirBody,
		"absolute":           leafHead + rootDir + "\x00\x02/a" + dirBody,
		"NUL":                leafHead + rootDir + "\x00\x02a\x00" + dirBody,
		"twice":              leafHead + rootDir + rootDir,
		"long prefix":        leafHead + rootDir + "\x05\x01a" + dirBody,
		"type 0":             leafHead + "\x00\x00\x00" + fileBody[1:],
		"size overflows":     leafHead + "\x00\x00" + fileBody + "\x02" + huge + huge,
		"piece too long":     leafHead + "\x00\x00" + fileBody + "\x01\x01\x81\x80\x80\x01" + someID,
		"wrong continuation": leafHead + "\x00\x00" + fileBody + "\x01\x02\x02" + ref("\x01C\x01\x00\x01"),
		"deep continuations": leafHead + "\x00\x00" + fileBody + "\x01\x02\x01" + nested,
		"wrong level":        "\x01I\x02\x00\x00" + first,
		"wrong first path":   "\x01I\x01\x00\x00" + first + "\x00\x01a" + second,
		"overlap":            "\x01I\x01\x00\x00" + ref(leafHead+rootDir+"\x00\x01c"+dirBody) + "\x00\x01b" + second,
	} {
		if err := walkAll(t.Context(), store.Tree(put(t, store, piece))); !errors.Is(err, snapshot.ErrMalformed) {
			t.Errorf("%s gives %v", name, err)
		}
	}
	must(t, walkAll(t.Context(), store.Tree(put(t, store, "\x01I\x01\x00\x00"+first+"\x00\x01b"+second))))
	if err := walkAll(t.Context(), store.Tree(put(t, store, "\x02L"+rootDir))); err == nil || !strings.Contains(err.Error(), "version 2") {
		t.Errorf("a later version gives %v", err)
	}
}

func TestBuilderRefusesWhatCouldNotBeRead(t *testing.T) {
	for path, e := range map[string]snapshot.Entry{
		"a": dir, "m": dir, "n/..": dir, "size": {Type: snapshot.File, Size: 1}, "target": {Type: snapshot.Symlink}, "type": {},
		"xattr": {Type: snapshot.Dir, Xattrs: []snapshot.Xattr{{Name: "x", Value: make([]byte, snapshot.MaxXattrs)}}},
	} {
		b := snapshot.NewBuilder(new(snapshottest.Store))
		must(t, errors.Join(b.Add(t.Context(), "", dir), b.Add(t.Context(), "m", dir)))
		if err := b.Add(t.Context(), path, e); !errors.Is(err, snapshot.ErrMalformed) {
			t.Errorf("%s gives %v", path, err)
		}
	}
}

// boundedWriter ends output that a forged hole would make endless.
type boundedWriter struct{ left int }

func (w *boundedWriter) Write(p []byte) (int, error) {
	if w.left -= len(p); w.left < 0 {
		return 0, io.ErrShortWrite
	}
	return len(p), nil
}

// FuzzTree lets the root refer to a second piece, by someID.
func FuzzTree(f *testing.F) {
	f.Add(vector, "hello")
	f.Add("\x01I\x01\x00\x00"+someID, vector)
	f.Add(leafHead+"\x00\x00"+fileBody+"\x01\x02\x03"+someID, "\x01C\x01\x00\x03")
	f.Fuzz(func(t *testing.T, root, second string) {
		store := new(snapshottest.Store)
		id := put(t, store, "\x01"+strings.TrimPrefix(second, "\x01"))
		tree := store.Tree(put(t, store, "\x01"+strings.ReplaceAll(strings.TrimPrefix(root, "\x01"), someID, string(id[:]))))
		walkErr := walkAll(t.Context(), tree)
		if err := tree.WriteTar(t.Context(), "", "", &boundedWriter{1 << 20}); err == nil && walkErr != nil {
			t.Errorf("a tar was written of a tree with %v", walkErr)
		}
		m := model{}
		if tree.Cursor("").Each(t.Context(), func(path string, e snapshot.Entry) error { m[path] = e; return nil }, nil) != nil {
			return
		}
		if changes := diff(t, tree, m.store(t, store)); len(changes) > 0 {
			t.Errorf("storing it again changes %q", changes)
		}
	})
}
