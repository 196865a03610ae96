package schedule

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/events"
)

// machine runs a table on the clock of a synctest bubble, against a ring that only takes notes.
type machine struct {
	Backups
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
	thinned []client.Path
}

func newMachine(t *testing.T, s client.Schedule) *machine {
	m := &machine{t: t, dir: t.TempDir(), born: time.Now(), result: client.BackupResult{Snapshot: "abc", Bytes: 1}}
	s.Backup.Path = client.Path(m.dir)
	if _, err := open(t, m.dir).Add(s); err != nil {
		t.Fatal(err)
	}
	return m
}

func (m *machine) BackupFor(ctx context.Context, _ client.Schedule, _ func(client.Progress)) (client.BackupResult, error) {
	m.runs = append(m.runs, time.Since(m.born))
	select {
	case <-ctx.Done():
		return client.BackupResult{}, ctx.Err()
	case <-time.After(m.takes):
		return m.result, m.failure
	}
}

func (m *machine) Thin(_ context.Context, path client.Path) (client.DeleteResult, error) {
	m.thinned = append(m.thinned, path)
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
	runner := Runner{Journal: new(events.Journal), Table: open(m.t, m.dir), Backups: m, Reachable: m.reachable, Log: slog.New(slog.DiscardHandler)}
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
		Runner{Table: open(t, m.dir)}.record(1, nil, time.Now().AddDate(5, 0, 0))
		m.runFor(3 * time.Hour)
		m.ranAt(2 * time.Hour)
	})
}

func TestAWindowOfMinutesThatMayBeMonthsDeletesNothing(t *testing.T) {
	for name, c := range map[string]struct {
		cron    string
		keep    client.Retention
		thinned bool
	}{
		"6m each night":     {nightly, client.Retention{Within: 6 * time.Minute, MaybeMonths: true}, false},
		"with another rule": {nightly, client.Retention{Last: 2, Within: 6 * time.Minute, MaybeMonths: true}, false},
		"6min each night":   {nightly, client.Retention{Within: 6 * time.Minute}, true},
		"90m each hour":     {"@hourly", client.Retention{Within: 90 * time.Minute, MaybeMonths: true}, true},
	} {
		synctest.Test(t, func(t *testing.T) {
			m := newMachine(t, client.Schedule{Cron: c.cron, Keep: &c.keep})
			m.runFor(3 * time.Hour)
			table := open(t, m.dir)
			warning, rules := table.All()[0].Warning, table.Rules(client.Path(m.dir))
			if (len(m.thinned) > 0) != c.thinned || (warning == "") != c.thinned || (rules[0].Keep != nil) != c.thinned {
				t.Errorf("%s: it thinned out %d times, warns %q, and has the rules %+v", name, len(m.thinned), warning, rules)
			}
		})
	}
}

func TestAPausedScheduleRunsOnlyAfterItIsResumed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMachine(t, client.Schedule{Cron: nightly})
		if _, err := open(t, m.dir).Pause(1); err != nil {
			t.Fatal(err)
		}
		m.runFor(30 * time.Hour)
		if _, err := open(t, m.dir).Resume(1); err != nil {
			t.Fatal(err)
		}
		m.runFor(24 * time.Hour)
		m.ranAt(50 * time.Hour)
	})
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
