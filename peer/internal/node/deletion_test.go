package node_test

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/test/rig"
	"github.com/ringvault/ringvault/peer/internal/node"
	"github.com/ringvault/ringvault/peer/internal/test/memring"
)

// recoverAfterHiddenDeletion has peer1 delete data that only peer4 holds, while that is off. Then peer1
// is lost, and its member is recovered through peer4. peer2 and peer3, which know of it, are off.
// It needs a ring of four, and gives the kit of peer2.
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

func lose(t *testing.T, r *memring.Ring, peer, file string) {
	t.Helper()
	if err := os.Remove(filepath.Join(r.Dir(peer), file)); err != nil {
		t.Fatal(err)
	}
}

func saysStoredAnew(result client.BackupResult) bool {
	return strings.Contains(strings.Join(result.Notices, "\n"), "stored anew")
}

func storesAnew(t *testing.T, r *memring.Ring, data []byte) {
	t.Helper()
	result := r.Backup("recovered", r.Write("new", data), "1").Done()
	if result.BytesNew < int64(len(data)) || !saysStoredAnew(result) {
		t.Fatalf("the recovered peer stored %d bytes and said %q, though peer3 has tombstones for the old chunks", result.BytesNew, result.Notices)
	}
}

func TestRecoveredPeerReliesOnNoChunkThatAHiddenDeletionTakes(t *testing.T) {
	t.Parallel()
	memring.Run(t, 4, func(t *testing.T, r *memring.Ring) {
		data := rig.Random(53, 1<<20)
		recoverAfterHiddenDeletion(r, data)
		storesAnew(t, r, data)
		if second := r.Backup("recovered", "new", "1").Done(); second.BytesNew > 64<<10 || saysStoredAnew(second) {
			t.Errorf("the recovered peer stored %d bytes of its own again, and said %q", second.BytesNew, second.Notices)
		}
		r.Start("peer2")
		r.Start("peer3")
		r.AwaitWhole()
		r.Delete("recovered", "old").Fails("no snapshots")
		r.Restores("recovered", "new", data)
	})
}

func TestTombstonesWaitUntilTwoPeersKnow(t *testing.T) {
	t.Parallel()
	memring.Run(t, 4, func(t *testing.T, r *memring.Ring) {
		r.Backup("peer1", r.Write("f", rig.Random(54, 1<<20)), "3").Done()
		r.Kill("peer3", "peer4")
		r.Delete("peer1", "f").Partial("2 other peers must know")
		if len(r.State("peer2").Stored) == 0 {
			t.Error("chunks went though only one peer knew of the deletion")
		}
		r.Start("peer3")
		r.AwaitEmpty()
	})
}

// recoverAfterUnseenDeletion has peer1 back data up and begin to delete it, which only peer2 hears.
// Both are then off, and peer1's member is recovered through peer3 and peer4.
// It needs a ring of four, and gives the kit of peer1.
func recoverAfterUnseenDeletion(r *memring.Ring, data []byte) (kit string) {
	r.Backup("peer1", r.Write("old", data), "3").Done()
	kit = r.Kit("peer1")
	r.Kill("peer3", "peer4")
	r.Delete("peer1", "old").Partial()
	r.Kill("peer1", "peer2")

	r.Start("peer3")
	r.Start("peer4")
	r.Start("recovered", memring.Recover(kit))
	return kit
}

func TestRecoveredPeerOverrulesADeletionThatNeverHadItsQuorum(t *testing.T) {
	t.Parallel()
	memring.Run(t, 4, func(t *testing.T, r *memring.Ring) {
		data := rig.Random(56, 1<<20)
		kit := recoverAfterUnseenDeletion(r, data)
		if reused := r.Backup("recovered", r.Write("new", data), "2").Done(); reused.BytesNew > 64<<10 {
			t.Fatalf("the recovered peer stored %d bytes again", reused.BytesNew)
		}
		r.Start("peer2")
		r.AwaitWhole()
		// Any DELETE finishes all deletions, also for one who reads the entries in another order.
		for _, owner := range []string{"recovered", "recovered-again"} {
			if owner != "recovered" {
				r.Kill("recovered")
				r.Start(owner, memring.Recover(kit))
			}
			r.Backup(owner, r.Write("other", []byte("x")), "2").Done()
			r.Delete(owner, "other").Done()
			r.Restores(owner, "new", data)
		}
		r.Delete("recovered-again", "new").Done()
		r.AwaitEmpty()
	})
}

func TestSecondRecoveredPeerFindsWhatTheFirstWroteBesideKnownEntries(t *testing.T) {
	t.Parallel()
	memring.Run(t, 4, func(_ *testing.T, r *memring.Ring) {
		data := rig.Random(57, 1<<20)
		kit := recoverAfterUnseenDeletion(r, data)
		// The recovered peer's entry has the number of the first of the deletion's two.
		r.Backup("recovered", r.Write("new", data), "2").Done()
		r.Kill("recovered", "peer3", "peer4")

		r.Start("peer2")
		r.Start("recovered-again", memring.Recover(kit))
		r.Snapshots("recovered-again").Done()
		r.Start("peer3")
		r.Start("peer4")
		r.AwaitWhole()
		r.Backup("recovered-again", r.Write("other", []byte("x")), "2").Done()
		r.Delete("recovered-again", "other").Done()
		r.Restores("recovered-again", "new", data)
	})
}

func TestReplicaThatCannotTellOfADeletionCountsAsUnheard(t *testing.T) {
	t.Parallel()
	for name, befall := range map[string]func(t *testing.T, r *memring.Ring, kit2 string){
		"revoked":   func(_ *testing.T, r *memring.Ring, _ string) { r.Revoke("recovered", "peer2").Done() },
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
		"both revoked": func(_ *testing.T, r *memring.Ring, _ string) {
			r.Revoke("recovered", "peer2").Done()
			r.Revoke("recovered", "peer3").Done()
			r.Snapshots("recovered").Done()
			r.Kill("recovered")
			r.Start("recovered")
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			memring.Run(t, 4, func(t *testing.T, r *memring.Ring) {
				data := rig.Random(58, 1<<20)
				befall(t, r, recoverAfterHiddenDeletion(r, data))
				r.AwaitWhole()
				storesAnew(t, r, data)
			})
		})
	}
}

func TestReplicaThatLeftCountsAsUnheard(t *testing.T) {
	t.Parallel()
	memring.Run(t, 4, func(t *testing.T, r *memring.Ring) {
		data := rig.Random(72, 1<<20)
		// The laptop tells peer4 of the leaver, and keeps no catalogue.
		r.Start("laptop", memring.ClientOnly)
		r.Reclaim("peer2", 0).Done()
		r.Reclaim("peer3", 0).Done()
		r.Backup("peer1", r.Write("old", data), "1").Done()
		kit := r.Kit("peer1")
		r.Kill("peer4")
		r.Delete("peer1", "old").Done()
		r.Leave("peer2").Done()
		r.Gone("peer2")
		r.Kill("laptop")
		r.Start("laptop")
		r.Kill("peer1", "peer3", "laptop")

		r.Start("peer4")
		r.Start("laptop")
		r.Start("recovered", memring.Recover(kit))
		storesAnew(t, r, data)
	})
}

// backUpOnThreeOfSix has peer1 back data up as "old" on peer4 to peer6. peer2 and peer3 keep
// records only. It gives the kits of peer1 and peer3.
func backUpOnThreeOfSix(r *memring.Ring, data []byte, degree string) (chunks map[client.ID]client.Degree, kit, kit3 string) {
	r.Reclaim("peer2", 0).Done()
	r.Reclaim("peer3", 0).Done()
	r.Backup("peer1", r.Write("old", data), degree).Done()
	return r.Chunks("peer1"), r.Kit("peer1"), r.Kit("peer3")
}

func TestDeleteKeepsWhatWasStoredAnewOverACheaperChunkInDanger(t *testing.T) {
	t.Parallel()
	for _, deleter := range []string{"recovered", "recovered-again"} {
		t.Run(deleter, func(t *testing.T) {
			t.Parallel()
			memring.Run(t, 6, func(t *testing.T, r *memring.Ring) { deleteBesideACheaperDuplicate(t, r, deleter) })
		})
	}
}

func deleteBesideACheaperDuplicate(t *testing.T, r *memring.Ring, deleter string) {
	data := rig.Random(73, 1<<20)
	old, kit, kit3 := backUpOnThreeOfSix(r, data, "2+1")
	r.Kill("peer4", "peer5", "peer6")
	r.AwaitWhole()
	r.Delete("peer1", "old").Done()
	r.Kill("peer1", "peer2", "peer3")

	r.Start("peer4")
	r.Start("peer5")
	r.Start("peer6")
	r.Start("recovered", memring.Recover(kit))
	r.Revoke("recovered", "peer2").Done()
	r.Start("peer3-recovered", memring.Recover(kit3))
	r.AwaitWhole()
	r.Backup("recovered", r.Write("new", data), "2").Done()
	anew := r.Chunks("recovered")
	maps.DeleteFunc(anew, func(_ client.ID, degree client.Degree) bool { return degree.String() != "2" })
	if deleter != "recovered" {
		r.Kill("recovered")
		r.Start(deleter, memring.Recover(kit))
		r.AwaitWhole()
	}
	r.Delete(deleter, "old").Done()
	if err := r.Held().AtDegree(anew, false); err != nil {
		t.Error("what was stored anew is not kept:", err)
	}
	for id := range r.Chunks(deleter) {
		if _, isOld := old[id]; isOld {
			t.Errorf("the snapshot relies on chunk %s, for which the old peer3 has a tombstone", id)
		}
	}
	r.Restores(deleter, "new", data)
}

func TestSecondRecoveredPeerKeepsBothDuplicatesWhenTheFirstMayHaveDeletedEither(t *testing.T) {
	t.Parallel()
	memring.Run(t, 6, func(t *testing.T, r *memring.Ring) {
		data := rig.Random(76, 1<<20)
		old, kit, kit3 := backUpOnThreeOfSix(r, data, "2")
		r.Kill("peer1")
		r.Start("recovered", memring.Recover(kit))
		r.AwaitWhole()
		r.Backup("recovered", r.Write("new", data), "3").Done()
		r.Kill("peer6")
		r.AwaitWhole()
		r.AwaitDegree(old)
		r.Delete("recovered", "new").Done()
		r.Kill("recovered", "peer2", "peer3", "peer4", "peer5")

		// Only peer2 and the old peer3 still know that the recovered peer's duplicate has a tombstone.
		r.Start("peer6")
		for _, peer := range []string{"peer4", "peer5"} {
			lose(t, r, peer, "state.db")
			r.Start(peer)
		}
		r.Start("recovered-again", memring.Recover(kit))
		r.Revoke("recovered-again", "peer2").Done()
		r.Start("peer3-recovered", memring.Recover(kit3))
		r.AwaitWhole()
		r.AwaitHealth("recovered-again", client.Healthy)
		r.Delete("recovered-again", "new").Done()
		if err := r.Held().AtDegree(old, false); err != nil {
			t.Error("the duplicate without a tombstone is not kept:", err)
		}
		r.Restores("recovered-again", "old", data)
	})
}

func TestMemberThatIsSilentInTwoWaysCountsOnce(t *testing.T) {
	t.Parallel()
	memring.Run(t, 4, func(t *testing.T, r *memring.Ring) {
		r.Kill("peer4")
		lose(t, r, "peer4", "state.db")
		r.Start("peer4")
		r.AwaitWhole()
		r.Backup("peer1", r.Write("f", rig.Random(74, 1<<20)), "3").Done()
		kit := r.Kit("peer1")
		r.Kill("peer1", "peer4")
		r.Start("recovered", memring.Recover(kit))
		if result := r.Backup("recovered", "f", "2").Done(); result.BytesNew > 64<<10 {
			t.Errorf("the recovered peer stored %d bytes again", result.BytesNew)
		}
	})
}

func TestRevokingADeadMemberLetsADeletionFinish(t *testing.T) {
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

func TestTombstonesWaitUntilOldMembersKnowTheNew(t *testing.T) {
	t.Parallel()
	memring.Run(t, 2, func(_ *testing.T, r *memring.Ring) {
		data := rig.Random(59, 1<<20)
		r.Backup("peer1", r.Write("old", data), "1").Done()
		kit := r.Kit("peer1")
		r.Kill("peer2")
		r.Start("peer3")
		r.Start("peer4")
		r.AwaitWhole()
		r.Delete("peer1", "old").Partial("the ring has grown")
		r.Kill("peer1", "peer3", "peer4")

		// To peer2 and the recovered peer, the two of them are the whole ring.
		r.Start("peer2")
		r.Start("recovered", memring.Recover(kit))
		r.Backup("recovered", r.Write("new", data), "1").Done()
		r.Start("peer3")
		r.Start("peer4")
		r.AwaitWhole()
		r.Backup("recovered", r.Write("other", []byte("x")), "1").Done()
		r.Delete("recovered", "other").Done()
		r.Restores("recovered", "new", data)
	})
}

func TestRecoveredPeerFinishesADeletionWhoseSnapshotsAreGone(t *testing.T) {
	t.Parallel()
	memring.Run(t, 3, func(_ *testing.T, r *memring.Ring) {
		r.Reclaim("peer2", 0).Done()
		r.Backup("peer1", r.Write("kept", []byte("x")), "1").Done()
		kept := len(r.Held())
		r.Backup("peer1", r.Write("gone", rig.Random(60, 1<<20)), "1").Done()
		kit := r.Kit("peer1")
		r.Kill("peer3")
		r.Delete("peer1", "gone").Partial("cannot read snapshot")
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
