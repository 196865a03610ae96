package node_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/test/rig"
	"github.com/ringvault/ringvault/peer/internal/api/control"
	"github.com/ringvault/ringvault/peer/internal/test/memring"
)

func backUpWith(r *memring.Ring, name string, req client.BackupRequest) memring.Result[client.BackupResult] {
	return memring.Ask(r, name, func(ctx context.Context, s control.Services) (client.BackupResult, error) {
		return s.Backups.Backup(ctx, req, nil, memring.NoProgress)
	})
}

var oneCopy = client.Degree{Data: 1}

// wantSnapshots ends the test unless exactly these snapshots exist.
func wantSnapshots(t *testing.T, r *memring.Ring, name string, want ...client.SnapshotID) {
	t.Helper()
	var got []client.SnapshotID
	for _, s := range r.Snapshots(name).Done().Snapshots {
		got = append(got, s.ID)
	}
	if !slices.Equal(got, want) {
		t.Fatalf("the snapshots are %v, want %v", got, want)
	}
}

func TestRulesSpareTheLastCopyOfWhatIsNowExcluded(t *testing.T) {
	t.Parallel()
	memring.Run(t, 2, func(t *testing.T, r *memring.Ring) {
		r.Write("src/notes", []byte("notes"))
		r.Write("src/photos/a", []byte("photo"))
		removed := r.Write("src/removed", []byte("removed"))
		backUp := func(excludes ...client.Path) memring.Result[client.BackupResult] {
			return backUpWith(r, "peer1", client.BackupRequest{Path: r.Path("src"), Degree: oneCopy, Excludes: append(excludes, "*.o")})
		}
		r.Write("src/photos/never.o", nil)
		backUp().Done()
		full := backUp().Done().Snapshot
		backUp("photos").Done("did not see", "src/photos", "UNPIN "+string(full))
		memring.Ask(r, "peer1", func(ctx context.Context, s control.Services) (client.BackupResult, error) {
			return s.Backups.Backup(ctx, client.BackupRequest{Path: r.Path("src"), Degree: oneCopy}, strings.NewReader("a stream"), memring.NoProgress)
		}).Done()
		newest := backUp("photos").Done().Snapshot
		r.KeepLast("peer1", "src", 1).Done("last copy of", "src/photos")
		wantSnapshots(t, r, "peer1", full, newest)
		r.Restores("peer1", "src/photos/a", []byte("photo"))

		// What was really removed, or was never stored, keeps nothing.
		if err := os.Remove(removed); err != nil {
			t.Fatal(err)
		}
		full = backUp().Done().Snapshot
		r.KeepLast("peer1", "src", 1).Done()
		wantSnapshots(t, r, "peer1", full)

		backUp("photos").Done()
		r.Unpin("peer1", full).Done("may now take the last copy")
		newest = backUp("photos").Done().Snapshot
		r.KeepLast("peer1", "src", 1).Done()
		wantSnapshots(t, r, "peer1", newest)
	})
}

func TestASnapshotAtItsDegreeOutlivesANewerOneBelowIt(t *testing.T) {
	t.Parallel()
	memring.Run(t, 4, func(t *testing.T, r *memring.Ring) {
		r.Backup("peer1", r.Write("f", []byte("oldest")), "3").Done()
		whole := r.Backup("peer1", r.Write("f", []byte("old")), "3").Done().Snapshot
		r.Kill("peer4")
		r.AwaitWhole()
		short := r.Backup("peer1", r.Write("f", []byte("new")), "3").Partial("peer4 did not answer: start it or add a peer").Snapshot
		r.KeepLast("peer1", "f", 1).Done("safer than the newest")
		wantSnapshots(t, r, "peer1", whole, short)
		r.Resume("peer4")
		r.AwaitHealth("peer1", client.Healthy)
		r.KeepLast("peer1", "f", 1).Done()
		wantSnapshots(t, r, "peer1", short)
	})
}

func TestPinsAndNotesOutliveRulesAndTheMachine(t *testing.T) {
	t.Parallel()
	memring.Run(t, 3, func(t *testing.T, r *memring.Ring) {
		path := r.Write("f", []byte("one"))
		pinned := backUpWith(r, "peer1", client.BackupRequest{Path: r.Path(path), Degree: oneCopy, Note: "before \xff"}).Done().Snapshot
		r.Pin("peer1", pinned[:4]).Done()
		r.Backup("peer1", path, "1").Done()
		newest := r.Backup("peer1", path, "1").Done().Snapshot
		kit := r.Kit("peer1")
		r.Kill("peer1")
		r.Start("spare", memring.Recover(kit))
		r.AwaitWhole()
		r.KeepLast("spare", path, 1).Done("it is pinned")
		r.Delete("spare", path).Fails(string(pinned), "UNPIN")
		r.Delete("spare", path, pinned).Fails(string(pinned), "UNPIN")
		wantSnapshots(t, r, "spare", pinned, newest)
		if s := r.Unpin("spare", pinned).Done().Snapshot; s.Pinned || s.Note != "before \xff" {
			t.Errorf("after UNPIN it is %+v", s)
		}
		r.KeepLast("spare", path, 1).Done()
		wantSnapshots(t, r, "spare", newest)
	})
}

func TestADeletionTakesOnlyWhatWasConfirmed(t *testing.T) {
	t.Parallel()
	memring.Run(t, 2, func(t *testing.T, r *memring.Ring) {
		shown := r.Backup("peer1", r.Write("f", []byte("one")), "1").Done().Snapshot
		later := r.Backup("peer1", r.Write("f", []byte("two")), "1").Done().Snapshot
		r.DeleteWith("peer1", client.DeleteRequest{Selection: client.Selection{Path: r.Path("f")}, Only: &[]client.SnapshotID{shown}}).Done(string(later))
		r.Restores("peer1", "f", []byte("two"))
		wantSnapshots(t, r, "peer1", later)
	})
}

func TestTwoSchedulesOfOnePathLeaveEachOthersSnapshots(t *testing.T) {
	t.Parallel()
	memring.Run(t, 2, func(t *testing.T, r *memring.Ring) {
		backup := client.BackupRequest{Path: r.Path(r.Write("f", []byte("data"))), Degree: oneCopy}
		r.AddSchedule("peer1", client.Schedule{Cron: "@every 20s", Backup: backup, Keep: &client.Retention{Last: 100}}).Done()
		r.AddSchedule("peer1", client.Schedule{Cron: "@every 21s", Backup: backup, Keep: &client.Retention{Last: 1}}).Done()
		time.Sleep(70 * time.Second)
		if all := r.Snapshots("peer1").Done().Snapshots; len(all) != 6 {
			t.Errorf("after three runs of each there are %d snapshots", len(all))
		}
		r.KeepLast("peer1", "f", 1).Done("take 5 snapshots that schedule 1 would keep")
	})
}

func TestSchedulesComeBackPausedAfterARecovery(t *testing.T) {
	t.Parallel()
	memring.Run(t, 3, func(t *testing.T, r *memring.Ring) {
		backup := client.BackupRequest{Path: r.Path(r.Write("f", []byte("data"))), Degree: oneCopy}
		removed := r.AddSchedule("peer1", client.Schedule{Cron: "@daily", Backup: backup}).Done()
		// So many patterns do not fit into one entry of the catalogue.
		for i := range 8000 {
			backup.Excludes = append(backup.Excludes, client.Path(fmt.Sprintf("pattern \xfe%d", i)))
		}
		added := r.AddSchedule("peer1", client.Schedule{Cron: "@every 1m", Backup: backup, Keep: &client.Retention{Daily: 7}, OnFailure: "echo secret"}).Done()
		r.RemoveSchedule("peer1", removed.ID).Done()
		kit := r.Kit("peer1")
		r.Kill("peer1")

		r.Start("spare", memring.Recover(kit))
		time.Sleep(90 * time.Second)
		all := r.State("spare").Schedules
		if len(all) != 1 || !all[0].Paused || all[0].Last != nil || all[0].ID != added.ID || all[0].OnFailure != added.OnFailure ||
			*all[0].Keep != *added.Keep || !slices.Equal(all[0].Backup.Excludes, backup.Excludes) {
			t.Fatalf("%d schedules came back: %.300s", len(all), fmt.Sprintf("%+v", all))
		}
		r.ResumeSchedule("spare", added.ID).Done()
		r.Await("it has run", func() error {
			if last := r.State("spare").Schedules[0].Last; last == nil || last.Snapshot == "" {
				return errors.New("it has not")
			}
			return nil
		})
	})
}

func TestADegreeThatTheRingCannotReachSendsNothingTwice(t *testing.T) {
	t.Parallel()
	memring.Run(t, 4, func(t *testing.T, r *memring.Ring) {
		path := r.Write("f", rig.Random(45, 1<<20))
		r.Backup("peer1", path, "3").Done()
		r.Backup("peer1", path, "4+2").Fails("6 in full, but the ring has 3 that can hold data: degree 3 fits")
		for _, degree := range []string{"5", "2+2"} {
			if got := r.Backup("peer1", path, degree).Partial("degree 3 fits", "nothing was sent twice"); got.BytesNew != 0 {
				t.Errorf("at degree %s it sent %d bytes", degree, got.BytesNew)
			}
		}
		r.Verify("peer1").Done()
		if got := r.Backup("peer1", path, "2").Done("stays at degree 3"); !slices.Equal(got.StoredAt, []client.Degree{{Data: 1, Parity: 2}}) {
			t.Errorf("at a lower degree it is stored at %v", got.StoredAt)
		}
		added := r.AddSchedule("peer1", client.Schedule{Cron: "@daily", Backup: client.BackupRequest{Path: r.Path(path), Degree: client.Degree{Data: 3, Parity: 1}}, Keep: &client.Retention{Last: 1}}).Done()
		if notices := strings.Join(added.Notices, "\n"); !strings.Contains(notices, "degree 2+1 fits") || !strings.Contains(notices, "may delete 4 of the path's 4 snapshots") {
			t.Errorf("SCHEDULE add says %q", notices)
		}
		r.Start("peer5")
		r.AwaitWhole()
		if got := r.Backup("peer1", path, "9").Partial("degree 4 fits", "nothing was sent twice"); got.BytesNew != 0 {
			t.Errorf("for one more copy, at a degree that stays out of reach, it sent %d bytes", got.BytesNew)
		}
		r.Backup("peer1", path, "4").Done()
		single := r.Write("g", rig.Random(46, 1<<20))
		r.Backup("peer1", single, "1").Done()
		if got := r.Backup("peer1", single, "9").Partial("as few as 4 peers"); got.BytesNew == 0 {
			t.Error("a single copy was left as it is, although more were asked for and fit")
		}
	})
}
