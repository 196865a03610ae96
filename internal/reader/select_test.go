package reader_test

import (
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/reader"
)

func TestLatestIsTheNewestSnapshotThatHasThePath(t *testing.T) {
	d, source, other := newDisk(t), files{"a": "1", "gone": "2"}.write(t, t.TempDir()), files{"b": "3"}.write(t, t.TempDir())
	d.backUp("01", source)
	check(t, os.Remove(filepath.Join(source, "gone")))
	d.backUp("02", source)
	d.backUp("03", other)
	for path, want := range map[client.Path]client.SnapshotID{"": "03", at(source).Path: "02", at(source, "gone").Path: "01"} {
		got, err := d.open().List(t.Context(), client.ListRequest{Selection: client.Selection{Path: path, Snapshot: "latest"}}, func(client.Entry) error { return nil })
		if err != nil || got.ID != want {
			t.Errorf("%q: got %q, %v; want %q", path, got.ID, err, want)
		}
	}
	if _, err := reader.ByID(nil, "latest"); !hasCode(err, client.NotFound) {
		t.Errorf("the latest of no snapshots: %v", err)
	}
}

func TestADryRunCountsWhatTheRestoreThenReplaces(t *testing.T) {
	stored := files{"same": "1", "newer": "2", "older": "3", "resized": "4", "absent": "5", "linked/f": "6", "was-dir/f": "7", "sub/same": "8", "was-file": "9"}
	d, source := newDisk(t), stored.write(t, t.TempDir())
	d.backUp("01", source)
	touch := func(name string, like string, by time.Duration) {
		info, err := os.Lstat(filepath.Join(source, like))
		check(t, err)
		check(t, os.Chtimes(filepath.Join(source, name), time.Time{}, info.ModTime().Add(by)))
	}
	for _, name := range []string{"absent", "linked", "was-dir", "was-file"} {
		check(t, os.RemoveAll(filepath.Join(source, name)))
	}
	files{"resized": "longer", "was-dir": "x", "mine": "stays"}.write(t, source)
	outside := files{"f": "not beneath the destination"}.write(t, t.TempDir())
	check(t, os.Symlink(outside, filepath.Join(source, "linked")))
	check(t, os.Mkdir(filepath.Join(source, "was-file"), 0o700))
	touch("newer", "same", time.Hour)
	touch("older", "same", -time.Hour)
	touch("resized", "same", -time.Hour)
	touch("was-dir", "same", -time.Hour)

	req := client.RestoreRequest{Selection: client.Selection{Snapshot: "01"}, Overwrite: true, DryRun: true}
	dry, err := d.open().Restore(t.Context(), req, nil, func(client.Progress) {})
	check(t, err)
	// The new symlink is either newer than the directory that it stands for, or as old and different.
	if r := dry.Replaced; dry.Files != 9 || r.Files != 7 || r.Newer+r.Different != 5 || r.Different < 3 || len(r.Examples) != 5 || strings.Contains(fmt.Sprint(r.Examples), "same") {
		t.Errorf("got %+v", dry)
	}
	if _, err := os.Lstat(filepath.Join(source, "absent")); err == nil {
		t.Error("the dry run has restored a file")
	}
	req.DryRun = false
	done, err := d.open().Restore(t.Context(), req, nil, func(client.Progress) {})
	if err != nil || done.Files != dry.Files || !reflect.DeepEqual(done.Replaced, client.Replaced{Files: dry.Replaced.Files}) {
		t.Errorf("got %+v, %v", done, err)
	}
}
