package status

import (
	"slices"
	"strings"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/plural"
)

// Levels lists every level of a verdict, the worst first.
func Levels() []client.Level {
	return []client.Level{client.LevelAtRisk, client.LevelDegraded, client.LevelUnknown, client.LevelAttention, client.LevelEmpty, client.LevelSafe}
}

func rank(level client.Level) int { return slices.Index(Levels(), level) }

// Assessment is all that STATE, VERIFY, the page and the metrics say about a set of facts.
type Assessment struct {
	Problems []client.Finding
	Verdict  client.Verdict
	// Files has the paths with their health, and Health the worst of those.
	Files  []client.File
	Health client.Health
	// Counts is Facts.Chunks, in which none is healthy unless the facts are fresh.
	Counts Chunks
	// Stale says that some figures are only the last known ones.
	Stale bool
	// Spare is how many more holders the weakest path can lose. It says nothing while Health is unknown.
	Spare int
	// Last is the time of the newest snapshot, or zero.
	Last time.Time
}

// Assess judges the facts. It does no I/O, and reads no clock.
func Assess(f Facts) Assessment {
	a := Assessment{Problems: problems(f), Health: client.Healthy, Counts: f.Chunks}
	a.Stale = f.uncounted() || f.Catalogue.Stale || f.Catalogue.Unconfirmed
	if f.Revoked {
		a.Counts = Chunks{Lost: f.Chunks.Total()}
	} else if !f.Fresh {
		a.Counts.Healthy, a.Counts.Unknown = 0, f.Chunks.Unknown+f.Chunks.Healthy
	}
	if f.Catalogue.Stale {
		a.Health = client.Unknown
	}
	worstFirst := []client.Health{client.Lost, client.Degraded, client.Unknown, client.Healthy}
	for i, p := range f.Paths {
		if p.Health = f.health(p); p.Health == client.Lost {
			p.Spare = min(p.Spare, -1)
		}
		if slices.Index(worstFirst, p.Health) < slices.Index(worstFirst, a.Health) {
			a.Health = p.Health
		}
		if i == 0 || p.Spare < a.Spare {
			a.Spare = p.Spare
		}
		if p.Time.After(a.Last) {
			a.Last = p.Time
		}
		a.Files = append(a.Files, p.File)
	}
	a.Verdict = a.verdict(f)
	return a
}

// Warnings has a sentence for each problem.
func (a Assessment) Warnings() []string {
	warnings := make([]string, len(a.Problems))
	for i, p := range a.Problems {
		warnings[i] = p.String()
	}
	return warnings
}

func (a Assessment) verdict(f Facts) client.Verdict {
	switch {
	case len(a.Problems) > 0:
	case len(f.Paths) == 0:
		return client.Verdict{Level: client.LevelEmpty, Headline: "Nothing is backed up yet", Reason: "This peer has no backups of its own in the ring."}
	default:
		return client.Verdict{Level: client.LevelSafe, Headline: "Your data is safe", Reason: "Every chunk of every backup is on other peers, at its full degree."}
	}
	v := client.Verdict{Level: ruleOf(a.Problems[0].Kind).level}
	if v.Level == client.LevelDegraded && len(f.Paths) == 0 {
		v.Level = client.LevelAtRisk // a schedule should have made a backup, and there is none
	}
	switch {
	case v.Level == client.LevelAtRisk:
		v.Headline = "Your data is at risk"
	case v.Level == client.LevelDegraded && a.Health == client.Degraded:
		v.Headline = "Your backups are degraded"
	case v.Level == client.LevelDegraded:
		v.Headline = "Your backups are incomplete"
	case a.Problems[0].Kind == notCounted:
		v.Headline = "Not counted yet"
	case v.Level == client.LevelUnknown:
		v.Headline = "Not known right now"
	default:
		v.Headline = plural.Of(len(a.Problems), "problem needs", "problems need") + " your attention"
	}
	v.Reason = a.condition(f)
	if off := names(f.others("down")); len(off) > 0 && !f.Revoked {
		advice := startOrAdd(off)
		if a.Health == client.Lost || len(f.others("up")) == 0 {
			advice, _, _ = strings.Cut(advice, ",") // a new peer would find nothing to copy
		}
		v.Reason += " " + escape(areOff(off)) + ": " + advice + "."
	}
	return v
}

// condition says what is known of the stored data.
func (a Assessment) condition(f Facts) string {
	switch {
	case f.Revoked:
		return "This member was revoked."
	case a.Health == client.Lost:
		return "Some of your data cannot be restored now."
	case a.Health == client.Unknown || a.Stale:
		return "The ring has not confirmed your backups yet."
	case len(f.Paths) == 0:
		return "This peer has no backups of its own in the ring."
	case a.Spare == 0:
		return "What is stored can be restored, but the loss of one more peer could end that."
	case a.Health == client.Degraded:
		return "What is stored can be restored, but some of it is below its degree."
	}
	return "What is stored is at its full degree."
}
