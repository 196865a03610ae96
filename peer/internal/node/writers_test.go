package node_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/test/rig"
	"github.com/ringvault/ringvault/peer/internal/api/control"
	"github.com/ringvault/ringvault/peer/internal/test/memring"
)

// These tests give a member several writers, or one that knows only a part of its history.

// cloneOf starts a copy of a running peer's folder beside it.
func cloneOf(r *memring.Ring, name, clone string) {
	r.Stop(name)
	r.Clone(clone, r.Image(name))
	r.Start(name)
	r.Start(clone)
}

// says ends the test unless the owner restores the content, with notices that hold each text.
func says(t *testing.T, r *memring.Ring, owner, path, content string, texts ...string) {
	t.Helper()
	if got := r.Cat(owner, path).Done(texts...); string(got.Bytes) != content || len(texts) == 0 && len(got.Notices) > 0 {
		t.Fatalf("%s restores %q and says %q, want %q", owner, got.Bytes, got.Notices, content)
	}
}

func TestClonesThatBothBackUpLoseNothing(t *testing.T) {
	t.Parallel()
	memring.Run(t, 3, func(t *testing.T, r *memring.Ring) {
		r.Start("laptop", memring.ClientOnly)
		kit := r.Kit("laptop")
		r.Backup("laptop", r.Write("before", []byte("before")), "2").Done()
		cloneOf(r, "laptop", "clone")
		const rounds = 5
		for i := range rounds {
			var both sync.WaitGroup
			var results [2]memring.Result[client.BackupResult]
			for j, name := range []string{"laptop", "clone"} {
				path := r.Write(fmt.Sprint(name, i), fmt.Append(nil, name, i))
				both.Go(func() { results[j] = r.Backup(name, path, "2") })
			}
			both.Wait()
			results[0].Done()
			results[1].Done()
		}
		r.Kill("laptop", "clone")
		r.Start("recovered", memring.Recover(kit))
		for i := range rounds {
			says(t, r, "recovered", fmt.Sprint("laptop", i), fmt.Sprint("laptop", i))
			says(t, r, "recovered", fmt.Sprint("clone", i), fmt.Sprint("clone", i))
		}
	})
}

// recoverAmongPeersThatWereOff has peer1 make four snapshots of "f" after one that all five peers know. Then only peer4
// and peer5 are up, which missed the four, and the member is recovered there.
func recoverAmongPeersThatWereOff(r *memring.Ring) {
	r.Reclaim("peer2", 0).Done()
	r.Reclaim("peer3", 0).Done()
	r.Backup("peer1", r.Write("f", []byte("known")), "2").Done()
	r.Reclaim("peer2", client.Unlimited).Done()
	r.Reclaim("peer3", client.Unlimited).Done()
	kit := r.Kit("peer1")
	r.Kill("peer4", "peer5")
	for i := range 4 {
		r.Backup("peer1", r.Write("f", fmt.Append(nil, "hidden ", i)), "2").Done()
	}
	r.Kill("peer1", "peer2", "peer3")
	r.Resume("peer4", "peer5")
	r.Start("recovered", memring.Recover(kit))
}

func TestSnapshotOfARecoveredPeerIsNewerThanThoseThatItMissed(t *testing.T) {
	t.Parallel()
	memring.Run(t, 5, func(t *testing.T, r *memring.Ring) {
		recoverAmongPeersThatWereOff(r)
		r.Backup("recovered", r.Write("f", []byte("latest")), "2").Done()
		r.Resume("peer2", "peer3")
		says(t, r, "recovered", "f", "latest", "has a fork")
		r.Snapshots("recovered").Done("has a fork")

		kept := r.KeepLast("recovered", "f", 1).Done("keep the newest of each").Kept
		if len(kept) != 2 {
			t.Fatalf("the rule keeps %+v", kept)
		}
		r.Restores("recovered", "f", []byte("hidden 3"), kept[0].ID)
		r.Restores("recovered", "f", []byte("latest"), kept[1].ID)

		// A backup that knows both branches ends the fork.
		r.Backup("recovered", r.Write("f", []byte("joined")), "2").Done()
		says(t, r, "recovered", "f", "joined")
		if kept := r.KeepLast("recovered", "f", 1).Done().Kept; len(kept) != 1 {
			t.Errorf("after the fork the rule keeps %+v", kept)
		}
	})
}

func TestRestoreSaysThatItMayNotSeeTheNewestSnapshot(t *testing.T) {
	t.Parallel()
	memring.Run(t, 5, func(t *testing.T, r *memring.Ring) {
		recoverAmongPeersThatWereOff(r)
		for range 2 {
			says(t, r, "recovered", "f", "known", "peer2 and peer3 did not answer")
			r.Cat("recovered", "other").Fails("peer2 and peer3 did not answer")
			r.Kill("recovered")
			r.Start("recovered")
		}
		r.Resume("peer2")
		says(t, r, "recovered", "f", "hidden 3")
	})
}

func TestSlowBackupDoesNotCountAsTheNewer(t *testing.T) {
	t.Parallel()
	memring.Run(t, 3, func(t *testing.T, r *memring.Ring) {
		backUp := func(content io.Reader) memring.Result[client.BackupResult] {
			return memring.Ask(r, "peer1", func(ctx context.Context, s control.Services) (client.BackupResult, error) {
				return s.Backups.Backup(ctx, client.BackupRequest{Path: r.Path("f"), Degree: client.Degree{Data: 1, Parity: 1}}, content, memring.NoProgress)
			})
		}
		stream, source := io.Pipe()
		var slow memring.Result[client.BackupResult]
		var running sync.WaitGroup
		running.Go(func() { slow = backUp(stream) })
		_, err := io.WriteString(source, "older")
		time.Sleep(time.Second)
		fast := backUp(strings.NewReader("later"))
		if err = errors.Join(err, source.Close()); err != nil {
			t.Error(err)
		}
		running.Wait()
		slow.Done()
		fast.Done()

		says(t, r, "peer1", "f", "later", "has a fork")
		if deleted := r.KeepLast("peer1", "f", 1).Done().Deleted; len(deleted) > 0 {
			t.Errorf("the rule has deleted %+v", deleted)
		}
	})
}

func TestOwnerThatWasPutBackDestroysNothing(t *testing.T) {
	t.Parallel()
	memring.Run(t, 5, func(t *testing.T, r *memring.Ring) {
		data := rig.Random(64, 1<<20)
		r.Backup("peer1", r.Write("early", data), "4").Done()
		r.Stop("peer1")
		image := r.Image("peer1")
		r.Kill("peer4", "peer5")
		r.Resume("peer1")
		reuses(t, r.Backup("peer1", r.Write("late", data), "2").Done())
		r.Kill("peer1", "peer2", "peer3")

		r.RollBack("peer1", image)
		r.Resume("peer1", "peer4", "peer5")
		r.Backup("peer1", r.Write("next", []byte("next")), "2").Done()
		r.Delete("peer1", "early").Partial("no word from peer2 and peer3")
		r.Resume("peer2", "peer3")
		r.Backup("peer1", r.Write("other", []byte("x")), "2").Done()
		r.Delete("peer1", "other").Done()
		r.Restores("peer1", "late", data)
		says(t, r, "peer1", "next", "next")
		r.Cat("peer1", "early").Fails("no snapshot")
	})
}

func TestLostChunkThatNoSnapshotNeedsBlocksNoDeletion(t *testing.T) {
	t.Parallel()
	memring.Run(t, 4, func(_ *testing.T, r *memring.Ring) {
		r.Reclaim("peer2", 0).Done()
		r.Reclaim("peer3", 0).Done()
		r.Backup("peer1", r.Write("lost", rig.Random(65, 100_000)), "1").Done()
		r.Reclaim("peer2", client.Unlimited).Done()
		r.Reclaim("peer3", client.Unlimited).Done()
		r.Backup("peer1", r.Write("kept", []byte("kept")), "3").Done()
		kit := r.Kit("peer1")
		r.Kill("peer1", "peer4")
		r.Start("recovered", memring.Recover(kit))
		r.Delete("recovered", "lost").Done()
		r.Backup("recovered", r.Write("other", []byte("x")), "2").Done()
		r.Delete("recovered", "other").Done()
		r.Restores("recovered", "kept", []byte("kept"))
	})
}

func TestDeduplicationSurvivesARecoveryAfterMembersHaveLeft(t *testing.T) {
	t.Parallel()
	memring.Run(t, 5, func(t *testing.T, r *memring.Ring) {
		r.Backup("peer1", r.Write("f", rig.Random(66, 1<<20)), "2").Done()
		kit := r.Kit("peer1")
		r.Kill("peer1")
		// Three of the four witnesses go, which leaves too few for either set.
		r.Resume("peer6", "peer7")
		for _, name := range []string{"peer3", "peer4", "peer5"} {
			r.Leave(name).Done()
			r.Gone(name)
		}
		r.AwaitWhole()
		r.Start("recovered", memring.Recover(kit))
		reuses(t, r.Backup("recovered", "f", "2").Done())
		r.Delete("recovered", "f").Done()
		r.AwaitEmpty()
	})
}
