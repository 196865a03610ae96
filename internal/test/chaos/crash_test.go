//go:build chaos && linux

package chaos

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/test/procring"
	"github.com/ringvault/ringvault/internal/test/rig"
)

// fusedCommit stands in for the commit of a transaction. A step is the moment just before or after
// one. Each step takes a byte off a fuse file beside the database, and the step that finds it
// empty removes it and ends the process.
const fusedCommit = `
		step := func() {
			fuse := b.db.Path() + ".fuse"
			if info, err := os.Stat(fuse); err == nil && info.Size() > 0 {
				_ = os.Truncate(fuse, info.Size()-1)
			} else if err == nil && os.Remove(fuse) == nil {
				self, _ := os.FindProcess(os.Getpid())
				_ = self.Kill()
				select {}
			}
		}
		step()
		defer step()
		return tx.Commit()
`

// trial is an owner that crashes again and again, among holders that do not.
type trial struct {
	*owner
	// kit is set if each crash takes the owner's folder with it.
	kit string
}

// TestCrashAtEachStep kills the owner around each commit to its state.db. That is all it writes in
// a BACKUP or DELETE, and every commit is synced, so a power cut would leave the same.
func TestCrashAtEachStep(t *testing.T) {
	t.Parallel()
	binary, err := procring.Build(t.TempDir(), rig.Overlay(t, rig.Edit{File: "state/boltfile.go", Old: "\t\treturn tx.Commit()\n", New: fusedCommit}))
	if err != nil {
		t.Fatal(err)
	}
	for name, round := range map[string]func(*trial, int) bool{"commit": (*trial).commit, "repack": (*trial).repack} {
		for _, sequel := range []string{"restart", "recovery"} {
			t.Run(name+" then "+sequel, func(t *testing.T) {
				tr := newTrial(t, binary, sequel == "recovery")
				step := 0
				for ; round(tr, step) && !t.Failed(); step++ {
					tr.clear()
				}
				if t.Logf("%d crashes", step); step < 10 {
					t.Errorf("the command took only %d steps", step)
				}
			})
		}
	}
}

func newTrial(t *testing.T, binary string, recovery bool) *trial {
	w := &world{t: t, r: procring.NewOf(t, binary), dice: rand.New(rand.NewPCG(0, 0)), tried: map[string]int{}}
	w.r.Up(3)
	w.r.Start("owner", "--client-only")
	tr := &trial{owner: newOwner(w, "owner")}
	if recovery {
		tr.kit = w.r.Write("kit", []byte(w.r.Must(tr.peer, "KIT")))
	}
	return tr
}

// commit crashes a backup. Its snapshot must be whole or absent, and the one before unharmed.
func (tr *trial) commit(step int) bool {
	tr.edit(8)
	tr.mustSnapshot()
	tr.edit(6)
	crashed := tr.crash(step, func() { tr.snapshot("2+1") })
	for id := range tr.settled() {
		if tr.sure[id] == nil {
			tr.sure[id] = maps.Clone(tr.tree)
		}
	}
	tr.restoreAll()
	// The next backup builds on whatever the broken one left.
	tr.mustSnapshot()
	tr.restoreAll()
	return crashed
}

// repack crashes a DELETE that has to move two of eight files out of their chunk.
func (tr *trial) repack(step int) bool {
	tr.edit(8)
	old := tr.mustSnapshot()
	oldChunks := tr.w.r.Chunks(tr.peer)
	tr.edit(6)
	tr.mustSnapshot()
	deleted := false
	crashed := tr.crash(step, func() { deleted = tr.run("DELETE", tr.path, "--keep-last", "1").Code == 0 })
	if !tr.settled()[old] {
		delete(tr.sure, old)
	} else if deleted {
		tr.w.t.Fatalf("the deleted snapshot %s is back", old)
	}
	tr.restoreAll()
	tr.w.r.Must(tr.peer, "DELETE", tr.path, "--keep-last", "1")
	delete(tr.sure, old)
	tr.w.r.Await("the old chunks are gone", func() error {
		for id := range tr.w.r.Held() {
			if _, stays := oldChunks[id]; stays {
				return fmt.Errorf("%s is held", id)
			}
		}
		return nil
	})
	tr.restoreAll()
	return crashed
}

// edit gives the first files content that is new to the ring.
func (tr *trial) edit(files int) {
	for i := range files {
		tr.write(fmt.Sprint("f", i), content{seed: tr.dice.Uint64(), size: 40_000})
	}
}

func (tr *trial) mustSnapshot() client.SnapshotID {
	id := tr.snapshot("2+1")
	if id == "" {
		tr.w.t.Fatal("cannot back up on a calm ring")
	}
	return id
}

// crash runs a command until the step, and brings the owner back. It reports whether there was such a step.
func (tr *trial) crash(step int, command func()) bool {
	t, r := tr.w.t, tr.w.r
	fuse := filepath.Join(r.Dir(tr.peer), "state.db.fuse")
	if err := os.Rename(r.Write("fuse", make([]byte, step)), fuse); err != nil {
		t.Fatal(err)
	}
	command()
	if err := os.Remove(fuse); err == nil {
		return false
	} else if !errors.Is(err, fs.ErrNotExist) {
		t.Fatal(err)
	}
	tr.w.count("crash at step", step)
	r.Gone(tr.peer)
	if tr.kit == "" {
		r.Start(tr.peer)
		return true
	}
	if err := os.RemoveAll(r.Dir(tr.peer)); err != nil {
		t.Fatal(err)
	}
	tr.peer = fmt.Sprint("recovered", step)
	r.Start(tr.peer, "--client-only", "--recover", tr.kit)
	return true
}

// settled lists the snapshots once a write that the crash left pending is through.
func (tr *trial) settled() map[client.SnapshotID]bool {
	tr.w.r.Must(tr.peer, "DELETE", tr.path, "--dry-run")
	return tr.listed()
}

// clear deletes all. Only a lost folder excuses chunks that are left: it had the one list of those on their way.
func (tr *trial) clear() {
	tr.deleteAll()
	if clear(tr.sure); tr.kit == "" {
		tr.w.awaitEmpty()
	}
}
