//go:build chaos && linux

package chaos

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/test/procring"
	"github.com/ringvault/ringvault/internal/test/rig"
)

const exitPartial = 3

var degrees = []string{"3", "3", "2+2", "3+2"}

// content stands for a file's bytes.
type content struct {
	seed uint64
	size int
}

type tree map[string]content

// owner is a member's directory, and the model of its snapshots. It is not safe for concurrent use.
type owner struct {
	w    *world
	peer string
	path string
	dice *rand.Rand
	tree tree
	// sure has the snapshots whose BACKUP exited 0, and that no DELETE has named.
	sure map[client.SnapshotID]tree
	// gone has those whose DELETE was acknowledged.
	gone map[client.SnapshotID]bool
}

func newOwner(w *world, peer string) *owner {
	return &owner{
		w: w, peer: peer, path: filepath.Join(w.r.Work, peer), dice: rand.New(rand.NewPCG(w.dice.Uint64(), 0)),
		tree: tree{}, sure: map[client.SnapshotID]tree{}, gone: map[client.SnapshotID]bool{},
	}
}

// work is what an owner does in a storm, where any command may fail.
func (o *owner) work() {
	if _, err := o.w.r.Client(o.peer).Status(o.w.t.Context()); err != nil {
		return
	}
	steps := []func(){o.backUp, o.backUp, o.backUp, o.delete, o.delete, o.restoreOne, o.verify}
	steps[o.dice.IntN(len(steps))]()
}

// change rewrites some files, now and then with content that was deleted before.
func (o *owner) change() {
	for range 4 {
		name, c := fmt.Sprint("f", o.dice.IntN(12)), content{seed: o.dice.Uint64N(60)}
		c.size = []int{0, 2_000, 40_000, 300_000, 900_000, 3_000_000}[c.seed%6]
		o.write(name, c)
	}
}

func (o *owner) write(name string, c content) {
	err := os.MkdirAll(o.path, 0o700)
	if err == nil {
		err = os.WriteFile(filepath.Join(o.path, name), rig.Random(c.seed, c.size), 0o600)
	}
	if err != nil {
		o.w.t.Error(err)
	}
	o.tree[name] = c
}

func (o *owner) run(args ...string) procring.Result {
	result := o.w.r.Run(nil, append([]string{o.peer}, args...)...)
	o.w.count(fmt.Sprint(args[0], " exit ", result.Code), o.peer, args[1:], fmt.Sprintf("%.300s", bytes.Join(bytes.Fields([]byte(result.Stdout+result.Stderr)), []byte(" "))))
	return result
}

func (o *owner) backUp() {
	o.change()
	o.snapshot(degrees[o.dice.IntN(len(degrees))])
}

// snapshot gives "" unless the BACKUP was acknowledged.
func (o *owner) snapshot(degree string) client.SnapshotID {
	var made client.BackupResult
	if result := o.run("BACKUP", o.path, degree, "--json"); result.Code == 0 {
		if err := json.Unmarshal([]byte(result.Stdout), &made); err != nil {
			o.w.t.Error(err)
		}
		o.sure[made.Snapshot] = maps.Clone(o.tree)
	}
	return made.Snapshot
}

func (o *owner) pick() client.SnapshotID {
	ids := slices.Sorted(maps.Keys(o.sure))
	return ids[o.dice.IntN(len(ids))]
}

func (o *owner) delete() {
	if len(o.sure) > 2 {
		id := o.pick()
		delete(o.sure, id)
		if code := o.run("DELETE", o.path, "--snapshot", string(id)).Code; code == 0 || code == exitPartial {
			o.gone[id] = true
		}
	}
}

func (o *owner) verify() { o.run("VERIFY") }

func (o *owner) restoreOne() { o.restore(o.pick()) }

// restore fails the test for a wrong byte, or for a missing file that went unreported.
func (o *owner) restore(id client.SnapshotID) procring.Result {
	dest := o.path + ".restored"
	if err := os.RemoveAll(dest); err != nil {
		o.w.t.Error(err)
	}
	result := o.run("RESTORE", o.path, dest, "--snapshot", string(id))
	for name, c := range o.sure[id] {
		got, err := os.ReadFile(filepath.Join(dest, name))
		if err == nil && !bytes.Equal(got, rig.Random(c.seed, c.size)) || err != nil && result.Code == 0 {
			o.w.t.Errorf("%s of snapshot %s came back wrong, with exit %d: %v", name, id, result.Code, err)
		}
	}
	return result
}

// restoreAll is for a calm ring.
func (o *owner) restoreAll() {
	for id := range o.sure {
		if result := o.restore(id); result.Code != 0 {
			o.w.t.Fatalf("LOST: the acknowledged snapshot %s of %s does not restore: %+v", id, o.peer, result)
		}
	}
}

func (o *owner) listed() map[client.SnapshotID]bool {
	ids := map[client.SnapshotID]bool{}
	for _, s := range procring.JSON[client.SnapshotsResult](o.w.r, 0, o.peer, "SNAPSHOTS").Snapshots {
		ids[s.ID] = true
	}
	return ids
}

// reconcile compares the list of snapshots with the model. It deletes those that were promised nothing.
func (o *owner) reconcile() {
	// This also settles a write that the storm left pending.
	o.w.insist(o.peer, "DELETE", o.path, "--dry-run")
	listed := o.listed()
	for _, id := range slices.Sorted(maps.Keys(listed)) {
		if o.gone[id] {
			o.w.t.Fatalf("the deleted snapshot %s of %s is back", id, o.peer)
		}
		if o.sure[id] == nil {
			if result := o.run("DELETE", o.path, "--snapshot", string(id)); result.Code != 0 && result.Code != exitPartial {
				o.w.t.Fatalf("cannot delete on a calm ring: %+v", result)
			}
			o.gone[id] = true
		}
	}
	for id := range o.sure {
		if !listed[id] {
			o.w.t.Fatalf("LOST: the acknowledged snapshot %s of %s is not listed", id, o.peer)
		}
	}
}

// awaitDegree counts on the holders, and asks nothing that would start a repair.
func (o *owner) awaitDegree() {
	o.w.r.Await(o.peer+"'s chunks are at their degree", func() error {
		held, chunks := o.w.r.Held(), o.w.r.Chunks(o.peer)
		for id, degree := range chunks {
			if held.Distinct(id) < degree.Data {
				o.restoreAll()
				break
			}
		}
		if o.w.r.State(o.peer).Stale {
			return fmt.Errorf("%s is not sure of its chunks", o.peer)
		}
		return held.AtDegree(chunks, false)
	})
}

func (o *owner) deleteAll() {
	if result := o.run("DELETE", o.path); result.Code != 0 {
		o.w.t.Fatalf("cannot delete on a calm ring: %+v", result)
	}
	if left := o.listed(); len(left) > 0 {
		o.w.t.Fatalf("%d snapshots are left", len(left))
	}
}

// loseOwner erases the first owner's folder, and gets all back from its kit while a holder is off too.
func (w *world) loseOwner() {
	o := w.owners[0]
	// Nothing in the ring lists the chunks of an unfinished backup, so they are cleaned up first.
	o.backUp()
	w.insist(o.peer, "DELETE", o.path, "--keep-last", "1000")
	kit, recovered := w.r.Write("kit", []byte(w.r.Must(o.peer, "KIT"))), o.peer+"h"
	w.count("owner lost", o.peer)
	w.r.Kill(o.peer, w.members[1+w.dice.IntN(len(w.members)-1)])
	if err := os.RemoveAll(w.r.Dir(o.peer)); err != nil {
		w.t.Fatal(err)
	}
	w.network.Start(recovered, "--recover", kit)
	o.peer, w.members[0] = recovered, recovered
	o.restoreAll()
	w.calm()
}
