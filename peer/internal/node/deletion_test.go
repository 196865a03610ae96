package node_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/test/rig"
	"github.com/ringvault/ringvault/peer/internal/node"
	"github.com/ringvault/ringvault/peer/internal/test/memring"
)

func lose(t *testing.T, r *memring.Ring, peer, file string) {
	t.Helper()
	if err := os.Remove(filepath.Join(r.Dir(peer), file)); err != nil {
		t.Fatal(err)
	}
}

// reuses ends the test unless a backup has stored no more than its tree.
func reuses(t *testing.T, result client.BackupResult) {
	t.Helper()
	if result.BytesNew > 64<<10 {
		t.Fatalf("the backup has stored %d bytes again", result.BytesNew)
	}
}

func TestOnePeerOffDelaysNothingAndTwoDelayOnlyTheFreeing(t *testing.T) {
	t.Parallel()
	for name, owner := range map[string]string{"five with the owner": "peer1", "five and a laptop": "laptop"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			memring.Run(t, 5, func(t *testing.T, r *memring.Ring) {
				r.Start("laptop", memring.ClientOnly)
				data := rig.Random(54, 1<<20)
				r.Backup(owner, r.Write("f", data), "3").Done()
				r.Backup(owner, r.Write("g", rig.Random(55, 1<<20)), "3").Done()
				r.Kill("peer5")
				if result := r.Delete(owner, "g").Done(); result.BytesFreed < 1<<20 || len(result.Notices) > 0 {
					t.Errorf("with one peer off, DELETE gives %+v", result)
				}

				r.Kill("peer4")
				reuses(t, r.Backup(owner, "f", "2").Done())
				held := len(r.Held())
				r.Delete(owner, "f").Partial("no word from peer4 and peer5", "REVOKE")
				if len(r.Held()) < held {
					t.Error("chunks went though two peers did not know of the deletion")
				}
				// No drop was written, so the data can still be reused.
				reuses(t, r.Backup(owner, "f", "2").Done())
				r.Delete(owner, "f").Partial()
				r.Start("peer4")
				r.AwaitEmpty()
			})
		})
	}
}

// recoverAfterHiddenDeletion has peer1 delete data that only peer4 holds, while that is off. Then peer1 is lost, and its
// member is recovered through peer4. peer2 and peer3, which know of the deletion, are off. It needs a ring of four, and
// gives the kit of peer2.
func recoverAfterHiddenDeletion(r *memring.Ring, data []byte) (kit2 string) {
	r.Reclaim("peer2", 0).Done()
	r.Reclaim("peer3", 0).Done()
	kit2 = r.Kit("peer2")
	r.Backup("peer1", r.Write("old", data), "1").Done()
	kit := r.Kit("peer1")
	r.Kill("peer4")
	r.Delete("peer1", "old").Done()
	r.Kill("peer1", "peer2", "peer3")

	r.Start("peer4")
	r.Start("recovered", memring.Recover(kit))
	return kit2
}

func TestBackupThatMayHaveMissedADropIsNotAcknowledged(t *testing.T) {
	t.Parallel()
	memring.Run(t, 4, func(t *testing.T, r *memring.Ring) {
		data := rig.Random(53, 1<<20)
		recoverAfterHiddenDeletion(r, data)
		first := r.Backup("recovered", r.Write("new", data), "1").Partial("no word from peer2 and peer3")
		reuses(t, first)
		r.Backup("recovered", "new", "1").Partial()
		r.Backup("recovered", "new", "1").Partial()
		r.KeepLast("recovered", "new", 1).Fails("can vouch for")
		r.Verify("recovered").Partial("could still take data")
		if s := r.State("recovered"); !s.Stale || !strings.Contains(strings.Join(s.Warnings, "\n"), "rule out a deletion") {
			t.Errorf("STATE warns of %q, and stale is %v", s.Warnings, s.Stale)
		}
		r.Resume("peer2", "peer3")
		r.Verify("recovered").Fails("needs a chunk that cannot be read")

		// The next backup sends the data again, which mends the first snapshot too.
		r.Backup("recovered", "new", "1").Done()
		r.Restores("recovered", "new", data, first.Snapshot)
		r.Delete("recovered", "old").Fails("no snapshots")
	})
}

func TestWitnessThatHasLostItsRecordsDoesNotCount(t *testing.T) {
	t.Parallel()
	for name, befall := range map[string]func(t *testing.T, r *memring.Ring, kit2 string){
		"recovered": func(_ *testing.T, r *memring.Ring, kit2 string) { r.Start("peer2-recovered", memring.Recover(kit2)) },
		"database lost": func(t *testing.T, r *memring.Ring, _ string) {
			lose(t, r, "peer2", "state.db")
			r.Start("peer2")
		},
		"database lost, and a start that fails": func(t *testing.T, r *memring.Ring, _ string) {
			lose(t, r, "peer2", "state.db")
			// No host of the simulated network has this address.
			r.TryStart("peer2", func(c *node.Config) { c.Overrides.Advertise = new("198.18.255.254:4170") }).Fails("cannot reach this one")
			r.Start("peer2")
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			memring.Run(t, 4, func(t *testing.T, r *memring.Ring) {
				// The second loss must be noticed like the first.
				r.Kill("peer2")
				lose(t, r, "peer2", "state.db")
				r.Resume("peer2")
				data := rig.Random(58, 1<<20)
				befall(t, r, recoverAfterHiddenDeletion(r, data))
				r.AwaitWhole()
				r.Backup("recovered", r.Write("new", data), "1").Partial("no word from peer3")
				r.Resume("peer3")
				r.Backup("recovered", "new", "1").Done()
				r.Restores("recovered", "new", data)
			})
		})
	}
}

func TestWitnessThatWasPutBackWithoutItsDatabaseDoesNotCount(t *testing.T) {
	t.Parallel()
	memring.Run(t, 4, func(t *testing.T, r *memring.Ring) {
		r.Stop("peer2")
		image := r.Image("peer2")
		// The ring's listing of peer2 gets ahead of the image's.
		for _, zone := range []string{"attic", "cellar", ""} {
			r.Start("peer2", memring.Zone(zone))
			r.Stop("peer2")
		}
		r.Resume("peer2")
		data := rig.Random(58, 1<<20)
		recoverAfterHiddenDeletion(r, data)
		r.RollBack("peer2", image)
		lose(t, r, "peer2", "state.db")
		r.Cut("peer2")
		r.Start("peer2")
		r.Stop("peer2")
		r.Cut()
		r.Resume("peer2")
		r.Backup("recovered", r.Write("new", data), "1").Partial("no word from peer3")
	})
}

func TestBackupSendsAgainWhatACloneDropsWhileItRuns(t *testing.T) {
	t.Parallel()
	memring.Run(t, 3, func(t *testing.T, r *memring.Ring) {
		data := rig.Random(62, 1<<20)
		r.Start("laptop", memring.ClientOnly, memring.LimitUpload(100_000))
		r.Write("old/shared", data)
		r.Backup("laptop", "old", "2").Done()
		cloneOf(r, "laptop", "clone")

		r.Write("new/shared", data)
		r.Write("new/slow", rig.Random(63, 1<<20))
		var slow memring.Result[client.BackupResult]
		var running sync.WaitGroup
		running.Go(func() { slow = r.Backup("laptop", "new", "2") })
		time.Sleep(2 * time.Second)
		if result := r.Delete("clone", "old").Done(); result.BytesFreed < 1<<20 {
			t.Fatalf("the clone has freed %d bytes", result.BytesFreed)
		}
		running.Wait()
		slow.Done()
		r.Restores("clone", "new/shared", data)
		if list := r.Snapshots("clone").Done().Snapshots; len(list) != 1 {
			t.Errorf("the snapshots are %+v", list)
		}
	})
}

func TestRevokingDeadMembersLetsADeletionFinish(t *testing.T) {
	t.Parallel()
	memring.Run(t, 3, func(_ *testing.T, r *memring.Ring) {
		r.Backup("peer1", r.Write("f", []byte("x")), "2").Done()
		r.Kill("peer3")
		r.Start("peer4")
		r.AwaitWhole()
		r.Delete("peer1", "f").Partial("REVOKE")
		r.Revoke("peer1", "peer3").Done()
		r.AwaitEmpty()
	})
}

func TestNewMembersAreNoWitnessesUntilTheOldKnowOfThem(t *testing.T) {
	t.Parallel()
	memring.Run(t, 2, func(t *testing.T, r *memring.Ring) {
		data := rig.Random(59, 1<<20)
		r.Backup("peer1", r.Write("old", data), "1").Done()
		kit := r.Kit("peer1")
		r.Kill("peer2")
		r.Resume("peer3", "peer4")
		r.Delete("peer1", "old").Partial("no word from peer2")
		r.Kill("peer1", "peer3", "peer4")

		// To peer2 and the recovered peer, the two of them are the whole ring.
		r.Start("peer2")
		r.Start("recovered", memring.Recover(kit))
		reuses(t, r.Backup("recovered", r.Write("new", data), "1").Done())
		r.Resume("peer3", "peer4")
		r.Backup("recovered", r.Write("other", []byte("x")), "1").Done()
		r.Delete("recovered", "other").Done()
		r.Restores("recovered", "new", data)
	})
}

func TestWitnessesChangeThoughTheyAreNeverUpTogether(t *testing.T) {
	t.Parallel()
	memring.Run(t, 2, func(_ *testing.T, r *memring.Ring) {
		r.Start("laptop", memring.ClientOnly)
		r.Backup("laptop", r.Write("f", []byte("x")), "2").Done()
		r.Kill("peer2")
		r.Resume("peer3", "peer4")
		r.Snapshots("laptop").Done("peer2 did not answer")
		r.Kill("laptop", "peer1")

		// The old group needs both peer1 and peer2, and the new one any three of the four.
		r.Resume("peer2", "laptop")
		r.Delete("laptop", "f").Done()
	})
}

func TestLargeRingGoesOnWithoutWitnessesThatStayOff(t *testing.T) {
	t.Parallel()
	memring.Run(t, 12, func(t *testing.T, r *memring.Ring) {
		impatient := func(c *node.Config) { c.Timing.Away = time.Minute }
		r.Start("laptop", memring.ClientOnly, impatient)
		witnesses, kit := replicasOf(r, catalogueKey(r, "laptop"), "laptop"), r.Kit("laptop")
		for i, off := range [][]string{witnesses[:2], witnesses[2:3], witnesses[3:4]} {
			r.Kill(off...)
			r.AwaitWhole()
			r.Backup("laptop", r.Write("f", rig.Random(uint64(i), 1000)), "3").Done()
			// The owner is never on for as long as a witness must be silent.
			r.Kill("laptop")
			time.Sleep(2 * time.Minute)
			r.Start("laptop", impatient)
			if result := r.KeepLast("laptop", "f", 1).Done(); i > 0 && result.Chunks == 0 {
				t.Errorf("in round %d nothing was freed", i)
			}
		}
		time.Sleep(time.Minute)
		r.Kill(append(witnesses[4:], "laptop")...)
		r.AwaitWhole()
		r.Start("recovered", memring.Recover(kit), memring.ClientOnly)
		if list := r.Snapshots("recovered").Done("did not answer").Snapshots; len(list) != 1 {
			t.Errorf("without any witness, the recovered peer lists %+v", list)
		}
	})
}

func TestRecoveredPeerFinishesADeletionWhoseSnapshotsAreGone(t *testing.T) {
	t.Parallel()
	memring.Run(t, 3, func(_ *testing.T, r *memring.Ring) {
		r.Backup("peer1", r.Write("kept", []byte("x")), "1").Done()
		kept := len(r.Held())
		r.Backup("peer1", r.Write("gone", rig.Random(60, 1<<20)), "1").Done()
		kit := r.Kit("peer1")
		r.Kill("peer3")
		r.Delete("peer1", "gone").Partial()
		r.Kill("peer1")

		r.Start("peer3")
		r.Start("recovered", memring.Recover(kit))
		r.AwaitWhole()
		r.Delete("recovered", "gone").Fails("no snapshots")
		r.Await("the space is free", func() error {
			if held := len(r.Held()); held != kept {
				return fmt.Errorf("%d chunks are held, not %d", held, kept)
			}
			return nil
		})
	})
}
