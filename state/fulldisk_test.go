//go:build linux && tmpfs

// These tests mount a small tmpfs in a user namespace of their own, which not
// every system allows. Run them with: go test -tags tmpfs ./state

package state

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/ringvault/ringvault/protocol"
)

const namespaceVariable = "RINGVAULT_STATE_NAMESPACE"

// onSmallDisk runs the test again in a child process, and there gives it a disk of 48 MiB.
func onSmallDisk(t *testing.T, test func(disk string)) {
	if os.Getenv(namespaceVariable) != "" {
		disk := t.TempDir()
		check(t, syscall.Mount("tmpfs", disk, "tmpfs", 0, "size=48m"))
		t.Cleanup(func() { check(t, syscall.Unmount(disk, syscall.MNT_DETACH)) })
		test(disk)
		return
	}
	self, err := os.Executable()
	check(t, err)
	child := exec.Command(self, "-test.run=^"+t.Name()+"$")
	child.Env = append(os.Environ(), namespaceVariable+"=1")
	child.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags: syscall.CLONE_NEWUSER, Unshareflags: syscall.CLONE_NEWNS,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}},
	}
	if out, err := child.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
}

// fill takes the last free byte, as another program would.
func fill(t *testing.T, disk string) {
	t.Helper()
	err := withFile(filepath.Join(disk, "filler"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, func(f *os.File) (err error) {
		for b := make([]byte, 1<<20); err == nil; {
			_, err = f.Write(b)
		}
		return err
	})
	if !diskFull(err) {
		t.Fatalf("cannot fill the disk: %v", err)
	}
}

func putUntilFull(t *testing.T, c *Chunks, size int) (held []sample) {
	t.Helper()
	for {
		s := newSample(len(held), size)
		err := s.put(c)
		if errors.Is(err, ErrNoRoom) && len(held) > 4 {
			return held
		}
		check(t, err)
		held = append(held, s)
	}
}

func TestFullDiskStillFreesSpace(t *testing.T) {
	onSmallDisk(t, func(disk string) {
		for _, size := range []int{protocol.MaxChunk, 300_000, 5000} {
			dir := filepath.Join(disk, "peer")
			db := open(t, dir)
			kept, dropped := alternate(putUntilFull(t, db.Chunks(), size))
			fill(t, disk)
			if err := newSample(-1, 1).put(db.Chunks()); !errors.Is(err, ErrNoRoom) || db.Chunks().Room() != 0 {
				t.Fatalf("Put gives %v", err)
			}
			check(t, db.Close())
			fill(t, disk)
			db = open(t, dir)
			c, before := db.Chunks(), diskBytes(t, db.Chunks())
			var tombstones []protocol.Record
			for i := range dropped {
				tombstones = append(tombstones, tombstone(i))
			}
			fill(t, disk)
			_, err := db.Records().Merge(tombstones...)
			check(t, err)
			fill(t, disk)
			check(t, c.Drop(idsOf(dropped)...))
			fill(t, disk)
			check(t, c.Compact(context.Background(), true))
			if wantExactly(t, c, kept); diskBytes(t, c) > before*2/3 {
				t.Fatalf("the files went from %d to %d bytes", before, diskBytes(t, c))
			}
			check(t, newSample(-1, size).put(c))
			check(t, errors.Join(db.Close(), os.RemoveAll(dir), os.Remove(filepath.Join(disk, "filler"))))
		}
	})
}

func TestDiskFillsDuringACommit(t *testing.T) {
	onSmallDisk(t, func(disk string) {
		db, first, second := twoFiles(t, filepath.Join(disk, "peer"))
		check(t, db.Chunks().write(db.Chunks().files.finishNewest))
		set(t, &crashPoint, func(string) { fill(t, disk) })
		if err := newSample(9, 1<<20).put(db.Chunks()); !errors.Is(err, ErrNoRoom) {
			t.Fatalf("Put gives %v", err)
		}
		crashPoint = func(string) {}
		check(t, os.Remove(filepath.Join(disk, "filler")))
		wantLost(t, db.Chunks(), nil)
		wantExactly(t, db.Chunks(), append(append(first, second...), putSamples(t, db.Chunks(), 9, 1, 1<<20)...))
	})
}

func TestStateIsRebuiltOnAFullDisk(t *testing.T) {
	onSmallDisk(t, func(disk string) {
		dir := filepath.Join(disk, "peer")
		db := open(t, dir)
		held := putUntilFull(t, db.Chunks(), 100_000)
		check(t, db.Close())
		harmFile(t, "noise", filepath.Join(dir, stateName))
		fill(t, disk)
		db = open(t, dir)
		wantExactly(t, db.Chunks(), held)
		wantNoLeak(t, db, dir)
	})
}

// Records cannot use up the space that a compaction needs.
func TestRecordsLeaveRoomToCompact(t *testing.T) {
	onSmallDisk(t, func(disk string) {
		db := open(t, filepath.Join(disk, "peer"))
		kept, dropped := alternate(putUntilFull(t, db.Chunks(), protocol.MaxChunk))
		fill(t, disk)
		var err error
		for n := 0; err == nil; n++ {
			_, err = db.Records().Merge(tombstone(n))
		}
		if !errors.Is(err, ErrNoRoom) {
			t.Fatalf("Merge gives %v", err)
		}
		check(t, db.Chunks().Drop(idsOf(dropped)...))
		check(t, db.Chunks().Compact(context.Background(), false))
		_, err = db.Records().Merge(tombstone(-1))
		check(t, err)
		wantExactly(t, db.Chunks(), kept)
	})
}
