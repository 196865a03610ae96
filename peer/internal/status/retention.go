package status

import (
	"fmt"
	"time"

	"github.com/ringvault/ringvault/client"
)

// The rules of this file are about what keeps snapshots from being made or thinned out as the user meant.

// Unmounted is what lay on a disk that is no longer mounted, with the snapshot that has its last copy.
type Unmounted struct {
	Paths []client.Path
	Last  client.Snapshot
}

func (u Unmounted) text() string {
	return fmt.Sprintf("the disk that had %s was not mounted, so retention rules spare snapshot %s, which has its last copy", listPaths(u.Paths), u.Last.ID)
}

func (u Unmounted) advice() string {
	return fmt.Sprintf("mount the disk and back up again, or if it is gone for good, accept that with UNPIN %s", u.Last.ID)
}

// Notice gives the problem as one sentence.
func (u Unmounted) Notice() string { return u.text() + "; " + u.advice() }

func diskUnmounted(f Facts) (found []client.Finding) {
	for _, p := range f.Paths {
		for _, u := range p.Unmounted {
			// The next command must not be the UNPIN, since users paste it, and the disk is more often just unplugged.
			found = append(found, client.Finding{
				ID: string(u.Last.ID), Paths: []client.Path{p.Path}, Files: u.Paths, Since: p.Newest.Time,
				Text: "in the newest backup of " + string(p.Path) + ", " + u.text(), Advice: u.advice(), Command: f.backUpAgain(p),
			})
		}
	}
	return found
}

// Misdated says why a snapshot's time suggests a wrong clock.
func Misdated(s client.Snapshot, now time.Time) string {
	why := "long after the one before it"
	if s.Time.After(now) {
		why = "which is in the future"
	}
	return fmt.Sprintf("snapshot %s of %s is dated %s, %s, so the clock may be wrong or have been; retention rules do not let it push others out",
		s.ID, s.Path, s.Time.Format(time.DateOnly), why)
}

func wrongClock(f Facts) []client.Finding {
	return f.eachPath(func(p Path) client.Finding {
		if p.Misdated == nil {
			return client.Finding{}
		}
		advice := "check this machine's clock; if it is right, the next backup ends this warning"
		if p.Misdated.Time.After(f.Now) {
			advice = fmt.Sprintf("check this machine's clock; if it is right, back up again, and then DELETE --snapshot %s", p.Misdated.ID)
		}
		return client.Finding{Text: Misdated(*p.Misdated, f.Now), Advice: advice, Command: f.command("SNAPSHOTS", string(p.Path))}
	})
}

func schedulePaused(f Facts) []client.Finding {
	return f.eachSchedule(func(s client.Schedule) client.Finding {
		if !s.Paused {
			return client.Finding{}
		}
		return client.Finding{
			Text:   fmt.Sprintf("schedule %d is paused, so it does not back up %s", s.ID, s.Backup.Path),
			Advice: "resume it once its files are in place, or remove it", Command: f.command("SCHEDULE", "resume", fmt.Sprint(s.ID)),
		}
	})
}

func rulesNotApplied(f Facts) []client.Finding {
	return f.eachSchedule(func(s client.Schedule) client.Finding {
		subject := fmt.Sprintf("schedule %d does not thin out %s: ", s.ID, s.Backup.Path)
		switch {
		case s.Warning != "":
			return client.Finding{Text: subject + s.Warning, Advice: fmt.Sprintf("once the new schedule is there, run SCHEDULE remove %d", s.ID), Command: f.command("SCHEDULE", "list")}
		case s.Last != nil && s.Last.KeepError != "":
			return client.Finding{
				Since: s.Last.Time, Text: subject + shorten(s.Last.KeepError),
				Advice: "the schedule tries again after its next run", Command: f.command("SCHEDULE", "list"),
			}
		}
		return client.Finding{}
	})
}
