package node_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"slices"
	"testing"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/test/rig"
	"github.com/ringvault/ringvault/peer/internal/api/control"
	"github.com/ringvault/ringvault/peer/internal/test/memring"
)

func TestBackupAtADegreeThatFitsRepairsOneThatWasTooWide(t *testing.T) {
	t.Parallel()
	memring.Run(t, 4, func(_ *testing.T, r *memring.Ring) {
		data := rig.Random(41, 1<<20)
		path := r.Write("f", data)
		r.Backup("peer1", path, "3+3").Partial("can lose 0 holders")
		r.Backup("peer1", path, "3").Done()
		r.KeepLast("peer1", path, 1).Done()
		r.Kill("peer2", "peer3")
		r.Restores("peer1", path, data)
	})
}

func TestMistypedDegreeGoesWithItsSnapshot(t *testing.T) {
	t.Parallel()
	memring.Run(t, 3, func(_ *testing.T, r *memring.Ring) {
		path := r.Write("f", rig.Random(44, 1<<20))
		r.Backup("peer1", path, "9").Partial()
		r.Backup("peer1", path, "2").Done()
		r.KeepLast("peer1", path, 1).Done()
		r.Verify("peer1").Done()
	})
}

func TestMountPointInAParentDoesNotHideItsOwnBackup(t *testing.T) {
	t.Parallel()
	memring.Run(t, 2, func(t *testing.T, r *memring.Ring) {
		r.Write("root/home/f", []byte("first"))
		r.Backup("peer1", "root/home", "1").Done()
		memring.Ask(r, "peer1", func(ctx context.Context, s control.Services) (client.BackupResult, error) {
			return s.Backups.Backup(ctx, client.BackupRequest{Path: r.Path("root"), Degree: client.Degree{Data: 1}, Excludes: []client.Path{"f"}}, nil, memring.NoProgress)
		}).Done()
		if got := r.Restore("peer1", "root/home", "out").Done(); got.Files != 1 || len(got.Notices) != 1 {
			t.Errorf("the restore was %+v", got)
		}
		r.Write("root/home/f", []byte("second"))
		newest := r.Backup("peer1", "root", "1").Done()
		if got := r.Restore("peer1", "root/home", "again").Done(); got.Snapshot != newest.Snapshot {
			t.Errorf("with files in the parent's snapshot, the restore was %+v", got)
		}
	})
}

func TestVerdictFollowsTheBestChunksThatAreLeft(t *testing.T) {
	t.Parallel()
	memring.Run(t, 2, func(_ *testing.T, r *memring.Ring) {
		data := rig.Random(42, 1<<20)
		path := r.Write("f", data)
		r.Backup("peer1", path, "1").Done()
		r.Kill("peer2")
		r.Start("peer3")
		r.Start("peer4")
		r.AwaitWhole()
		r.Backup("peer1", path, "2").Partial("no word from peer2")

		// Now only the single copy of the first backup is there, which was last counted as lost.
		r.Kill("peer3", "peer4")
		r.Start("peer2")
		r.AwaitWhole()
		r.Verify("peer1").Partial("a lower degree")
		r.AwaitHealth("peer1", client.Degraded)
		r.Restores("peer1", path, data)
		r.Start("peer3")
		r.Start("peer4")
		r.AwaitWhole()
		r.AwaitHealth("peer1", client.Healthy)
		r.Verify("peer1").Done()
	})
}

func TestRulesDoNotTradeARestorableSnapshotForALostOne(t *testing.T) {
	t.Parallel()
	memring.Run(t, 4, func(t *testing.T, r *memring.Ring) {
		old := r.Backup("peer1", r.Write("f", []byte("old")), "3").Done()
		r.Backup("peer1", r.Write("f", []byte("new")), "2+1").Done()
		r.Kill("peer2", "peer3")
		r.KeepLast("peer1", "f", 1).Fails("cannot be restored in full now")
		r.Restores("peer1", "f", []byte("old"), old.Snapshot)
		r.Start("peer2")
		r.Start("peer3")
		r.AwaitWhole()
		if deleted := r.KeepLast("peer1", "f", 1).Done().Deleted; len(deleted) != 1 {
			t.Errorf("these were deleted: %+v", deleted)
		}
	})
}

func TestDeleteDoesNotHarmARunningBackup(t *testing.T) {
	t.Parallel()
	memring.Run(t, 3, func(t *testing.T, r *memring.Ring) {
		shared, fresh := rig.Random(43, 12<<20), rig.Random(44, 20<<20)
		r.Backup("peer1", r.Write("old", shared), "2").Done()
		before := r.Held().Bytes()
		reader, writer := io.Pipe()
		context.AfterFunc(t.Context(), func() { writer.CloseWithError(context.Canceled) })
		done := make(chan memring.Result[client.BackupResult], 1)
		go func() {
			done <- memring.Ask(r, "peer1", func(ctx context.Context, s control.Services) (client.BackupResult, error) {
				stream := io.MultiReader(bytes.NewReader(shared), bytes.NewReader(fresh), reader)
				return s.Backups.Backup(ctx, client.BackupRequest{Path: r.Path("new"), Degree: client.Degree{Data: 1, Parity: 1}}, stream, memring.NoProgress)
			})
		}()
		r.Await("the backup is past the shared part", func() error {
			if r.Held().Bytes() < before+2*6<<20 {
				return errors.New("it is not")
			}
			return nil
		})
		r.Delete("peer1", "old").Done()
		if err := writer.Close(); err != nil {
			t.Fatal(err)
		}
		(<-done).Done()
		r.Restores("peer1", "new", slices.Concat(shared, fresh))
		r.VerifyData("peer1").Done()
	})
}
