package schedule

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/events"
	"github.com/ringvault/ringvault/peer/internal/owner/retention"
	"github.com/ringvault/ringvault/peer/internal/timing"
)

const (
	// clockInterval is how often the clock is read, since a timer stands still while the machine sleeps.
	clockInterval = 30 * time.Second
	// ringTimeout is how long a run waits for the ring, which a machine that has just woken must first find.
	ringTimeout = time.Minute
	// retry is the pause before a failed run is repeated, unless the next is due sooner.
	retry       = time.Hour
	commandTime = 5 * time.Minute
)

// Backups is what a scheduled run does with the member's own backups.
type Backups interface {
	BackupFor(ctx context.Context, s client.Schedule, progress func(client.Progress)) (client.BackupResult, error)
	// Thin applies the rules of all the path's schedules.
	Thin(ctx context.Context, path client.Path) (client.DeleteResult, error)
	Snapshots(ctx context.Context, path client.Path) (client.SnapshotsResult, error)
}

// Runner runs the schedules of a table, one at a time.
type Runner struct {
	Table   *Table
	Backups Backups
	// Reachable fails while the ring cannot be reached.
	Reachable func(context.Context) error
	Journal   *events.Journal
	Log       *slog.Logger
}

// Run runs schedules as they fall due, until ctx ends. An interrupted run is still due at the next start.
func (r Runner) Run(ctx context.Context) {
	for ctx.Err() == nil {
		changed, pause := r.Table.changed.Next(), clockInterval
		for _, s := range r.Table.All() {
			if s.Paused {
				continue
			}
			now := time.Now()
			// A clock that was set back must not put the next run off.
			if upcoming, err := next(s.Cron, now); err == nil && upcoming.Before(s.Next) {
				s.Next = upcoming
				r.record(s.ID, s.Last, upcoming)
			}
			if wait := s.Next.Sub(now.Round(0)); wait > 0 {
				pause = min(pause, wait)
			} else if r.active(s.ID) {
				r.runOnce(ctx, s)
			}
		}
		timing.Pause(ctx, pause, changed)
	}
}

func (r Runner) runOnce(ctx context.Context, s client.Schedule) {
	for start := time.Now(); r.Reachable(ctx) != nil && time.Since(start) < ringTimeout; {
		if !timing.Pause(ctx, time.Second) {
			return
		}
	}
	run := r.backUp(ctx, s)
	if ctx.Err() != nil {
		return
	}
	now := time.Now()
	upcoming, err := next(s.Cron, now)
	if err != nil || run.Snapshot == "" && upcoming.After(now.Add(retry)) {
		upcoming = now.Add(retry)
	}
	r.record(s.ID, &run, upcoming)
	if run.Error == "" {
		return
	}
	r.Journal.Record(events.ScheduleFailed{Schedule: s.ID, Cause: run.Error})
	if s.OnFailure != "" {
		if err := runFailureCommand(ctx, s, run); err != nil {
			r.Log.Warn("the command for a failed backup failed too", "schedule", s.ID, "cause", err)
		}
	}
}

func (r Runner) backUp(ctx context.Context, s client.Schedule) client.ScheduleRun {
	run := client.ScheduleRun{Time: time.Now()}
	job := r.Journal.Begin(events.Backup, s.Backup.Path, nil)
	result, err := r.Backups.BackupFor(ctx, s, job.Report)
	if job.End(ctx, result.Outcome, err); err != nil {
		run.Error = describe(err)
		return run
	}
	missing := result.Missing
	// Nobody watches a scheduled run, so what a BACKUP by hand only notes is a failure here.
	if len(result.Unmounted) > 0 {
		missing = append(missing, fmt.Sprintf("the disk that had %s is not mounted; STATE says how to accept that", retention.Names(result.Unmounted)))
	} else if err := r.checkNotEmptied(ctx, result); err != nil {
		missing = append(missing, err.Error())
	}
	if applied(s) != nil && r.active(s.ID) {
		job := r.Journal.Begin(events.Delete, s.Backup.Path, nil)
		thinned, err := r.Backups.Thin(ctx, s.Backup.Path)
		job.End(ctx, thinned.Outcome, err)
		if missing = append(missing, thinned.Missing...); err != nil {
			run.KeepError = describe(err)
			missing = append(missing, run.KeepError)
		}
	}
	run.Snapshot, run.Partial, run.Error = result.Snapshot, len(missing) > 0, strings.Join(missing, "; ")
	return run
}

// describe gives an error with its hint, which says what to do.
func describe(err error) string {
	if hint := client.AsError(err).Hint; hint != "" {
		return err.Error() + "; " + hint
	}
	return err.Error()
}

// active reports whether the schedule is neither removed nor paused by now.
func (r Runner) active(id int) bool {
	return slices.ContainsFunc(r.Table.All(), func(s client.Schedule) bool { return s.ID == id && !s.Paused })
}

// checkNotEmptied fails if a path that had data has none now.
func (r Runner) checkNotEmptied(ctx context.Context, result client.BackupResult) error {
	if result.Bytes > 0 {
		return nil
	}
	all, err := r.Backups.Snapshots(ctx, result.Path)
	if slices.ContainsFunc(all.Snapshots, func(s client.Snapshot) bool { return s.Path == result.Path && s.Bytes > 0 }) {
		return errors.New("the path has no data, though earlier snapshots do: is a disk not mounted, or has a link taken its place?")
	}
	return err
}

func (r Runner) record(id int, last *client.ScheduleRun, upcoming time.Time) {
	set := func(f *file) error {
		for i := range f.Schedules {
			if s := &f.Schedules[i]; s.ID == id && s.Paused {
				s.Last = last
			} else if s.ID == id {
				s.Last, s.Next = last, upcoming
			}
		}
		return nil
	}
	if err := r.Table.update(set); err != nil {
		r.Log.Warn("cannot write the schedules", "cause", err)
		// The change is made in memory anyway, since the run would otherwise be due again at once.
		r.Table.mu.Lock()
		defer r.Table.mu.Unlock()
		_ = set(&r.Table.file) // it cannot fail
	}
}

// runFailureCommand runs s.OnFailure. The details go in the environment, where the shell does not interpret them.
func runFailureCommand(ctx context.Context, s client.Schedule, run client.ScheduleRun) error {
	ctx, cancel := context.WithTimeout(ctx, commandTime)
	defer cancel()
	cmd := exec.CommandContext(ctx, "sh", "-c", s.OnFailure)
	if runtime.GOOS == "windows" {
		cmd = exec.CommandContext(ctx, "cmd", "/C", s.OnFailure)
	}
	cmd.Env = append(os.Environ(),
		fmt.Sprint("RINGVAULT_SCHEDULE=", s.ID),
		"RINGVAULT_PATH="+string(s.Backup.Path),
		"RINGVAULT_SNAPSHOT="+string(run.Snapshot),
		"RINGVAULT_ERROR="+strings.ReplaceAll(run.Error, "\x00", ""))
	return cmd.Run()
}
