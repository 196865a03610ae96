//go:build upgrade

package upgrade

import (
	"bytes"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/test/procring"
	"github.com/ringvault/ringvault/internal/test/rig"
)

const (
	filesPerTree = 4
	fileSize     = 40_000
)

// tree is the files of a folder, by name.
type tree map[string][]byte

// snapshot is what one backup read.
type snapshot struct {
	id     client.SnapshotID
	path   string
	degree string
	files  tree
}

// change gives the first files of a folder new content. A new folder gets all its files.
func (r *ring) change(path string, files int) {
	r.t.Helper()
	if r.trees[path] == nil {
		r.trees[path], files = tree{}, filesPerTree
	}
	for i := range files {
		r.seed++
		r.write(path, fmt.Sprint("file", i), rig.Random(r.seed, fileSize))
	}
}

// duplicate makes a new folder with the content of another, so that its backup needs the same chunks.
func (r *ring) duplicate(from, to string) {
	r.t.Helper()
	r.trees[to] = tree{}
	for name, data := range r.trees[from] {
		r.write(to, name, data)
	}
}

func (r *ring) write(path, name string, data []byte) {
	r.t.Helper()
	r.trees[path][name] = data
	r.Write(filepath.Join(path, name), data)
}

// backUp makes a snapshot, and ends the test unless BACKUP exits with the code.
func (r *ring) backUp(code int, path, degree string) client.BackupResult {
	r.t.Helper()
	result := procring.JSON[client.BackupResult](r.Ring, code, r.owner, "BACKUP", path, degree)
	r.snapshots = append(r.snapshots, snapshot{result.Snapshot, path, degree, maps.Clone(r.trees[path])})
	return result
}

// backUpChanged changes one file of a folder, or makes the folder, and backs it up.
func (r *ring) backUpChanged(path, degree string) {
	r.t.Helper()
	r.change(path, 1)
	r.backUp(0, path, degree)
}

// backUpUnchanged repeats the last backup of a path, and ends the test if that uploads anything.
func (r *ring) backUpUnchanged(code int, path string) client.BackupResult {
	r.t.Helper()
	of := r.snapshotsOf(path)
	result := r.backUp(code, path, of[len(of)-1].degree)
	if result.BytesNew > 0 {
		r.t.Fatalf("an unchanged backup of %s uploaded %d bytes", path, result.BytesNew)
	}
	return result
}

// backUpDuplicate backs up a copy of a folder, and ends the test if that uploads any of its files again.
func (r *ring) backUpDuplicate(from, to string) {
	r.t.Helper()
	r.duplicate(from, to)
	of := r.snapshotsOf(from)
	if result := r.backUp(0, to, of[len(of)-1].degree); result.BytesNew >= fileSize {
		r.t.Fatalf("a copy of %s uploaded %d bytes", from, result.BytesNew)
	}
}

func (r *ring) snapshotsOf(path string) []snapshot {
	return slices.DeleteFunc(slices.Clone(r.snapshots), func(s snapshot) bool { return s.path != path })
}

// remove deletes all snapshots of a path but the last keep, and ends the test unless DELETE exits with the code.
func (r *ring) remove(code int, path string, keep int) client.DeleteResult {
	r.t.Helper()
	args := []string{r.owner, "DELETE", path}
	if keep > 0 {
		args = append(args, "--keep-last", fmt.Sprint(keep))
	}
	result := procring.JSON[client.DeleteResult](r.Ring, code, args...)
	of := r.snapshotsOf(path)
	want := idsOf(of[:len(of)-keep])
	if got := listedIDs(result.Deleted); !slices.Equal(got, want) {
		r.t.Fatalf("DELETE %s ended the snapshots %v, want %v", path, got, want)
	}
	r.snapshots = slices.DeleteFunc(r.snapshots, func(s snapshot) bool { return slices.Contains(want, s.id) })
	return result
}

// removeAll deletes every path, and waits until no peer holds a chunk.
func (r *ring) removeAll() {
	r.t.Helper()
	for len(r.snapshots) > 0 {
		r.remove(0, r.snapshots[0].path, 0)
	}
	r.AwaitEmpty()
}

// check ends the test unless the owner lists exactly the snapshots that it should have, in the order in which they were
// made and without a fork, and restores each exactly.
func (r *ring) check() {
	r.t.Helper()
	listed := procring.JSON[client.SnapshotsResult](r.Ring, 0, r.owner, "SNAPSHOTS")
	if got, want := listedIDs(listed.Snapshots), idsOf(r.snapshots); !slices.Equal(got, want) {
		r.t.Fatalf("%s lists the snapshots %v, want %v", r.owner, got, want)
	}
	if slices.ContainsFunc(listed.Snapshots, func(s client.Snapshot) bool { return s.Fork }) {
		r.t.Fatalf("%s announces a fork: %+v", r.owner, listed)
	}
	for _, s := range r.snapshots {
		// The newest of a path is not named, since RESTORE must choose it.
		if of := r.snapshotsOf(s.path); s.id == of[len(of)-1].id {
			r.checkRestore(s)
		} else {
			r.checkRestore(s, "--snapshot", string(s.id))
		}
	}
}

func (r *ring) checkRestore(s snapshot, flags ...string) {
	r.t.Helper()
	dest := filepath.Join(r.t.TempDir(), "restored")
	result := procring.JSON[client.RestoreResult](r.Ring, 0, append([]string{r.owner, "RESTORE", s.path, dest}, flags...)...)
	if result.Snapshot != s.id || result.Files != int64(len(s.files)) || mentions(result.Notices, "fork") {
		r.t.Fatalf("RESTORE of snapshot %s of %s gave %+v", s.id, s.path, result)
	}
	for name, want := range s.files {
		if got, err := os.ReadFile(filepath.Join(dest, name)); err != nil || !bytes.Equal(got, want) {
			r.t.Fatalf("%s differs in snapshot %s of %s: %v", name, s.id, s.path, err)
		}
	}
}

func mentions(sentences []string, text string) bool {
	return strings.Contains(strings.Join(sentences, "\n"), text)
}

func idsOf(snapshots []snapshot) (ids []client.SnapshotID) {
	for _, s := range snapshots {
		ids = append(ids, s.id)
	}
	return ids
}

func listedIDs(snapshots []client.Snapshot) (ids []client.SnapshotID) {
	for _, s := range snapshots {
		ids = append(ids, s.ID)
	}
	return ids
}
