package peer_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/test/procring"
)

// missRuns has the peer be off at the next time of each of its schedules, and waits for the runs after its return.
func missRuns(r *procring.Ring, t *testing.T, name string) []client.Schedule {
	t.Helper()
	r.Kill(name)
	path := filepath.Join(r.Dir(name), "schedules.json")
	text, err := os.ReadFile(path)
	if err == nil {
		err = os.WriteFile(path, regexp.MustCompile(`"next": "[^"]*"`).ReplaceAll(text, []byte(`"next": "2001-01-01T00:00:00Z"`)), 0o600)
	}
	if err != nil {
		t.Fatal(err)
	}
	r.Start(name)
	var schedules []client.Schedule
	r.Await("the missed runs are made up for", func() error {
		schedules = r.State(name).Schedules
		for _, s := range schedules {
			if s.Next.Before(time.Now()) {
				return fmt.Errorf("schedule %d is still due", s.ID)
			}
		}
		return nil
	})
	return schedules
}

func TestScheduleMakesUpForAMissedRunAndThinsOut(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 3)
	r.Write("work/left out.o", []byte("object"))
	r.Must("peer1", "SCHEDULE", "add", "@every 1000h", "work", "2", "--exclude", "*.o", "--keep-last", "2")
	r.Says(0, "not yet run", "peer1", "STATE")

	var made []client.SnapshotID
	for run := range 3 {
		r.Write("work/text", fmt.Append(nil, "version ", run))
		last := missRuns(r, t, "peer1")[0].Last
		if last == nil || last.Error != "" {
			t.Fatalf("run %d: %+v", run, last)
		}
		made = append(made, last.Snapshot)
	}
	kept := procring.JSON[client.SnapshotsResult](r, 0, "peer1", "SNAPSHOTS").Snapshots
	if len(kept) != 2 || kept[0].ID != made[1] || kept[1].ID != made[2] || kept[1].Degree.String() != "2" {
		t.Errorf("of %v, these are kept: %+v", made, kept)
	}
	r.Restores("peer1", "work/text", []byte("version 2"))
	r.Exit(1, "peer1", "RESTORE", "work/left out.o", "-")
	r.Says(0, "ok, snapshot "+string(made[2]), "peer1", "STATE")

	// The disk is not mounted.
	if err := os.Remove(filepath.Join(r.Work, "work/text")); err != nil {
		t.Fatal(err)
	}
	if last := missRuns(r, t, "peer1")[0].Last; !last.Partial || !strings.Contains(last.Error, "has no data") {
		t.Errorf("the run on an empty folder was %+v", last)
	}

	r.Must("peer1", "SCHEDULE", "remove", "1")
	r.Says(0, "No schedules", "peer1", "SCHEDULE", "list")
	r.Restores("peer1", "work/text", []byte("version 1"), "--snapshot", string(made[1]))
	r.Says(0, "has no data", "peer1", "BACKUP", "work", "2", "--exclude", "*.o")
	r.Must("peer1", "DELETE", "work", "--keep-last", "1")
	r.Says(0, "earlier ones do", "peer1", "RESTORE", "work")
	r.Restores("peer1", "work/text", []byte("version 2"), "--snapshot", string(made[2]))
}

func TestScheduleThatFailsRunsTheCommandAndShowsInState(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 2)
	file, alert := r.Write("file", []byte("content")), filepath.Join(r.Work, "alert")
	r.Must("peer1", "SCHEDULE", "add", "@every 1s", file, "1", "--on-failure", fmt.Sprintf(`echo "$RINGVAULT_SCHEDULE $RINGVAULT_ERROR." >> '%s'`, alert))
	r.Await("the schedule has run by itself", func() error {
		if last := r.State("peer1").Schedules[0].Last; last == nil || last.Snapshot == "" {
			return fmt.Errorf("its last run is %+v", last)
		}
		return nil
	})
	if text, err := os.ReadFile(alert); err == nil {
		t.Fatalf("the command ran after a success: %s", text)
	}

	if err := os.Remove(file); err != nil {
		t.Fatal(err)
	}
	r.Await("the command has run", func() error {
		text, err := os.ReadFile(alert)
		if err == nil && (!strings.HasPrefix(string(text), "1 ") || !strings.Contains(string(text), file)) {
			err = errors.New("it wrote " + string(text))
		}
		return err
	})
	r.Await("STATE shows the failure", func() error {
		if state := r.Must("peer1", "STATE"); !strings.Contains(state, "FAILED") || !strings.Contains(state, "the last run of schedule 1 failed") {
			return errors.New(state)
		}
		return nil
	})
}
