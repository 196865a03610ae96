//go:build upgrade

package upgrade

import (
	"maps"
	"slices"
	"testing"

	"github.com/ringvault/ringvault/client"
)

// makeHistory gives the owner several snapshots of several paths, with deletions, a repack and a recovery among them.
// One path has the given degree, and the others have three copies.
func (r *ring) makeHistory(degree string) {
	r.t.Helper()
	r.backUpChanged("notes", "3")
	r.backUpChanged("photos", degree)
	r.backUpChanged("deleted", "3")
	r.backUpChanged("repacked", "3")
	r.backUpChanged("notes", "3")
	r.remove(0, "deleted", 0)

	// Only one file of the first snapshot's chunk is still needed after this.
	r.change("repacked", filesPerTree-1)
	r.backUp(0, "repacked", "3")
	before := r.Held()
	r.remove(0, "repacked", 1)
	if !slices.ContainsFunc(slices.Collect(maps.Keys(r.Chunks(r.owner))), func(id client.ID) bool { return before[id] == nil }) {
		r.t.Fatal("thinning out repacked nothing")
	}

	r.recoverAs("recovered", oldBinary)
	r.backUpChanged("photos", degree)
	r.backUpChanged("notes", "3")
}

// upgradeOwnerWithDropWaiting upgrades an owner whose last DELETE has reached only one holder, so that its chunks have
// no tombstones yet. The new release must free them by itself. That DELETE gets as far as its drop only if the one
// holder has a copy of every snapshot.
func (r *ring) upgradeOwnerWithDropWaiting() {
	r.t.Helper()
	before := r.Chunks(r.owner)
	r.backUpChanged("waiting", "3")
	waiting := slices.DeleteFunc(slices.Collect(maps.Keys(r.Chunks(r.owner))), func(id client.ID) bool { _, older := before[id]; return older })
	off := r.holders[1:]
	r.Stop(off...)
	r.AwaitWhole()
	if result := r.remove(3, "waiting", 0); !mentions(result.Missing, "must know of the deletion") {
		r.t.Fatalf("the drop does not wait for its quorum: %q", result.Missing)
	}
	r.Stop(r.owner)
	r.resume(off...)
	r.checkHeld(waiting)
	r.start(r.owner, newBinary)
	r.AwaitWhole()
	r.check()
	r.awaitFreed(waiting)
}

// upgradeHolders upgrades one holder at a time, and checks the backups after each.
func (r *ring) upgradeHolders() {
	r.t.Helper()
	for _, name := range r.holders {
		r.upgrade(name)
		r.checkAndRepeat()
	}
}

// checkAndRepeat checks all snapshots, and that a backup of an unchanged path uploads nothing.
func (r *ring) checkAndRepeat() {
	r.t.Helper()
	r.backUpUnchanged(0, []string{"notes", "photos", "repacked"}[len(r.snapshots)%3])
	r.check()
}

// finish has the upgraded owner reuse, thin out and free what the first release stored.
func (r *ring) finish() {
	r.t.Helper()
	r.backUpDuplicate("repacked", "duplicate")
	r.backUpChanged("notes", "3")
	r.remove(0, "notes", 2)
	r.remove(0, "repacked", 0)
	r.check()
	r.Must(r.owner, "VERIFY")
	r.AwaitHealth(r.owner, client.Healthy)
	r.removeAll()
}

func TestUpgradeOwnerFirst(t *testing.T) {
	t.Parallel()
	r := oldRing(t, 3)
	r.makeHistory("3")
	r.upgradeOwnerWithDropWaiting()
	r.checkAndRepeat()
	r.upgradeHolders()
	r.finish()
}

func TestUpgradeOwnerLast(t *testing.T) {
	t.Parallel()
	r := oldRing(t, 3)
	r.makeHistory("3")
	r.upgradeHolders()
	r.upgradeOwnerWithDropWaiting()
	r.checkAndRepeat()
	r.finish()
}

func TestOldKitIsRecoveredWithNewBinary(t *testing.T) {
	t.Parallel()
	r := oldRing(t, 3)
	r.makeHistory("2+1")
	r.recoverAs("new", newBinary)
	r.check()
	r.checkAndRepeat()

	// The holders keep the old log. A recovery after a checkpoint must not bring its deleted snapshots back.
	r.remove(0, "photos", 1)
	for range checkpointAfter {
		r.backUpUnchanged(0, "notes")
	}
	r.remove(0, "notes", 2)
	r.awaitRemovals(r.holders...)
	r.recoverAs("newer", newBinary)
	r.check()
	r.finish()
}

// In a ring of 12, a record is on only 8 peers, so each holder may have a different part of the old log, and only
// some holders become witnesses.
func TestUpgradeRingOfTwelve(t *testing.T) {
	t.Parallel()
	r := oldRing(t, 11)
	r.makeHistory("2+1")
	r.upgrade(r.holders[:5]...)
	r.checkAndRepeat()
	r.upgrade(r.owner)
	r.checkAndRepeat()
	r.remove(0, "photos", 1)
	r.upgrade(r.holders[5:]...)
	r.checkAndRepeat()
	r.recoverAs("new", newBinary)
	r.checkAndRepeat()
	r.finish()
}
