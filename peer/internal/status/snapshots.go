package status

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/plural"
	"github.com/ringvault/ringvault/internal/settings"
	"github.com/ringvault/ringvault/peer/internal/events"
)

// The rules of this file are about snapshots, the schedules that make them, and the catalogue that lists them.

const (
	// A schedule may be late by its period, within these bounds.
	minLateness = time.Minute
	maxLateness = time.Hour
	// longestRun is how long a run that began on time, and makes progress, may take before it is overdue all the same.
	longestRun = 24 * time.Hour
)

// eachPath gives a finding for each path for which describe gives a text.
func (f Facts) eachPath(describe func(Path) client.Finding) (found []client.Finding) {
	for _, path := range f.Paths {
		if p := describe(path); p.Text != "" {
			p.ID, p.Paths = path.ID.Short(), []client.Path{path.Path}
			found = append(found, p)
		}
	}
	return found
}

// eachSchedule gives a finding for each schedule for which describe gives a text.
func (f Facts) eachSchedule(describe func(client.Schedule) client.Finding) (found []client.Finding) {
	for _, s := range f.Schedules {
		if p := describe(s); p.Text != "" {
			p.ID, p.Paths = fmt.Sprint(s.ID), []client.Path{s.Backup.Path}
			found = append(found, p)
		}
	}
	return found
}

// backUpAgain gives the command that leads to the path's next snapshot. A BACKUP by hand would lack a schedule's flags.
func (f Facts) backUpAgain(p Path) string {
	if slices.ContainsFunc(f.Schedules, func(s client.Schedule) bool { return s.Backup.Path == p.Path }) {
		return f.command("SCHEDULE", "list")
	}
	return f.command("BACKUP", string(p.Path), p.Degree.String())
}

func snapshotEmpty(f Facts) []client.Finding {
	return f.eachPath(func(p Path) client.Finding {
		// A first snapshot of only empty files counts too, since that is what a dump that has never worked looks like.
		if p.Newest.Bytes > 0 {
			return client.Finding{}
		}
		return client.Finding{
			Since: p.Newest.Time, Text: fmt.Sprintf("the newest snapshot of %s has no data", p.Path),
			Advice:  "check that its disk is mounted and that not everything is excluded, and back it up again; DELETE the snapshot if there is nothing to keep",
			Command: f.command("SNAPSHOTS", string(p.Path)),
		}
	})
}

func snapshotSkipped(f Facts) []client.Finding {
	return f.eachPath(func(p Path) client.Finding {
		if p.Newest.Skipped == 0 {
			return client.Finding{}
		}
		text := fmt.Sprintf("the newest snapshot of %s has %s, and %s skipped or kept changing",
			p.Path, plural.Of(p.Newest.Files, "file", "files"), plural.Of(p.Newest.Skipped, "file was", "files were"))
		if len(p.Unseen) > 0 {
			text += ", such as " + string(p.Unseen[0])
		}
		return client.Finding{
			Files: p.Unseen, Since: p.Newest.Time, Text: text,
			Advice: "make such files readable or exclude them, and back up again with your usual flags; BACKUP names each with its cause", Command: f.backUpAgain(p),
		}
	})
}

func scheduleFailed(f Facts) []client.Finding {
	return f.eachSchedule(func(s client.Schedule) client.Finding {
		// A run at such a degree reuses chunks that are healthy at their own, so no other rule sees that it falls short.
		tooWide := s.Backup.Degree.Total() > len(f.others("up"))+len(f.others("down"))+len(f.others("unknown"))
		switch {
		case s.Paused || s.Last == nil:
			return client.Finding{}
		case s.Last.Partial && tooWide:
			return client.Finding{
				Since: s.Last.Time, Text: fmt.Sprintf("the last run of schedule %d did not reach degree %s for %s, since the ring has too few holders", s.ID, s.Backup.Degree, s.Backup.Path),
				Advice: "add a peer, or replace the schedule by one with a lower degree", Command: f.command("SCHEDULE", "list"),
			}
		case s.Last.Snapshot != "":
			return client.Finding{}
		}
		return client.Finding{
			Since: s.Last.Time, Text: fmt.Sprintf("the last run of schedule %d failed, and made no snapshot of %s: %s", s.ID, s.Backup.Path, shorten(s.Last.Error)),
			Advice: "put the cause right, and the schedule tries again within an hour", Command: f.command("SCHEDULE", "list"),
		}
	})
}

// allowedLateness is the schedule's period, as far as that is known, within bounds.
func allowedLateness(s client.Schedule) time.Duration {
	period := maxLateness
	if _, text, every := strings.Cut(s.Cron, "@every "); every {
		if pause, err := settings.ParseDuration(text); err == nil {
			period = pause
		}
	} else if s.Last != nil {
		period = s.Next.Sub(s.Last.Time)
	}
	return min(max(period, minLateness), maxLateness)
}

// scheduleOverdue relies on Next staying in the past until the run has ended.
func scheduleOverdue(f Facts) []client.Finding {
	return f.eachSchedule(func(s client.Schedule) client.Finding {
		allowed, late := allowedLateness(s), f.Now.Sub(s.Next)
		if s.Next.IsZero() || late <= allowed {
			return client.Finding{}
		}
		why, advice := "its run has not begun", "check that the ring can be reached, and that no other run or hook hangs"
		own := slices.IndexFunc(f.Jobs, func(j events.Job) bool { return j.Kind == events.Backup && j.Subject == s.Backup.Path.String() })
		other := slices.IndexFunc(f.Jobs, func(j events.Job) bool { return j.Kind == events.Backup || j.Kind == events.Delete })
		switch {
		case own >= 0 && f.Now.Sub(f.Jobs[own].Moved) > allowed:
			why = "its run has made no progress for " + span(f.Now.Sub(f.Jobs[own].Moved))
			advice = "look for a disk or mount that does not answer, and then restart this peer"
		case own >= 0 && f.Jobs[own].Started.Sub(s.Next) <= allowed && late <= longestRun:
			return client.Finding{}
		case own >= 0:
			why, advice = "its run is under way", "leave this peer running until it has ended"
		case other >= 0:
			why = fmt.Sprintf("it waits behind the %s of %s", f.Jobs[other].Kind, f.Jobs[other].Subject)
			advice = "let that end, or restart this peer if it hangs"
		}
		return client.Finding{
			Since: s.Next, Text: fmt.Sprintf("the backup of %s by schedule %d is overdue by %s: %s", s.Backup.Path, s.ID, span(late), why),
			Advice: advice, Command: f.command("SCHEDULE", "list"),
		}
	})
}

func catalogueFork(f Facts) []client.Finding {
	return f.eachPath(func(p Path) client.Finding {
		if len(p.Tips) < 2 {
			return client.Finding{}
		}
		return client.Finding{
			Text:    fmt.Sprintf("the history of %s has a fork: %d snapshots were made without knowing of each other, so any may have the latest content", p.Path, len(p.Tips)),
			Advice:  "compare them, and make sure that only one machine runs this member; the next backup ends the fork",
			Command: f.command("DIFF", string(p.Tips[0]), string(p.Tips[1])),
		}
	})
}

func catalogueUnread(f Facts) []client.Finding {
	return when(f.Catalogue.Stale, client.Finding{
		Members: names(f.others("down")), Text: "the catalogue has yet to be read back from the ring",
		Advice: "start any peer that is off", Command: f.command("SNAPSHOTS"),
	})
}

func catalogueGap(f Facts) []client.Finding {
	p := client.Finding{
		Members: names(f.others("down")),
		Text:    plural.Of(f.Catalogue.Gaps, "entry of the catalogue is", "entries of the catalogue are") + " on no peer that answers, so snapshots may be missing",
		Advice:  "every holder is up, so give up what is missing with DELETE --accept-gap", Command: f.command("DELETE", "--accept-gap", "--dry-run"),
	}
	if len(p.Members)+len(f.others("unknown")) > 0 {
		p.Advice, p.Command = "start the peers that are off, or else run DELETE --accept-gap", f.command("MEMBERS")
	}
	return when(f.Catalogue.Gaps > 0, p)
}

func catalogueUnheard(f Facts) []client.Finding {
	unheard := f.Catalogue.Unheard
	return when(len(unheard) > 0, client.Finding{
		Members: unheard, Text: listNames(unheard) + " did not answer, and may know of later snapshots",
		Advice: "start " + plural.Word(len(unheard), "it", "them") + ", and list the snapshots again", Command: f.command("SNAPSHOTS"),
	})
}

func catalogueUnconfirmed(f Facts) []client.Finding {
	return when(f.Catalogue.Unconfirmed, client.Finding{
		Members: names(f.others("down")), Text: "too few peers have answered since a backup to rule out a deletion of its data",
		Advice: "start the peers that are off, and run VERIFY", Command: f.command("VERIFY"),
	})
}

func spaceNotFreed(f Facts) []client.Finding {
	return when(f.Unfreed != "", client.Finding{
		Members: names(f.others("down")), Text: "the space of deleted snapshots cannot be freed: " + shorten(f.Unfreed),
		Advice: "this peer tries again by itself when that has changed", Command: f.command("MEMBERS"),
	})
}
