package node_test

import (
	"context"
	"errors"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/snapshot"
	"github.com/ringvault/ringvault/internal/test/rig"
	"github.com/ringvault/ringvault/peer/internal/api/control"
	"github.com/ringvault/ringvault/peer/internal/node"
	"github.com/ringvault/ringvault/peer/internal/test/memring"
)

// scenarios has, for each kind of problem, a ring in which it begins and ends.
var scenarios = map[string]scenario{
	"holders go off": {5, []client.Kind{
		"no_kit", "holder_off", "below_degree", "too_few_holders", "repair_blocked", "nothing_to_spare", "data_lost", "ring_unreachable", "not_counted",
	}, holdersGoOff},
	"snapshots and schedules": {3, []client.Kind{"snapshot_empty", "snapshot_skipped", "schedule_failed", "schedule_overdue"}, schedulesGoWrong},
	"retention":               {0, []client.Kind{"disk_unmounted", "wrong_clock", "rules_not_applied", "schedule_paused"}, historyIsAtRisk},
	"disks":                   {3, []client.Kind{"rot", "rot_on_holder", "over_capacity", "disk_full", "disk_filling"}, disksGoWrong},
	"revocation":              {3, []client.Kind{"space_not_freed", "revocation_waiting", "being_revoked", "revoked"}, memberIsRevoked},
	"recovery":                {4, []client.Kind{"catalogue_unheard", "catalogue_unconfirmed", "catalogue_fork", "superseded"}, memberIsRecoveredInPart},
	"lost catalogue":          {2, []client.Kind{"catalogue_gap", "catalogue_unread"}, catalogueIsLost},
}

func holdersGoOff(t *testing.T, o observer) {
	path := o.Write("f", rig.Random(1, 100_000))
	o.Backup("peer1", path, "3").Done()
	o.sees("peer1", "no_kit", "testapp peer1 KIT")
	o.Verify("peer1").Done("no recovery kit")
	o.Kit("peer1")
	o.safe("peer1")
	o.seesEnd("peer1", "no_kit")

	stopped := time.Now()
	o.Stop("peer4", "peer5")
	time.Sleep(20 * time.Second)
	off := o.sees("peer1", "holder_off", "peer4 is off", "the backups of peer1 ("+path+") lack copies", "testapp peer4 START")
	if off.Since.After(stopped.Add(10 * time.Second)) {
		t.Errorf("peer4 stopped at %v, but is off since %v", stopped, off.Since)
	}
	o.sees("peer1", "too_few_holders", path, "start peer4 and peer5, or add a peer")
	short := o.sees("peer1", "below_degree", path, "start peer4 and peer5, or add a peer")
	verified := o.Verify("peer1").Partial("too few peers can take", "peer5 is off").Problems
	if state := o.State("peer1"); !slices.EqualFunc(verified, state.Problems, func(a, b client.Finding) bool { return a.ID == b.ID && a.Since.Equal(b.Since) }) {
		t.Errorf("VERIFY has %v, and STATE %v", verified, state.Problems)
	} else if !strings.HasSuffix(state.Verdict.Reason, "peer4 and peer5 are off: start them, or add a peer.") {
		t.Errorf("the verdict is %v", state.Verdict)
	}

	// With the owner off, the responsible peer tells whose data cannot be repaired.
	chunk := o.State("peer1").Files[0].Chunks[0].ID
	o.Stop("peer1")
	o.AwaitWhole()
	responsible := o.Lookup("peer2", chunk).Done().Peer.Name
	o.sees(responsible, "repair_blocked", "the backups of peer1", "or add a peer")
	o.Start("peer1")
	if again := o.sees("peer1", "below_degree"); !again.Since.Equal(short.Since) {
		t.Errorf("the problem began at %v, but after a restart at %v", short.Since, again.Since)
	}

	o.Kill("peer3")
	o.sees("peer1", "nothing_to_spare", path)
	o.Kill("peer2")
	o.sees("peer1", "not_counted", path)
	o.sees("peer1", "ring_unreachable")
	o.sees("peer1", "data_lost", path, "start peer2, peer3, peer4 and peer5")
	o.Up(5)
	o.seesEnd("peer1", "holder_off", "below_degree", "too_few_holders", "nothing_to_spare", "data_lost", "ring_unreachable", "not_counted")
	o.seesEnd(responsible, "repair_blocked")
	o.safe("peer1")
}

func schedulesGoWrong(t *testing.T, o observer) {
	o.Kit("peer1")
	path := o.Write("f", nil)
	o.Backup("peer1", path, "2").Done()
	o.sees("peer1", "snapshot_empty", path)
	o.Verify("peer1").Done("has no data")
	o.Backup("peer1", o.Write("f", []byte("x")), "2").Done()
	o.seesEnd("peer1", "snapshot_empty")

	// Root can read any file, but no snapshot can store one whose path is too long.
	o.Write("tree/kept", []byte("x"))
	long := strings.Repeat("d", 250) + "/"
	tree, err := os.OpenRoot(string(o.Path("tree")))
	if err == nil {
		err = errors.Join(tree.MkdirAll(strings.Repeat(long, snapshot.MaxPath/len(long)+1), 0o700), tree.Close())
	}
	if err != nil {
		t.Fatal(err)
	}
	skip := string(o.Path("tree/" + long))
	o.Backup("peer1", "tree", "2").Partial("skipped")
	o.sees("peer1", "snapshot_skipped", "tree has 1 file, and 1 file was skipped")
	if err := os.RemoveAll(skip); err != nil {
		t.Fatal(err)
	}
	o.Backup("peer1", "tree", "2").Done()
	o.seesEnd("peer1", "snapshot_skipped")

	o.AddSchedule("peer1", client.Schedule{Cron: "@every 5s", Backup: client.BackupRequest{Path: client.Path(path), Degree: client.Degree{Data: 1, Parity: 1}}}).Done()
	if err := os.Remove(path); err != nil {
		t.Fatal(err)
	}
	o.sees("peer1", "schedule_failed", path, "no such file")
	o.Write("f", []byte("y"))
	o.seesEnd("peer1", "schedule_failed")

	// Streams that never end take all places for backups, so the schedule's run makes no progress.
	ended := make(chan struct{})
	var streams sync.WaitGroup
	end := sync.OnceFunc(func() { close(ended); streams.Wait() })
	defer end()
	for range 4 {
		streams.Go(func() {
			memring.Ask(o.Ring, "peer1", func(ctx context.Context, s control.Services) (client.BackupResult, error) {
				return s.Backups.Backup(ctx, client.BackupRequest{Path: o.Path("stream")}, stalled(ended), memring.NoProgress)
			})
		})
	}
	time.Sleep(65 * time.Second)
	o.sees("peer1", "schedule_overdue", path, "no progress")
	end()
	o.seesEnd("peer1", "schedule_overdue")
}

func historyIsAtRisk(t *testing.T, o observer) {
	// With the ring's clock ahead of the disk's, a directory that is emptied looks as if a disk had been unmounted from it.
	photo := o.Write("tree/disk/photo", []byte("photo"))
	info, err := os.Stat(photo)
	if err != nil {
		t.Fatal(err)
	}
	time.Sleep(time.Until(info.ModTime().AddDate(0, 0, 1)))
	o.Up(3)
	o.Kit("peer1")
	o.Write("tree/notes", []byte("notes"))
	full := o.Backup("peer1", "tree", "2").Done().Snapshot
	if err := os.Remove(photo); err != nil {
		t.Fatal(err)
	}
	backup := client.BackupRequest{Path: o.Path("tree"), Degree: client.Degree{Data: 1, Parity: 1}}
	frequent := o.AddSchedule("peer1", client.Schedule{Cron: "@every 5s", Backup: backup, Keep: &client.Retention{Last: 2}}).Done()
	time.Sleep(22 * time.Second)
	o.sees("peer1", "disk_unmounted", "tree/disk was not mounted", "UNPIN "+string(full))
	if last := o.State("peer1").Schedules[0].Last; !last.Partial || !strings.Contains(last.Error, "not mounted") {
		t.Errorf("without the disk, the run is %+v", last)
	}
	o.PauseSchedule("peer1", frequent.ID).Done()
	o.sees("peer1", "schedule_paused", "SCHEDULE resume 1")
	if left := o.Snapshots("peer1").Done().Snapshots; len(left) != 3 {
		t.Errorf("after four runs these are left: %+v", left)
	}
	o.Restores("peer1", photo, []byte("photo"))
	o.Unpin("peer1", full).Done()
	o.ResumeSchedule("peer1", frequent.ID).Done()
	o.seesEnd("peer1", "disk_unmounted", "schedule_paused")
	o.RemoveSchedule("peer1", frequent.ID).Done()

	nightly := o.AddSchedule("peer1", client.Schedule{Cron: "@daily", Backup: backup, Keep: &client.Retention{Within: 6 * time.Minute, MaybeMonths: true}}).Done()
	o.sees("peer1", "rules_not_applied", "6mo")
	o.RemoveSchedule("peer1", nightly.ID).Done()
	o.seesEnd("peer1", "rules_not_applied")

	before := len(o.Snapshots("peer1").Done().Snapshots)
	o.Stop(o.Running()...)
	time.Sleep(5 * 365 * 24 * time.Hour)
	o.Up(3)
	o.Backup("peer1", "tree", "2").Done("the clock may be wrong")
	o.sees("peer1", "wrong_clock")
	if kept := o.DeleteWith("peer1", client.DeleteRequest{Selection: client.Selection{Path: backup.Path}, Keep: &client.Retention{Within: 24 * time.Hour}}).Done().Kept; len(kept) != before+1 {
		t.Errorf("of %d snapshots and a misdated one, %d are kept", before, len(kept))
	}
	o.Backup("peer1", "tree", "2").Done()
	o.seesEnd("peer1", "wrong_clock")
}

// stalled is a stream that gives nothing, and breaks when the channel is closed.
type stalled chan struct{}

func (s stalled) Read([]byte) (int, error) {
	<-s
	return 0, errors.New("the stream broke")
}

func disksGoWrong(_ *testing.T, o observer) {
	o.Kit("peer1")
	path := o.Write("f", rig.Random(3, 2<<20))
	o.Backup("peer1", path, "2").Done()
	o.Rot("peer2")
	o.VerifyData("peer1").Partial("damaged copy of " + path + " on peer2")
	o.sees("peer1", "rot_on_holder", "on peer2")
	o.Stop("peer2")
	o.Resume("peer2")
	o.sees("peer2", "rot", "1 copy that")
	o.AwaitHealth("peer1", client.Healthy)
	o.sees("peer1", "rot_on_holder")
	o.VerifyData("peer1").Done()
	o.seesEnd("peer1", "rot_on_holder")
	memring.Ask(o.Ring, "peer2", func(ctx context.Context, s control.Services) (client.ScrubResult, error) {
		return s.Daemon.Scrub(ctx, memring.NoProgress)
	}).Done()
	o.seesEnd("peer2", "rot")

	o.Reclaim("peer2", 0).Partial()
	o.sees("peer2", "over_capacity")
	o.Reclaim("peer2", client.Unlimited).Done()
	o.seesEnd("peer2", "over_capacity")

	reserve := func(bytes int64) {
		o.Stop("peer3")
		o.Start("peer3", func(c *node.Config) { c.Overrides.Reserve = new(client.Size(bytes)) })
	}
	reserve(1 << 60)
	o.sees("peer3", "disk_full")
	// Other programs share the disk, so the reserve is set again until it leaves only a little room.
	o.Await("the disk has little room", func() error {
		reserve(1)
		reserve(o.Parts("peer3").DB.Chunks().Room() - 100<<20)
		if len(ofKind(o.State("peer3").Problems, "disk_filling")) == 0 {
			return errors.New("it has more or none")
		}
		return nil
	})
	o.sees("peer3", "disk_filling")
	reserve(1)
	o.seesEnd("peer3", "disk_full", "disk_filling")
}

func memberIsRevoked(_ *testing.T, o observer) {
	o.Backup("peer1", o.Write("f", []byte("x")), "2").Done()
	o.Kill("peer3")
	o.Delete("peer1", "f").Partial()
	o.sees("peer1", "space_not_freed", "peer3")
	o.Revoke("peer1", "peer2").Partial()
	o.sees("peer1", "revocation_waiting", "the revocation of peer2 waits for peer3")
	o.sees("peer2", "being_revoked", "peer1 is revoking this member")
	o.Start("peer3")
	o.sees("peer2", "revoked")
	o.seesEnd("peer2", "being_revoked")
	o.seesEnd("peer1", "revocation_waiting", "space_not_freed")
}

func memberIsRecoveredInPart(_ *testing.T, o observer) {
	o.Backup("peer1", o.Write("f", []byte("known")), "3").Done()
	kit := o.Kit("peer1")
	o.Kill("peer4")
	o.Backup("peer1", o.Write("f", []byte("hidden")), "2").Done()
	o.Kill("peer1", "peer2", "peer3")
	o.Start("peer4")
	o.Start("recovered", memring.Recover(kit))
	o.sees("recovered", "catalogue_unheard", "peer2 and peer3")
	o.Backup("recovered", o.Write("f", []byte("latest")), "1").Partial()
	o.sees("recovered", "catalogue_unconfirmed")
	o.Resume("peer2", "peer3")
	o.Verify("recovered")
	o.sees("recovered", "catalogue_fork", "DIFF")
	o.Backup("recovered", "f", "2").Done()
	o.seesEnd("recovered", "catalogue_unheard", "catalogue_unconfirmed", "catalogue_fork")
	o.Start("peer1")
	o.sees("peer1", "superseded")
}

func catalogueIsLost(t *testing.T, o observer) {
	loseAnEntry(t, o.Ring)
	o.sees("peer1", "catalogue_gap", "--accept-gap")
	o.DeleteWith("peer1", client.DeleteRequest{AcceptGap: true}).Done()
	o.seesEnd("peer1", "catalogue_gap")

	o.Kill("peer1", "peer2")
	lose(t, o.Ring, "peer1", "state.db")
	o.Start("peer1")
	o.sees("peer1", "catalogue_unread")
	o.Start("peer2")
	o.seesEnd("peer1", "catalogue_unread")
}
