//go:build upgrade

package upgrade

import "testing"

// checkpointAfter is the least number of entries for which a checkpoint is written.
const checkpointAfter = 32

func TestOldOwnerBesideNewHolders(t *testing.T) {
	t.Parallel()
	r := newRing(t, oldBinary, newBinary, newBinary, newBinary)
	r.backUpChanged("copies", "3")
	r.backUpChanged("shards", "2+1")
	r.backUpChanged("copies", "3")
	r.backUpChanged("deleted", "3")
	r.AwaitDegree(r.Chunks(r.owner))
	r.remove(0, "deleted", 0)
	r.awaitOnlyNeededChunks()
	r.check()

	r.recoverAs("recovered", oldBinary)
	r.check()
	r.backUpUnchanged(0, "shards")
	r.removeAll()
}

// writeCheckpoint backs up and thins out until a checkpoint is due, and waits until the entries that it covers have
// become removals on the peers of the first release.
func (r *ring) writeCheckpoint(old ...string) {
	r.t.Helper()
	r.backUpChanged("shards", "2+1")
	for range 3 {
		r.backUpChanged("copies", "3")
	}
	if freed := r.remove(0, "copies", 2); freed.Chunks == 0 {
		r.t.Fatalf("thinning out freed nothing: %+v", freed)
	}
	for range checkpointAfter {
		r.backUpUnchanged(0, "copies")
	}
	r.remove(0, "copies", 1)
	r.backUpChanged("copies", "3")
	r.awaitRemovals(old...)
}

// awaitRemovals waits until the peers have removals in place of the entries that a checkpoint covers.
func (r *ring) awaitRemovals(names ...string) {
	r.t.Helper()
	r.awaitStored("has removals in place of the covered entries", names, func(s stored) bool {
		return s.removals >= checkpointAfter && s.entries > 0 && s.entries < checkpointAfter
	})
}

func TestNewOwnerBesideOldHolders(t *testing.T) {
	t.Parallel()
	r := newRing(t, newBinary, oldBinary, oldBinary, oldBinary)
	r.writeCheckpoint(r.holders...)
	r.check()

	r.recoverAs("recovered", newBinary)
	r.check()
	r.backUpUnchanged(0, "shards")
	r.removeAll()
}

func TestNewOwnerBesideMixedHolders(t *testing.T) {
	r := newRing(t, newBinary, oldBinary, newBinary, oldBinary, newBinary)
	r.writeCheckpoint("holder1", "holder3")
	r.check()
	r.recoverAs("recovered", newBinary)
	r.check()

	r.upgrade("holder1")
	r.awaitStored("keeps the removals for the last old holder", r.holders, func(s stored) bool { return s.removals >= checkpointAfter })
	r.upgrade("holder3")
	// Peers sweep about once a minute. The other tests begin here, and so run during that wait.
	t.Parallel()
	r.awaitStored("has forgotten the removals", r.Running(), func(s stored) bool { return s.removals == 0 && s.entries > 0 })
	r.check()
	r.removeAll()
}
