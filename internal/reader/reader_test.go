package reader_test

import (
	"archive/tar"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/reader"
	"github.com/ringvault/ringvault/internal/test/treetest"
)

var tree = files{"a": "the first", "empty": "", "sub/b": "the second", "sub/large": string(treetest.Random(1, 300<<10))}

func at(elements ...string) client.Selection {
	return client.Selection{Path: client.Path(filepath.Join(elements...))}
}

func restore(t *testing.T, rd reader.Reader, sel client.Selection, dest string) (client.RestoreResult, error) {
	return rd.Restore(t.Context(), client.RestoreRequest{Selection: sel, Dest: client.Path(dest)}, nil, func(client.Progress) {})
}

// cat restores one file to memory.
func cat(t *testing.T, rd reader.Reader, sel client.Selection) (string, client.RestoreResult, error) {
	var out strings.Builder
	result, err := rd.Restore(t.Context(), client.RestoreRequest{Selection: sel}, &out, func(client.Progress) {})
	return out.String(), result, err
}

func hasCode(err error, want client.Code) bool {
	e, ok := errors.AsType[*client.Error](err)
	return ok && e.Code == want
}

func TestTheReaderImportsNoPartOfThePeer(t *testing.T) {
	out, err := exec.CommandContext(t.Context(), "go", "list", "-deps", ".").Output()
	check(t, err)
	for path := range strings.FieldsSeq(string(out)) {
		if strings.Contains(path, "ringvault/peer") || strings.HasSuffix(path, "ringvault/state") {
			t.Errorf("the reader depends on %s", path)
		}
	}
}

func TestATreeIsRestoredFromChunkFilesAlone(t *testing.T) {
	d, source, work := newDisk(t), tree.write(t, t.TempDir()), t.TempDir()
	d.backUp("01", source)
	chunks := readFiles(t, d.dir)
	result, err := restore(t, d.open(), at(source), filepath.Join(work, "out"))
	if err != nil || result.Snapshot != "01" || result.Files != int64(len(tree)) || len(result.Missing) > 0 {
		t.Fatalf("got %+v, %v", result, err)
	}
	treetest.Compare(t, source, filepath.Join(work, "out"))
	wantFiles(t, readFiles(t, d.dir), chunks)
	if beside, err := os.ReadDir(work); err != nil || len(beside) != 1 {
		t.Errorf("the restore has left %v beside its destination: %v", beside, err)
	}
}

func TestARestoreReplacesNothingUnlessAsked(t *testing.T) {
	d, source := newDisk(t), files{"a": "old"}.write(t, t.TempDir())
	d.backUp("01", source)
	files{"a": "new"}.write(t, source)
	rd, sel := d.open(), at(source, "a")
	if _, err := restore(t, rd, sel, string(sel.Path)); err == nil {
		t.Error("a destination that exists was accepted")
	}
	_, err := restore(t, rd, sel, "")
	check(t, err)
	wantFiles(t, readFiles(t, source), files{"a": "new", "a.restored": "old"})
	_, err = rd.Restore(t.Context(), client.RestoreRequest{Selection: sel, Overwrite: true}, nil, func(client.Progress) {})
	check(t, err)
	wantFiles(t, readFiles(t, source), files{"a": "old", "a.restored": "old"})
}

func TestListAndSnapshots(t *testing.T) {
	d, source := newDisk(t), tree.write(t, t.TempDir())
	d.backUp("01", source)
	d.backUp("02", filepath.Join(source, "sub"))
	rd := d.open()
	for recursive, want := range map[bool]string{false: "a:file empty:file sub:dir", true: "a:file empty:file sub:dir sub/b:file sub/large:file"} {
		var got []string
		_, err := rd.List(t.Context(), client.ListRequest{Selection: at(source), Recursive: recursive}, func(e client.Entry) error {
			name, _ := reader.Within(source, string(e.Path))
			if got = append(got, name+":"+e.Type); e.Type == "file" && e.Size != int64(len(tree[name])) {
				t.Errorf("%s is listed with %d bytes", name, e.Size)
			}
			return nil
		})
		if err != nil || strings.Join(got, " ") != want {
			t.Errorf("got %q, %v; want %q", got, err, want)
		}
	}
	for path, want := range map[client.Path]string{"": "0102", at(source).Path: "01", at(source, "a").Path: "01", at(source, "sub", "b").Path: "0102", at(source + "2").Path: ""} {
		result, err := rd.Snapshots(t.Context(), path)
		got := ""
		for _, s := range result.Snapshots {
			got += string(s.ID)
		}
		if err != nil || got != want {
			t.Errorf("the snapshots of %q are %q (%v), want %q", path, got, err, want)
		}
	}
}

// twoSnapshots gives a reader of the snapshots aa01 and aa02 of one directory.
func twoSnapshots(t *testing.T) (rd reader.Reader, source string) {
	d, source := newDisk(t), files{"same": "same", "changed": "old", "removed": "removed"}.write(t, t.TempDir())
	d.backUp("aa01", source)
	check(t, os.Remove(filepath.Join(source, "removed")))
	d.backUp("aa02", files{"changed": "newer", "added": "added"}.write(t, source))
	return d.open(), source
}

func TestAFileComesFromTheNewestSnapshotThatHasIt(t *testing.T) {
	rd, source := twoSnapshots(t)
	for _, c := range []struct {
		name     string
		snapshot client.SnapshotID
		want     string
		notices  int
		code     client.Code
	}{
		{name: "changed", want: "newer"},
		{name: "changed", snapshot: "AA01", want: "old"},
		{name: "removed", want: "removed", notices: 1},
		{name: "removed", snapshot: "aa02", code: client.NotFound},
		{name: "never", code: client.NotFound},
		{name: "same", snapshot: "bb", code: client.NotFound},
		{name: "same", snapshot: "aa", code: client.Usage},
		{name: ".", code: client.Usage},
	} {
		got, result, err := cat(t, rd, client.Selection{Path: at(source, c.name).Path, Snapshot: c.snapshot})
		if right := c.want != "" && err == nil || c.want == "" && hasCode(err, c.code); !right || got != c.want || len(result.Notices) != c.notices {
			t.Errorf("%+v: got %q, the notices %q and %v", c, got, result.Notices, err)
		}
	}
	if _, _, err := cat(t, rd, at("relative")); !hasCode(err, client.Usage) {
		t.Errorf("a relative path gave %v", err)
	}
}

func TestDiff(t *testing.T) {
	rd, source := twoSnapshots(t)
	got := map[string]string{}
	check(t, rd.Diff(t.Context(), client.DiffRequest{From: "aa01", To: "aa02"}, func(c client.Change) error {
		// Whether the directory's own time has changed depends on the file system's clock.
		if name, _ := reader.Within(source, string(c.Path)); name != "" {
			got[name] = c.Change
		}
		return nil
	}))
	if want := (map[string]string{"added": "added", "changed": "modified", "removed": "removed"}); !maps.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestDownload(t *testing.T) {
	d, source := newDisk(t), tree.write(t, t.TempDir())
	d.backUp("01", source)
	download := func(sel client.Selection, wantName string, wantSize int) *bytes.Buffer {
		var out bytes.Buffer
		check(t, d.open().Download(t.Context(), sel, func(name string, size int64) io.Writer {
			if name != wantName || size != int64(wantSize) {
				t.Errorf("the download is %s of size %d, want %s of size %d", name, size, wantName, wantSize)
			}
			return &out
		}))
		return &out
	}
	if got := download(at(source, "a"), "a", len(tree["a"])).String(); got != tree["a"] {
		t.Errorf("the file has %q", got)
	}
	archive, got := tar.NewReader(download(at(source, "sub"), "sub.tar", -1)), files{}
	for h, err := archive.Next(); !errors.Is(err, io.EOF); h, err = archive.Next() {
		check(t, err)
		content, err := io.ReadAll(archive)
		check(t, err)
		got[h.Name] = string(content)
	}
	wantFiles(t, got, files{"sub/": "", "sub/b": tree["sub/b"], "sub/large": tree["sub/large"]})
}

// middleOf gives an offset inside the piece that has this content.
func middleOf(c stored, content string) uint32 {
	p := c.pieces[slices.IndexFunc(c.pieces, func(p chunker.Piece) bool { return p.ID == keys.Name([]byte(content)) })]
	return p.Offset + p.Length/2
}

var damages = map[string]func(*disk, stored){
	"lost":    (*disk).lose,
	"corrupt": func(d *disk, c stored) { d.corrupt(c, middleOf(c, tree["a"])) },
}

func TestADamagedChunkIsReportedAndGivesNoWrongBytes(t *testing.T) {
	for name, damage := range damages {
		t.Run(name, func(t *testing.T) {
			d, source, dest := newDisk(t), tree.write(t, t.TempDir()), filepath.Join(t.TempDir(), "out")
			content, _ := d.backUp("01", source)
			rd, explained := d.loaded(), errors.New("start a peer")
			rd.Explain = func(_ context.Context, loss error) error { return fmt.Errorf("%w: %w", loss, explained) }
			damage(d, content)
			got, _, err := cat(t, rd, at(source, "a"))
			if got != "" || !errors.Is(err, explained) || name == "lost" && !strings.Contains(err.Error(), d.path(content.ID)) {
				t.Errorf("got %q and %v, want no bytes, and the chunk's failure explained", got, err)
			}
			if rd.Download(t.Context(), at(source), func(string, int64) io.Writer { return io.Discard }) == nil {
				t.Error("an archive with a file missing was downloaded")
			}

			// Every file is either named as failed and absent, or restored exactly.
			result, err := restore(t, rd, at(source), dest)
			check(t, err)
			want := maps.Clone(tree)
			for _, problem := range result.Failed {
				name, _ := reader.Within(dest, string(problem.Path))
				delete(want, name)
			}
			if _, restored := want["a"]; restored || len(result.Missing) != 1 {
				t.Errorf("got %+v, want the file a to be missing", result)
			}
			wantFiles(t, readFiles(t, dest), want)
		})
	}
}

func TestAPieceIsReadFromItsSecondLocation(t *testing.T) {
	for name, damage := range damages {
		t.Run(name, func(t *testing.T) {
			d, source, dest := newDisk(t), tree.write(t, t.TempDir()), filepath.Join(t.TempDir(), "out")
			first, _ := d.backUp("01", source)
			d.backUp("02", source)
			rd := d.loaded()
			damage(d, first)
			if result, err := restore(t, rd, at(source), dest); err != nil || len(result.Missing) > 0 {
				t.Fatalf("got %+v, %v", result, err)
			}
			wantFiles(t, readFiles(t, dest), tree)
		})
	}
}

func TestALostTreeIsNotTakenForAMissingFile(t *testing.T) {
	d, source := newDisk(t), files{"a": "old"}.write(t, t.TempDir())
	d.backUp("01", source)
	_, newest := d.backUp("02", files{"a": "newer"}.write(t, source))
	loaded := d.loaded()
	d.lose(newest)
	// The file of the older snapshot would be a wrong answer.
	for want, rd := range map[error]reader.Reader{fs.ErrNotExist: loaded, reader.ErrUnknownPiece: d.open()} {
		if got, _, err := cat(t, rd, at(source, "a")); got != "" || !errors.Is(err, want) {
			t.Errorf("got %q and %v, want %v", got, err, want)
		}
	}
}

func TestASmallFileCostsARangeOfItsChunk(t *testing.T) {
	d, source := newDisk(t), tree.write(t, t.TempDir())
	content, _ := d.backUp("01", source)
	if got, _, err := cat(t, d.open(), at(source, "a")); err != nil || got != tree["a"] || d.fetched.Load() > int64(content.Length)/2 {
		t.Errorf("got %q and %v, for %d bytes of a chunk of %d", got, err, d.fetched.Load(), content.Length)
	}
}

// badRanges is a chunk of which one holder has rotted: a range is wrong, and a checked whole body is right.
type badRanges struct{ reader.Handle }

func (badRanges) FetchRange(_ context.Context, _ int, into []byte) error {
	clear(into)
	return nil
}

type withBadRanges struct{ *disk }

func (d withBadRanges) Open(ctx context.Context, chunks []reader.Chunk) []reader.Handle {
	handles := d.disk.Open(ctx, chunks)
	for i, h := range handles {
		handles[i] = badRanges{h}
	}
	return handles
}

func TestAWrongRangeIsReadAgainAsAWholeBody(t *testing.T) {
	d, source := newDisk(t), tree.write(t, t.TempDir())
	c, _ := d.backUp("01", source)
	rd := d.open()
	rd.Pieces.Chunks = withBadRanges{d}
	if got, _, err := cat(t, rd, at(source, "a")); err != nil || got != tree["a"] {
		t.Errorf("got %q, %v", got, err)
	}
	from := badRanges{handle{d, c.ID}}
	if pieces, err := rd.Pieces.Table(t.Context(), c.Chunk, from, c.tableLength); err != nil || !slices.Equal(pieces, c.pieces) {
		t.Errorf("the table has %v: %v", pieces, err)
	}
	if _, err := rd.Pieces.Table(t.Context(), c.Chunk, from, c.Length+1); err == nil {
		t.Error("a table that is longer than its chunk was read")
	}
}
