package peer_test

import (
	"fmt"
	"maps"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/test/procring"
	"github.com/ringvault/ringvault/internal/test/rig"
)

// heirAfterHiddenDeletion has peer1 delete data that only peer4 holds, while that is off. Then peer1
// is lost, and an heir is recovered through peer4. peer2 and peer3, which know of it, are off.
func heirAfterHiddenDeletion(t *testing.T, data []byte) *procring.Ring {
	r := procring.Up(t, 4)
	r.Must("peer2", "RECLAIM", "0")
	r.Must("peer3", "RECLAIM", "0")
	r.Write("kit2.txt", []byte(r.Must("peer2", "KIT")))
	backUp(r, "peer1", r.Write("old", data), "1")
	kit, _ := saveKit(t, r)
	r.Kill("peer4")
	r.Must("peer1", "DELETE", "old")
	r.Kill("peer1", "peer2", "peer3")

	r.Start("peer4")
	r.Start("heir", "--recover", kit)
	return r
}

func lose(t *testing.T, r *procring.Ring, peer, file string) {
	t.Helper()
	if err := os.Remove(filepath.Join(r.Dir(peer), file)); err != nil {
		t.Fatal(err)
	}
}

func deafAddress(t *testing.T) string {
	t.Helper()
	socket, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := socket.Close(); err != nil {
			t.Error(err)
		}
	})
	return socket.LocalAddr().String()
}

func saysStoredAnew(result client.BackupResult) bool {
	return strings.Contains(strings.Join(result.Notices, "\n"), "stored anew")
}

func storesAnew(t *testing.T, r *procring.Ring, data []byte) {
	t.Helper()
	result := backUp(r, "heir", r.Write("new", data), "1")
	if result.BytesNew < int64(len(data)) || !saysStoredAnew(result) {
		t.Fatalf("the heir stored %d bytes and said %q, though peer3 has tombstones for the old chunks", result.BytesNew, result.Notices)
	}
}

func TestHeirReliesOnNoChunkThatAHiddenDeletionTakes(t *testing.T) {
	t.Parallel()
	data := rig.Random(53, 1<<20)
	r := heirAfterHiddenDeletion(t, data)
	storesAnew(t, r, data)
	if second := backUp(r, "heir", "new", "1"); second.BytesNew > 64<<10 || saysStoredAnew(second) {
		t.Errorf("the heir stored %d bytes of its own again, and said %q", second.BytesNew, second.Notices)
	}
	r.Start("peer2")
	r.Start("peer3")
	r.AwaitWhole()
	r.Says(1, "no snapshots", "heir", "DELETE", "old")
	r.Restores("heir", "new", data)
}

func TestTombstonesWaitUntilTwoPeersKnow(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 4)
	backUp(r, "peer1", r.Write("f", rig.Random(54, 1<<20)), "3")
	r.Kill("peer3", "peer4")
	r.Says(3, "2 other peers must know", "peer1", "DELETE", "f")
	if len(r.State("peer2").Stored) == 0 {
		t.Error("chunks went though only one peer knew of the deletion")
	}
	r.Start("peer3")
	r.AwaitEmpty()
}

// heirAfterUnseenDeletion has peer1 back data up and begin to delete it, which only peer2 hears.
// Both are then off, and an heir is recovered through peer3 and peer4.
func heirAfterUnseenDeletion(t *testing.T, data []byte) (r *procring.Ring, kit string) {
	r = procring.Up(t, 4)
	backUp(r, "peer1", r.Write("old", data), "3")
	kit, _ = saveKit(t, r)
	r.Kill("peer3", "peer4")
	r.Exit(3, "peer1", "DELETE", "old")
	r.Kill("peer1", "peer2")

	r.Start("peer3")
	r.Start("peer4")
	r.Start("heir", "--recover", kit)
	return r, kit
}

func TestHeirOverrulesADeletionThatNeverHadItsQuorum(t *testing.T) {
	t.Parallel()
	data := rig.Random(56, 1<<20)
	r, kit := heirAfterUnseenDeletion(t, data)
	if reused := backUp(r, "heir", r.Write("new", data), "2"); reused.BytesNew > 64<<10 {
		t.Fatalf("the heir stored %d bytes again", reused.BytesNew)
	}
	r.Start("peer2")
	r.AwaitWhole()
	// Any DELETE finishes all deletions, also for one who reads the entries in another order.
	for _, owner := range []string{"heir", "second-heir"} {
		if owner != "heir" {
			r.Kill("heir")
			r.Start(owner, "--recover", kit)
		}
		backUp(r, owner, r.Write("other", []byte("x")), "2")
		r.Must(owner, "DELETE", "other")
		r.Restores(owner, "new", data)
	}
	r.Must("second-heir", "DELETE", "new")
	r.AwaitEmpty()
}

func TestSecondHeirFindsWhatTheFirstWroteBesideKnownEntries(t *testing.T) {
	t.Parallel()
	data := rig.Random(57, 1<<20)
	r, kit := heirAfterUnseenDeletion(t, data)
	// The heir's entry has the number of the first of the deletion's two.
	backUp(r, "heir", r.Write("new", data), "2")
	r.Kill("heir", "peer3", "peer4")

	r.Start("peer2")
	r.Start("second-heir", "--recover", kit)
	r.Must("second-heir", "SNAPSHOTS")
	r.Start("peer3")
	r.Start("peer4")
	r.AwaitWhole()
	backUp(r, "second-heir", r.Write("other", []byte("x")), "2")
	r.Must("second-heir", "DELETE", "other")
	r.Restores("second-heir", "new", data)
}

func TestKeeperThatCannotTellOfADeletionCountsAsUnheard(t *testing.T) {
	t.Parallel()
	for name, befall := range map[string]func(*testing.T, *procring.Ring){
		"revoked":   func(_ *testing.T, r *procring.Ring) { r.Must("heir", "REVOKE", "peer2") },
		"recovered": func(_ *testing.T, r *procring.Ring) { r.Start("heir2", "--recover", "kit2.txt") },
		"database lost": func(t *testing.T, r *procring.Ring) {
			lose(t, r, "peer2", "state.db")
			r.Start("peer2")
		},
		"database lost, and a start that fails": func(t *testing.T, r *procring.Ring) {
			lose(t, r, "peer2", "state.db")
			r.Says(1, "cannot reach this one", "peer2", "START", "--detach", "--advertise", deafAddress(t))
			r.Start("peer2")
		},
		"both revoked": func(_ *testing.T, r *procring.Ring) {
			r.Must("heir", "REVOKE", "peer2")
			r.Must("heir", "REVOKE", "peer3")
			r.Must("heir", "SNAPSHOTS")
			r.Kill("heir")
			r.Start("heir")
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			data := rig.Random(58, 1<<20)
			r := heirAfterHiddenDeletion(t, data)
			befall(t, r)
			r.AwaitWhole()
			storesAnew(t, r, data)
		})
	}
}

func TestKeeperThatLeftCountsAsUnheard(t *testing.T) {
	t.Parallel()
	data := rig.Random(72, 1<<20)
	r := procring.Up(t, 4)
	// The laptop tells peer4 of the leaver, and keeps no catalogue.
	r.Start("laptop", "--client-only")
	r.Must("peer2", "RECLAIM", "0")
	r.Must("peer3", "RECLAIM", "0")
	backUp(r, "peer1", r.Write("old", data), "1")
	kit, _ := saveKit(t, r)
	r.Kill("peer4")
	r.Must("peer1", "DELETE", "old")
	r.Must("peer2", "LEAVE")
	r.Gone("peer2")
	r.Kill("laptop")
	r.Start("laptop")
	r.Kill("peer1", "peer3", "laptop")

	r.Start("peer4")
	r.Start("laptop")
	r.Start("heir", "--recover", kit)
	storesAnew(t, r, data)
}

// backUpOnThreeOfSix has peer1 back data up as "old" on peer4 to peer6. peer2 and peer3 keep
// records only, and the kit of peer3 is in kit3.txt.
func backUpOnThreeOfSix(t *testing.T, data []byte, degree string) (r *procring.Ring, chunks map[client.ID]client.Degree, kit string) {
	r = procring.Up(t, 6)
	r.Must("peer2", "RECLAIM", "0")
	r.Must("peer3", "RECLAIM", "0")
	r.Write("kit3.txt", []byte(r.Must("peer3", "KIT")))
	backUp(r, "peer1", r.Write("old", data), degree)
	chunks = r.Chunks("peer1")
	kit, _ = saveKit(t, r)
	return r, chunks, kit
}

func TestDeleteKeepsWhatWasStoredAnewOverACheaperChunkInDanger(t *testing.T) {
	t.Parallel()
	for _, deleter := range []string{"heir", "second-heir"} {
		t.Run(deleter, func(t *testing.T) {
			t.Parallel()
			deleteBesideACheaperTwin(t, deleter)
		})
	}
}

func deleteBesideACheaperTwin(t *testing.T, deleter string) {
	data := rig.Random(73, 1<<20)
	r, old, kit := backUpOnThreeOfSix(t, data, "2+1")
	r.Kill("peer4", "peer5", "peer6")
	r.AwaitWhole()
	r.Must("peer1", "DELETE", "old")
	r.Kill("peer1", "peer2", "peer3")

	r.Start("peer4")
	r.Start("peer5")
	r.Start("peer6")
	r.Start("heir", "--recover", kit)
	r.Must("heir", "REVOKE", "peer2")
	r.Start("heir3", "--recover", "kit3.txt")
	r.AwaitWhole()
	backUp(r, "heir", r.Write("new", data), "2")
	anew := r.Chunks("heir")
	maps.DeleteFunc(anew, func(_ client.ID, degree client.Degree) bool { return degree.String() != "2" })
	if deleter != "heir" {
		r.Kill("heir")
		r.Start(deleter, "--recover", kit)
		r.AwaitWhole()
	}
	r.Must(deleter, "DELETE", "old")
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

func TestSecondHeirKeepsBothTwinsWhenTheFirstMayHaveDeletedEither(t *testing.T) {
	t.Parallel()
	data := rig.Random(76, 1<<20)
	r, old, kit := backUpOnThreeOfSix(t, data, "2")
	r.Kill("peer1")
	r.Start("heir", "--recover", kit)
	r.AwaitWhole()
	backUp(r, "heir", r.Write("new", data), "3")
	r.Kill("peer6")
	r.AwaitWhole()
	r.AwaitDegree(old)
	r.Must("heir", "DELETE", "new")
	r.Kill("heir", "peer2", "peer3", "peer4", "peer5")

	// Only peer2 and the old peer3 still know that the heir's twin has a tombstone.
	r.Start("peer6")
	for _, peer := range []string{"peer4", "peer5"} {
		lose(t, r, peer, "state.db")
		r.Start(peer)
	}
	r.Start("second-heir", "--recover", kit)
	r.Must("second-heir", "REVOKE", "peer2")
	r.Start("heir3", "--recover", "kit3.txt")
	r.AwaitWhole()
	r.AwaitHealth("second-heir", client.Healthy)
	r.Must("second-heir", "DELETE", "new")
	if err := r.Held().AtDegree(old, false); err != nil {
		t.Error("the twin without a tombstone is not kept:", err)
	}
	r.Restores("second-heir", "old", data)
}

func TestMemberThatIsSilentInTwoWaysCountsOnce(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 4)
	r.Kill("peer4")
	lose(t, r, "peer4", "state.db")
	r.Start("peer4")
	r.AwaitWhole()
	backUp(r, "peer1", r.Write("f", rig.Random(74, 1<<20)), "3")
	kit, _ := saveKit(t, r)
	r.Kill("peer1", "peer4")
	r.Start("heir", "--recover", kit)
	if result := backUp(r, "heir", "f", "2"); result.BytesNew > 64<<10 {
		t.Errorf("the heir stored %d bytes again", result.BytesNew)
	}
}

func TestRevokingADeadMemberLetsADeletionFinish(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 3)
	backUp(r, "peer1", r.Write("f", []byte("x")), "2")
	r.Kill("peer3")
	r.Start("peer4")
	r.AwaitWhole()
	r.Says(3, "REVOKE", "peer1", "DELETE", "f")
	r.Must("peer1", "REVOKE", "peer3")
	r.AwaitEmpty()
}

func TestTombstonesWaitUntilOldMembersKnowTheNew(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 2)
	data := rig.Random(59, 1<<20)
	backUp(r, "peer1", r.Write("old", data), "1")
	kit, _ := saveKit(t, r)
	r.Kill("peer2")
	r.Start("peer3")
	r.Start("peer4")
	r.AwaitWhole()
	r.Says(3, "the ring has grown", "peer1", "DELETE", "old")
	r.Kill("peer1", "peer3", "peer4")

	// To peer2 and the heir, the two of them are the whole ring.
	r.Start("peer2")
	r.Start("heir", "--recover", kit)
	backUp(r, "heir", r.Write("new", data), "1")
	r.Start("peer3")
	r.Start("peer4")
	r.AwaitWhole()
	backUp(r, "heir", r.Write("other", []byte("x")), "1")
	r.Must("heir", "DELETE", "other")
	r.Restores("heir", "new", data)
}

func TestHeirFinishesADeletionWhoseSnapshotsAreGone(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 3)
	r.Must("peer2", "RECLAIM", "0")
	backUp(r, "peer1", r.Write("kept", []byte("x")), "1")
	kept := len(r.Held())
	backUp(r, "peer1", r.Write("gone", rig.Random(60, 1<<20)), "1")
	kit, _ := saveKit(t, r)
	r.Kill("peer3")
	r.Says(3, "cannot read snapshot", "peer1", "DELETE", "gone")
	r.Kill("peer1")

	r.Start("peer3")
	r.Start("heir", "--recover", kit)
	r.AwaitWhole()
	r.Says(1, "no snapshots", "heir", "DELETE", "gone")
	r.Await("the space is free", func() error {
		if held := len(r.Held()); held != kept {
			return fmt.Errorf("%d chunks are held, not %d", held, kept)
		}
		return nil
	})
}
