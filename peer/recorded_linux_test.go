package peer_test

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"errors"
	"flag"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/test/procring"
	"github.com/ringvault/ringvault/internal/test/rig"
	"github.com/ringvault/ringvault/internal/test/treetest"
)

var record = flag.String("record", "", "write a stopped ring in today's formats to this new file, such as testdata/ring-v2.tar.gz")

// A recorded ring is never made again: it stands for what users have on their disks. So what this
// file says that it holds must not change either.
func TestRecordedRingsOpenWhole(t *testing.T) {
	t.Parallel()
	if *record != "" {
		recordRing(t, *record)
	}
	archives, err := filepath.Glob("testdata/ring-v*.tar.gz")
	if err != nil || len(archives) == 0 {
		t.Fatal("no recorded rings:", err)
	}
	for _, archive := range archives {
		t.Run(filepath.Base(archive), func(t *testing.T) { openRing(t, archive) })
	}
}

// recordedText is several pieces long, and takes little room once compressed.
func recordedText() (text []byte) {
	line := rig.Random(90, 2000)
	for i := range 800 {
		text = fmt.Appendf(text, "%d %x\n", i, line)
	}
	return text
}

// recordedTree makes dir what it was at one of its two snapshots.
func recordedTree(t *testing.T, dir, note string) {
	t.Helper()
	at := func(name string) string { return filepath.Join(dir, name) }
	err := errors.Join(
		os.RemoveAll(dir), os.MkdirAll(at("folder/empty"), 0o700),
		os.WriteFile(at("note"), []byte(note), 0o600), os.WriteFile(at("folder/text"), recordedText(), 0o600),
		os.WriteFile(at("not UTF-8 \xff"), nil, 0o600), os.WriteFile(at("sparse"), []byte("then a hole"), 0o600), os.Truncate(at("sparse"), 8<<20),
		os.Link(at("note"), at("folder/twin")), os.Symlink("../note", at("folder/link")), unix.Mkfifo(at("pipe"), 0o600),
		unix.Setxattr(at("note"), "user.colour", []byte("green"), 0), os.Chmod(at("note"), 0o751))
	when := unix.NsecToTimespec(time.Date(2020, 2, 29, 1, 2, 3, 456789012, time.UTC).UnixNano())
	if err = errors.Join(err, filepath.WalkDir(dir, func(path string, _ fs.DirEntry, err error) error {
		return errors.Join(err, unix.UtimesNanoAt(unix.AT_FDCWD, path, []unix.Timespec{when, when}, unix.AT_SYMLINK_NOFOLLOW))
	})); err != nil {
		t.Fatal(err)
	}
}

// startRecorded starts the peers on one loopback address. A ring is recorded on another than it is
// opened on, so that two copies of it cannot find each other.
func startRecorded(r *procring.Ring, host string) {
	for i := range 7 {
		r.Start(fmt.Sprint("peer", i+1), "--listen", host+":0")
	}
	r.AwaitWhole()
}

func recordRing(t *testing.T, archive string) {
	r := procring.New(t)
	startRecorded(r, "127.0.0.9")
	tree := filepath.Join(r.Work, "tree")
	for _, note := range []string{"first", "second"} {
		recordedTree(t, tree, note)
		backUp(r, "peer1", tree, "3")
	}
	backUp(r, "peer1", r.Write("shards", rig.Random(91, 20_000)), "4+2")
	backUp(r, "peer1", r.Write("deleted", rig.Random(92, 1000)), "3")
	r.Must("peer1", "DELETE", "deleted")
	// These many entries make a checkpoint, and the loss of a witness's records changes the group.
	for range 8 {
		backUp(r, "peer1", "deleted", "3")
		r.Must("peer1", "DELETE", "deleted")
	}
	r.Kill("peer7")
	if err := os.Remove(filepath.Join(r.Dir("peer7"), "state.db")); err != nil {
		t.Fatal(err)
	}
	r.Start("peer7", "--listen", "127.0.0.9:0")
	r.AwaitWhole()
	r.Must("peer1", "SNAPSHOTS")
	r.Must("peer2", "PUT", "key", "value")
	r.Must("peer2", "SCHEDULE", "add", "0 0 29 2 *", tree, "2")
	kit := r.Must("peer1", "KIT")
	r.AwaitHealth("peer1", client.Healthy)
	r.Must("down")
	for _, name := range r.Running() {
		r.Gone(name)
	}
	for _, pattern := range []string{"*/ballast", "*/*.log"} {
		paths, err := filepath.Glob(filepath.Join(r.Home, pattern))
		for _, path := range paths {
			err = errors.Join(err, os.Remove(path))
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	if err := errors.Join(os.WriteFile(filepath.Join(r.Home, "kit.txt"), []byte(kit), 0o600), pack(r.Home, archive)); err != nil {
		t.Fatal(err)
	}
}

func openRing(t *testing.T, archive string) {
	r := procring.New(t)
	if err := unpack(archive, r.Home); err != nil {
		t.Fatal(err)
	}
	startRecorded(r, "127.0.0.1")
	r.Says(0, "value", "peer5", "GET", "key")
	r.Says(0, "0 0 29 2 *", "peer2", "SCHEDULE", "list")
	for _, name := range r.Running() {
		if _, err := os.Stat(filepath.Join(r.Dir(name), "state.db.damaged")); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("%s took its state for damaged: %v", name, err)
		}
	}
	r.AwaitDegree(r.Chunks("peer1"))
	restoresRecorded(t, r, "peer1")

	// Without two data shards, the recorded parity has to be decoded.
	victims := []string{"peer1"}
	for _, bodies := range r.Held() {
		for name, c := range bodies {
			if c.Degree.Data == 4 && c.Size > 4096 && c.Shard < 2 {
				victims = append(victims, name)
			}
		}
	}
	if len(victims) != 3 {
		t.Fatalf("the owner and the holders of two shards are %v", victims)
	}
	r.Kill(victims...)
	r.Start("heir", "--recover", filepath.Join(r.Home, "kit.txt"))
	restoresRecorded(t, r, "heir")
	// The upgrade of the catalogue waits for members that are off.
	r.Start(victims[1])
	r.Start(victims[2])
	r.AwaitWhole()
	// The new tree takes the smallest chunk that there is.
	if again := backUp(r, "heir", r.Write("text", recordedText()), "3"); again.BytesNew > 4096 {
		t.Errorf("%d bytes were stored anew: the text is cut or named otherwise than it was", again.BytesNew)
	}
}

func restoresRecorded(t *testing.T, r *procring.Ring, owner string) {
	t.Helper()
	snapshots := procring.JSON[client.SnapshotsResult](r, 0, owner, "SNAPSHOTS").Snapshots
	if len(snapshots) != 3 {
		t.Fatalf("%s lists %+v", owner, snapshots)
	}
	for i, note := range []string{"first", "second"} {
		want, got := filepath.Join(t.TempDir(), "want"), filepath.Join(t.TempDir(), "got")
		recordedTree(t, want, note)
		r.Must(owner, "RESTORE", string(snapshots[i].Path), got, "--snapshot", string(snapshots[i].ID))
		treetest.Compare(t, want, got)
	}
	r.Restores(owner, string(snapshots[2].Path), rig.Random(91, 20_000))
}

func pack(dir, archive string) error {
	f, err := os.OpenFile(archive, os.O_CREATE|os.O_EXCL|os.O_WRONLY, 0o644)
	if err != nil {
		return err
	}
	zipped := gzip.NewWriter(f)
	w := tar.NewWriter(zipped)
	return errors.Join(w.AddFS(os.DirFS(dir)), w.Close(), zipped.Close(), f.Close())
}

func unpack(archive, dir string) error {
	data, err := os.ReadFile(archive)
	if err != nil {
		return err
	}
	zipped, err := gzip.NewReader(bytes.NewReader(data))
	if err != nil {
		return err
	}
	for files := tar.NewReader(zipped); ; {
		head, err := files.Next()
		switch {
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
		case head.Typeflag == tar.TypeDir:
			err = os.Mkdir(filepath.Join(dir, head.Name), 0o700)
		default:
			data, err = io.ReadAll(files)
			err = errors.Join(err, os.WriteFile(filepath.Join(dir, head.Name), data, 0o600))
		}
		if err != nil {
			return err
		}
	}
}
