//go:build upgrade

package upgrade

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ringvault/ringvault/client"
)

// upgradeWithHoldersOff makes backups in a ring of the first release, stops some holders, and upgrades the owner. With
// six holders, the first group of witnesses leaves out up to two that are off, so each one's return changes the group.
func upgradeWithHoldersOff(t *testing.T, off ...string) *ring {
	t.Helper()
	r := oldRing(t, 6)
	r.backUpChanged("kept", "3")
	r.backUpChanged("deleted", "3")
	r.Stop(off...)
	r.upgrade(r.owner)
	return r
}

// removeWithoutFreeing deletes a path while the upgrade waits for the named holders, and gives the chunks that stay.
func (r *ring) removeWithoutFreeing(path, awaited string) []client.ID {
	r.t.Helper()
	if result := r.remove(3, path, 0); result.Chunks > 0 || !mentions(result.Missing, noWordFrom(awaited)) {
		r.t.Fatalf("DELETE does not wait for %s: %+v", awaited, result)
	}
	r.check()
	return r.unneeded()
}

// noWordFrom is how the owner says that it waits for these holders and no others.
func noWordFrom(names string) string { return "no word from " + names + " (" }

// awaitLog waits until the owner's log has the text.
func (r *ring) awaitLog(text string) {
	r.t.Helper()
	r.Await(fmt.Sprintf("the owner logs %q", text), func() error {
		log, err := os.ReadFile(filepath.Join(r.Dir(r.owner), "peer.log"))
		if err == nil && !strings.Contains(string(log), text) {
			err = fmt.Errorf("its log ends with %s", log[max(len(log)-500, 0):])
		}
		return err
	})
}

func TestUpgradeWithOneHolderOff(t *testing.T) {
	t.Parallel()
	r := upgradeWithHoldersOff(t, "holder1")
	r.backUpUnchanged(0, "kept")
	r.backUpChanged("kept", "3")
	waiting := r.removeWithoutFreeing("deleted", "holder1")

	r.resume("holder1")
	r.awaitFreed(waiting)

	// The holder had to answer only once.
	r.Stop("holder1")
	r.AwaitWhole()
	r.check()
	r.removeAll()
}

func TestUpgradeWithTwoHoldersOff(t *testing.T) {
	t.Parallel()
	r := upgradeWithHoldersOff(t, "holder1", "holder2")
	if result := r.backUpUnchanged(3, "kept"); len(result.Missing) != 1 || !mentions(result.Missing, noWordFrom("holder1 and holder2")) {
		t.Fatalf("BACKUP does not wait for just the two holders: %q", result.Missing)
	}
	waiting := r.removeWithoutFreeing("deleted", "holder1 and holder2")

	// From here on no command makes the owner ask the holders, which are never up at the same time.
	r.resume("holder1")
	r.awaitLog(noWordFrom("holder2"))
	r.checkHeld(waiting)
	r.Stop("holder1")
	r.Kill(r.owner)
	r.resume(r.owner, "holder2")
	r.awaitFreed(waiting)

	r.backUpUnchanged(0, "kept")
	r.check()
	r.removeAll()
}

func TestRevokingAnAbsentHolderCompletesTheUpgrade(t *testing.T) {
	t.Parallel()
	r := upgradeWithHoldersOff(t, "holder1")
	waiting := r.removeWithoutFreeing("deleted", "holder1")
	r.Must(r.owner, "REVOKE", "holder1")
	r.awaitFreed(waiting)
	r.check()
}
