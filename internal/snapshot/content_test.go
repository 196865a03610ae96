package snapshot_test

import (
	"archive/tar"
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/internal/snapshot"
	"github.com/ringvault/ringvault/internal/test/snapshottest"
)

// storedFile has a piece for each part, and a hole of 3 bytes for an empty one.
func storedFile(t testing.TB, store *snapshottest.Store, parts ...string) snapshot.Entry {
	t.Helper()
	b, e := snapshot.NewContentBuilder(store), file("")
	var err error
	for _, part := range parts {
		x := snapshot.Extent{Kind: snapshot.Hole, Length: 3}
		if part != "" {
			x.Kind, x.Length = snapshot.Bytes, int64(len(part))
			x.ID, err = store.Put(t.Context(), snapshot.Data, []byte(part))
			must(t, err)
		}
		must(t, b.Add(t.Context(), x))
	}
	e.Content, e.Size, err = b.Finish(t.Context())
	must(t, err)
	return e
}

func TestHugeFile(t *testing.T) {
	store := new(snapshottest.Store)
	parts := make([]string, 70_000)
	for i := range parts {
		parts[i] = strconv.Itoa(i)
	}
	e := storedFile(t, store, parts...)
	tree := model{"": e}.store(t, store)
	var out strings.Builder
	var shown int64
	must(t, tree.WriteFile(t.Context(), "", &out, func(n int64) { shown = n }))
	if out.String() != strings.Join(parts, "") || shown != e.Size || len(e.Content) > 8 {
		t.Errorf("wrote %d bytes and showed %d of %d, from %d extents", out.Len(), shown, e.Size, len(e.Content))
	}

	store.TakeLog()
	model{"": storedFile(t, store, slices.Insert(parts, 20_000, "new")...)}.store(t, store)
	if log := store.TakeLog(); log.NewMeta > 5 {
		t.Errorf("one more piece stored %d pieces of the tree", log.NewMeta)
	}

	named := 0
	must(t, tree.Damaged(t.Context(), func(id chunker.PieceID) bool { return id == snapshottest.Name([]byte("777")) },
		func(string) error { named++; return nil }))
	if named != 1 {
		t.Errorf("the damaged file was named %d times", named)
	}
}

func TestWriteFileGivesRightBytesOrAnError(t *testing.T) {
	store := new(snapshottest.Store)
	short := storedFile(t, store, "abc")
	short.Content[0].Length, short.Size = 2, 2
	tree := model{"": dir, "holes": storedFile(t, store, "", "x", "", "x"), "lost": file("lost"), "short": short}.store(t, store)
	for inside, want := range map[string]error{"holes": nil, "lost": snapshottest.ErrLost, "short": snapshot.ErrMalformed, "absent": snapshot.ErrNotFound} {
		var out strings.Builder
		err := tree.WriteFile(t.Context(), inside, &out, nil)
		if !errors.Is(err, want) || err == nil && out.String() != "\x00\x00\x00x\x00\x00\x00x" || err != nil && out.Len() > 0 {
			t.Errorf("%s gives %q, %v", inside, out.String(), err)
		}
	}
	if err := tree.WriteFile(t.Context(), "", io.Discard, nil); err == nil {
		t.Error("a directory was written as a file")
	}
	reader, closed := io.Pipe()
	must(t, reader.Close())
	if err := tree.WriteFile(t.Context(), "holes", closed, nil); !errors.Is(err, io.ErrClosedPipe) {
		t.Errorf("a closed pipe gives %v", err)
	}
}

func TestWriteTar(t *testing.T) {
	store := new(snapshottest.Store)
	linked := storedFile(t, store, "a", "", "b")
	linked.Origin, linked.Mode = snapshot.Origin{Links: 3, Inode: 7}, snapshot.FileMode(0o4755)
	linked.Xattrs = []snapshot.Xattr{{Name: "user.a=b", Value: []byte{0, 255}}}
	link := snapshot.Entry{Type: snapshot.Symlink, Target: "\xff", ModTime: dir.ModTime}
	m := model{
		"": dir, "a": linked, "d": dir, "d/1": linked, "d/2": linked, "d/e": dir, "d/e/l": link,
		"d/\xfe": {Type: snapshot.CharDevice, Major: 1, Minor: 3, ModTime: dir.ModTime},
	}
	var out bytes.Buffer
	must(t, m.store(t, store).WriteTar(t.Context(), "d", "", &out))
	var got []string
	for r := tar.NewReader(&out); ; {
		h, err := r.Next()
		if errors.Is(err, io.EOF) {
			break
		}
		must(t, err)
		body, err := io.ReadAll(r)
		must(t, err)
		got = append(got, fmt.Sprintf("%c %s %o %d %d >%s %s %s", h.Typeflag, h.Name, h.Mode, h.ModTime.UnixNano(), h.Devminor,
			h.Linkname, body, h.PAXRecords["SCHILY.xattr.user.a%3Db"]))
	}
	want := []string{
		"5 ./ 755 1000000002 0 >  ", "0 1 4755 -2999999996 0 > a\x00\x00\x00b \x00\xff", "1 2 4755 -2999999996 0 >1  \x00\xff",
		"5 e/ 755 1000000002 0 >  ", "2 e/l 0 1000000002 0 >\xff  ", "3 \xfe 0 1000000002 3 >  ",
	}
	if !slices.Equal(got, want) {
		t.Errorf("got  %q\nwant %q", got, want)
	}

	m["d/e/l/beneath"] = linked
	for inside, want := range map[string]error{"d": snapshot.ErrMalformed, "absent": snapshot.ErrNotFound, "a": nil} {
		if err := m.store(t, store).WriteTar(t.Context(), inside, "", io.Discard); !errors.Is(err, want) {
			t.Errorf("%s gives %v, want %v", inside, err, want)
		}
	}
}
