package status

import (
	"fmt"
	"slices"

	"github.com/dustin/go-humanize"

	"github.com/ringvault/ringvault/client"
)

// Level is the answer to "is my data safe right now?".
type Level string

// The values of Level.
const (
	Safe     Level = "safe"
	Degraded Level = "degraded"
	AtRisk   Level = "at_risk"
	Unknown  Level = "unknown"
	Empty    Level = "empty"
)

// Levels lists every Level.
func Levels() []Level { return []Level{Safe, Degraded, AtRisk, Unknown, Empty} }

// Verdict is a Level in plain words.
type Verdict struct {
	Level    Level  `json:"level"`
	Headline string `json:"headline"`
	Reason   string `json:"reason"`
}

// verdictOf judges the backups. A stale count may show them degraded or at risk, but never safe.
func verdictOf(b Backups, schedules []client.Schedule) Verdict {
	failed := slices.IndexFunc(schedules, func(s client.Schedule) bool { return s.Last != nil && s.Last.Snapshot == "" })
	share := func(n int) string {
		return fmt.Sprintf("%s of %s chunks", humanize.Comma(int64(n)), humanize.Comma(int64(b.Chunks.Total())))
	}
	const atRisk, degraded = "Your data is at risk", "Your backups are degraded"
	restorable := "Everything can still be restored"
	if b.Stale {
		restorable = "As last counted, everything can be restored"
	}
	switch {
	case b.Chunks.Lost > 0:
		return Verdict{AtRisk, atRisk, share(b.Chunks.Lost) + " cannot be restored now. Start the peers that are down."}
	case b.Chunks.Degraded > 0 && b.Spare == 0:
		return Verdict{AtRisk, atRisk, restorable + ", but the loss of one more peer could end that. Below their degree: " + share(b.Chunks.Degraded) + "."}
	case b.Chunks.Degraded > 0:
		return Verdict{Degraded, degraded, restorable + ". Below their degree: " + share(b.Chunks.Degraded) + ". The ring repairs them if a peer has room."}
	case b.Stale:
		return Verdict{Unknown, "Not known right now", "The ring has not confirmed your backups. Any figures here are the last known ones."}
	case len(b.Paths) == 0 && failed >= 0:
		return Verdict{AtRisk, atRisk, fmt.Sprintf("Nothing is backed up, and the scheduled backup of %s failed.", schedules[failed].Backup.Path)}
	case len(b.Paths) == 0:
		return Verdict{Empty, "Nothing is backed up yet", "This peer has no backups of its own in the ring."}
	case b.Spare == 0:
		return Verdict{AtRisk, atRisk, "A backup has a single copy, so the loss of one peer could take it. Back it up at a higher degree."}
	case failed >= 0:
		return Verdict{Degraded, degraded, fmt.Sprintf("What is stored is whole, but the last scheduled backup of %s failed.", schedules[failed].Backup.Path)}
	}
	return Verdict{Safe, "Your data is safe", "Every chunk of every backup is on other peers, at its full degree."}
}
