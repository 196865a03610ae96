package schedule

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/api/control"
	"github.com/ringvault/ringvault/peer/internal/events"
)

// machine runs a table on the clock of a synctest bubble, against a ring that only takes notes.
type machine struct {
	control.Backups
	t    *testing.T
	dir  string
	born time.Time

	// These are set before runFor.
	result  client.BackupResult
	failure error
	takes   time.Duration
	online  time.Duration

	// runs has the time of each backup, since born.
	runs    []time.Duration
	thinned []client.DeleteRequest
}

func newMachine(t *testing.T, s client.Schedule) *machine {
	m := &machine{t: t, dir: t.TempDir(), born: time.Now(), result: client.BackupResult{Snapshot: "abc", Bytes: 1}}
	s.Backup.Path = client.Path(m.dir)
	if _, err := open(t, m.dir).Add(t.Context(), s); err != nil {
		t.Fatal(err)
	}
	return m
}

func (m *machine) Backup(ctx context.Context, _ client.BackupRequest, _ io.Reader, _ control.Progress) (client.BackupResult, error) {
	m.runs = append(m.runs, time.Since(m.born))
	select {
	case <-ctx.Done():
		return client.BackupResult{}, ctx.Err()
	case <-time.After(m.takes):
		return m.result, m.failure
	}
}

func (m *machine) Delete(_ context.Context, req client.DeleteRequest) (client.DeleteResult, error) {
	m.thinned = append(m.thinned, req)
	return client.DeleteResult{}, nil
}

func (m *machine) reachable(context.Context) error {
	if time.Since(m.born) < m.online {
		return errors.New("no network")
	}
	return nil
}

// runFor switches the machine on for a while, and gives the last run that is then on its disk.
func (m *machine) runFor(d time.Duration) *client.ScheduleRun {
	ctx, cancel := context.WithTimeout(m.t.Context(), d)
	defer cancel()
	runner := Runner{Report: new(events.Journal).Record, Table: open(m.t, m.dir), Backups: m, Reachable: m.reachable, Log: slog.New(slog.DiscardHandler)}
	var running sync.WaitGroup
	running.Go(func() { runner.Run(ctx) })
	running.Wait()
	return open(m.t, m.dir).All()[0].Last
}

func (m *machine) ranAt(want ...time.Duration) {
	m.t.Helper()
	if !slices.Equal(m.runs, want) {
		m.t.Errorf("the backups were at %v, want %v", m.runs, want)
	}
}

// The bubble's clock starts at midnight UTC.
const nightly = "CRON_TZ=UTC 0 2 * * *"

func TestMissedRunsAreMadeUpForOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMachine(t, client.Schedule{Cron: nightly})
		m.runFor(30 * time.Hour)
		time.Sleep(70 * time.Hour)
		m.runFor(24 * time.Hour)
		m.ranAt(2*time.Hour, 26*time.Hour, 100*time.Hour, 122*time.Hour)
	})
}

func TestARunThatIsBrokenOffStaysDue(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMachine(t, client.Schedule{Cron: nightly})
		m.takes = 2 * time.Hour
		if last := m.runFor(3 * time.Hour); last != nil {
			t.Errorf("it counts as %+v", last)
		}
		m.runFor(3 * time.Hour)
		m.ranAt(2*time.Hour, 3*time.Hour)
	})
}

func TestARunWaitsAWhileForTheNetwork(t *testing.T) {
	for online, want := range map[time.Duration]time.Duration{20 * time.Second: 20 * time.Second, time.Hour: ringTimeout} {
		synctest.Test(t, func(t *testing.T) {
			m := newMachine(t, client.Schedule{Cron: nightly})
			m.online = 2*time.Hour + online
			m.runFor(4 * time.Hour)
			m.ranAt(2*time.Hour + want)
		})
	}
}

func TestAFailedRunIsRepeatedHourly(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMachine(t, client.Schedule{Cron: nightly, Keep: &client.Retention{Last: 1}})
		m.failure = errors.New("no peer has room")
		if last := m.runFor(210 * time.Minute); last.Error != "no peer has room" || last.Snapshot != "" || len(m.thinned) > 0 {
			t.Errorf("the run was %+v, and thinned out %d times", last, len(m.thinned))
		}
		m.failure = nil
		if last := m.runFor(10 * time.Hour); last.Error != "" {
			t.Errorf("the run was %+v", last)
		}
		m.ranAt(2*time.Hour, 3*time.Hour, 4*time.Hour)
	})
}

func TestAClockThatWasAheadPutsNoRunOff(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMachine(t, client.Schedule{Cron: nightly})
		Runner{Report: new(events.Journal).Record, Table: open(t, m.dir)}.record(1, nil, time.Now().AddDate(5, 0, 0))
		m.runFor(3 * time.Hour)
		m.ranAt(2 * time.Hour)
	})
}

func TestOnlyASnapshotAtItsDegreeThinsOutOlderOnes(t *testing.T) {
	skipped := []client.Problem{{Path: "/a"}, {Path: "/b"}}
	for name, c := range map[string]struct {
		missing []string
		skipped []client.Problem
		thinned int
	}{
		"whole":            {nil, nil, 1},
		"files skipped":    {[]string{"2 files"}, skipped, 1},
		"below its degree": {[]string{"degree"}, nil, 0},
		"both":             {[]string{"2 files", "degree"}, skipped, 0},
	} {
		synctest.Test(t, func(t *testing.T) {
			m := newMachine(t, client.Schedule{Cron: nightly, Keep: &client.Retention{Daily: 7}})
			m.result.Missing, m.result.Skipped = c.missing, c.skipped
			if last := m.runFor(3 * time.Hour); len(m.thinned) != c.thinned || last.Partial != (c.missing != nil) {
				t.Errorf("%s: the run was %+v, and thinned out %d times", name, last, len(m.thinned))
			}
			for _, req := range m.thinned {
				if req.Path != client.Path(m.dir) || req.Keep == nil || req.Keep.Daily != 7 {
					t.Errorf("%s: it asked for %+v", name, req)
				}
			}
		})
	}
}

func TestTheCommandGetsParticularsThatNoShellInterprets(t *testing.T) {
	out := filepath.Join(t.TempDir(), "out")
	t.Setenv("OUT", out)
	s := client.Schedule{ID: 7, OnFailure: `printf %s "$RINGVAULT_SCHEDULE|$RINGVAULT_PATH|$RINGVAULT_SNAPSHOT|$RINGVAULT_ERROR" > "$OUT"`}
	s.Backup.Path = "/a b/$(echo c)"
	if err := runFailureCommand(t.Context(), s, client.ScheduleRun{Snapshot: "abc", Error: "it's\x00 `gone`"}); err != nil {
		t.Fatal(err)
	}
	if got, err := os.ReadFile(out); string(got) != "7|/a b/$(echo c)|abc|it's `gone`" {
		t.Errorf("the command got %q (%v)", got, err)
	}
}
