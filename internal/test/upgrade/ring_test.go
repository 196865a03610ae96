//go:build upgrade

package upgrade

import (
	"fmt"
	"slices"
	"testing"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/test/procring"
)

// ring is one member that makes backups and the peers that hold them, each of either release. It remembers the
// snapshots that the member should have. Use it from the test's goroutine.
type ring struct {
	*procring.Ring
	t *testing.T
	// owner names the member's present peer.
	owner   string
	holders []string
	// trees has the present content of each folder below Work, and snapshots those not deleted, oldest first.
	trees     map[string]tree
	snapshots []snapshot
	// seed is that of the last file that was written.
	seed uint64
}

// newRing starts an owner, and a holder for each further binary.
func newRing(t *testing.T, owner string, holders ...string) *ring {
	t.Helper()
	r := &ring{Ring: procring.NewOf(t, newBinary), t: t, owner: "owner", trees: map[string]tree{}}
	r.start(r.owner, owner)
	for i, binary := range holders {
		r.holders = append(r.holders, fmt.Sprint("holder", i+1))
		r.start(r.holders[i], binary)
	}
	r.AwaitWhole()
	return r
}

// oldRing starts an owner and so many holders, all of the first release.
func oldRing(t *testing.T, holders int) *ring {
	t.Helper()
	return newRing(t, oldBinary, slices.Repeat([]string{oldBinary}, holders)...)
}

func (r *ring) start(name, binary string, flags ...string) {
	r.t.Helper()
	r.Use(name, binary)
	r.Start(name, flags...)
}

// resume starts peers with the binaries that they last ran.
func (r *ring) resume(names ...string) {
	r.t.Helper()
	for _, name := range names {
		r.Start(name)
	}
	r.AwaitWhole()
}

// upgrade restarts running peers with the new binary, one at a time.
func (r *ring) upgrade(names ...string) {
	r.t.Helper()
	for _, name := range names {
		r.Stop(name)
		r.start(name, newBinary)
	}
	r.AwaitWhole()
}

// kit saves the member's recovery kit, and gives the file's path.
func (r *ring) kit() string {
	r.t.Helper()
	return r.Write("kit.txt", []byte(r.Must(r.owner, "KIT")))
}

// recoverAs stops the owner, and has a new peer take its place by the kit.
func (r *ring) recoverAs(name, binary string) {
	r.t.Helper()
	kit := r.kit()
	r.Stop(r.owner)
	r.owner = name
	r.start(name, binary, "--recover", kit)
	r.AwaitWhole()
}

// awaitOnlyNeededChunks waits until the running peers hold no chunk that the owner's snapshots do not need.
func (r *ring) awaitOnlyNeededChunks() {
	r.t.Helper()
	r.Await("only needed chunks are held", func() error {
		if spare := r.unneeded(); len(spare) > 0 {
			return fmt.Errorf("%d others are", len(spare))
		}
		return nil
	})
}

// unneeded lists the chunks that running peers hold, and that the owner's snapshots do not need.
func (r *ring) unneeded() (ids []client.ID) {
	r.t.Helper()
	needed := r.Chunks(r.owner)
	for id := range r.Held() {
		if _, ok := needed[id]; !ok {
			ids = append(ids, id)
		}
	}
	return ids
}

// awaitFreed waits until no running peer holds any of the chunks. It asks nothing of the owner's catalogue.
func (r *ring) awaitFreed(ids []client.ID) {
	r.t.Helper()
	if len(ids) == 0 {
		r.t.Fatal("there are no chunks to be freed")
	}
	r.Await("the deleted chunks are freed", func() error {
		held := r.Held()
		for _, id := range ids {
			if len(held[id]) > 0 {
				return fmt.Errorf("%d peers hold chunk %s", len(held[id]), id.Short())
			}
		}
		return nil
	})
}

// checkHeld ends the test unless running peers hold all of the chunks.
func (r *ring) checkHeld(ids []client.ID) {
	r.t.Helper()
	held := r.Held()
	if len(ids) == 0 || slices.ContainsFunc(ids, func(id client.ID) bool { return len(held[id]) == 0 }) {
		r.t.Fatalf("not all of the %d chunks are held", len(ids))
	}
}
