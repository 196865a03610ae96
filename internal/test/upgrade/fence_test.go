//go:build upgrade

package upgrade

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/ringvault/ringvault/client"
)

// newerFormat is how the first release names a format that it does not know.
const newerFormat = "it needs a newer ringvault"

// checkLockedOut ends the test unless a peer of the first release refuses to change the member's backups.
func (r *ring) checkLockedOut(name string) {
	r.t.Helper()
	r.Says(1, newerFormat, name, "DELETE", "original")
	r.Says(1, newerFormat, name, "BACKUP", "original", "3")
}

func (r *ring) rename(from, to string) {
	r.t.Helper()
	if err := os.Rename(from, to); err != nil {
		r.t.Fatal(err)
	}
}

// The log of the first release knows of one snapshot, and only a new entry says that another needs the same chunks.
func TestOldCopyOfOwnerCannotDelete(t *testing.T) {
	t.Parallel()
	r := oldRing(t, 3)
	r.backUpChanged("original", "3")
	r.Stop(r.owner)
	dir, old, upgraded := r.Dir(r.owner), filepath.Join(r.Work, "old copy"), filepath.Join(r.Work, "upgraded")
	r.copyFolder(dir, old)
	r.start(r.owner, newBinary)
	r.AwaitWhole()
	r.backUpDuplicate("original", "duplicate")

	r.Stop(r.owner)
	r.rename(dir, upgraded)
	r.rename(old, dir)
	r.start(r.owner, oldBinary)
	r.AwaitWhole()
	r.checkLockedOut(r.owner)

	r.Stop(r.owner)
	r.rename(dir, old)
	r.rename(upgraded, dir)
	r.start(r.owner, newBinary)
	r.AwaitWhole()
	r.check()
	r.removeAll()
}

// copyFolder copies the folder of a stopped peer, and keeps it private.
func (r *ring) copyFolder(from, to string) {
	r.t.Helper()
	if _, err := output(r.Work, "cp", "-a", from, to); err != nil {
		r.t.Fatal(err)
	}
}

func TestKitRecoveredWithOldBinaryCannotDelete(t *testing.T) {
	t.Parallel()
	for name, first := range map[string]string{"upgraded member": oldBinary, "new member": newBinary} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newRing(t, first, oldBinary, oldBinary, oldBinary)
			r.backUpChanged("original", "3")
			r.upgrade(r.owner)
			r.backUpDuplicate("original", "duplicate")

			r.Use("recovered", oldBinary)
			r.Says(1, newerFormat, "recovered", "START", "--detach", "--recover", r.kit())
			r.check()
			r.Stop(r.owner)

			// The failure's hint is to start the peer again, which the first release then allows.
			r.owner = "recovered"
			r.resume(r.owner)
			r.checkLockedOut(r.owner)
			r.Says(1, newerFormat, r.owner, "RESTORE", "original", "out")

			r.upgrade(r.owner)
			r.check()
			r.removeAll()
		})
	}
}

func TestOldBinaryRefusesUpgradedFolder(t *testing.T) {
	t.Parallel()
	r := oldRing(t, 3)
	r.backUpChanged("original", "3")
	r.upgrade(r.owner)
	r.backUpChanged("original", "3")
	r.Stop(r.owner)

	r.Use(r.owner, oldBinary)
	r.Says(1, newerFormat, r.owner, "START", "--detach")

	// With the holders off, the snapshots can come only from the folder.
	r.Stop(r.holders...)
	r.start(r.owner, newBinary)
	if files := r.State(r.owner).Files; len(files) != 1 || files[0].Snapshots != 2 {
		t.Fatalf("the folder has the backups %+v", files)
	}
	r.resume(r.holders...)
	r.AwaitHealth(r.owner, client.Healthy)
	r.backUpUnchanged(0, "original")
	r.check()
}

func TestReplacedOwnerDoesNotLockOutItsSuccessor(t *testing.T) {
	t.Parallel()
	for name, alone := range map[string]bool{"started in the ring": false, "started alone": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := oldRing(t, 3)
			replaced := r.owner
			r.backUpChanged("original", "3")
			r.recoverAs("recovered", oldBinary)
			r.backUpChanged("original", "3")

			others := r.Running()
			if alone {
				// The peer cannot learn that it was replaced, and tries to upgrade the catalogue.
				r.Stop(others...)
				r.start(replaced, newBinary)
				r.Says(1, "no other peer", replaced, "BACKUP", "original", "3")
				r.checkNoFence(replaced)
				r.resume(others...)
			} else {
				r.start(replaced, newBinary)
				r.AwaitWhole()
			}
			r.Says(1, "recovered on another peer", replaced, "BACKUP", "original", "3")
			r.checkNoFence(r.Running()...)

			r.backUpChanged("original", "3")
			r.remove(0, "original", 2)
			r.check()
			r.Stop(replaced)
			r.upgrade(r.owner)
			r.check()
			r.removeAll()
		})
	}
}
