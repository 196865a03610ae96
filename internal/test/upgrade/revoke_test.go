//go:build upgrade

package upgrade

import "testing"

// No peer but the admin's can list or describe chunks, and that one holds none.
func TestRevokeSavesLastCopiesOnPeersOfTheFirstRelease(t *testing.T) {
	t.Parallel()
	r := oldRing(t, 1)
	r.backUpChanged("kept", "1")
	r.start("admin", newBinary, "--capacity", "0")
	r.start("spare", oldBinary, "--capacity", "0")
	r.AwaitWhole()
	r.Says(1, "backups of owner", "admin", "REVOKE", "holder1")
	r.Must("spare", "RECLAIM", "unlimited")
	r.Must("admin", "REVOKE", "holder1")
	r.Kill("holder1")
	r.AwaitWhole()
	r.check()
}
