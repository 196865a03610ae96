package retention

import (
	"slices"
	"time"

	"github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"
)

// Nothing tells a clock that has jumped ahead from a machine that was off, so both are judged by the pauses between a
// path's snapshots.
const (
	// A pause is unusual if it is longer than minUnusual, and than unusualFactor times the usual one.
	minUnusual    = time.Hour
	unusualFactor = 3
	// An unusual pause of more than jumpAhead, or a step back of more than jumpBack, suggests a wrong clock.
	jumpAhead = 90 * 24 * time.Hour
	jumpBack  = 24 * time.Hour
)

// between gives the time from the start of a to that of b.
func between(a, b graph.Snapshot) time.Duration {
	return time.Unix(0, b.Started).Sub(time.Unix(0, a.Started))
}

// usualPause is the median of the pauses. An extra one of zero keeps a single pause from being its own measure.
func usualPause(snapshots []graph.Snapshot) time.Duration {
	pauses := []time.Duration{0}
	for i := 1; i < len(snapshots); i++ {
		pauses = append(pauses, max(between(snapshots[i-1], snapshots[i]), 0))
	}
	slices.Sort(pauses)
	return pauses[(len(pauses)-1)/2]
}

func unusual(pause, usual time.Duration) bool {
	return pause > minUnusual && pause/unusualFactor > usual
}

// misdated reports whether a snapshot's time jumps away from that of the one before, and no later one confirms the jump.
func misdated(snapshots []graph.Snapshot, i int) bool {
	if i == 0 {
		return false
	}
	jump := between(snapshots[i-1], snapshots[i])
	if jump >= -jumpBack && (jump <= jumpAhead || !unusual(jump, usualPause(snapshots))) {
		return false
	}
	// The jump may be the return from an outlier.
	return !outlier(snapshots, i-1) && (i == len(snapshots)-1 || outlier(snapshots, i))
}

// outlier reports whether a snapshot's neighbours are closer in time to each other than to it.
func outlier(snapshots []graph.Snapshot, i int) bool {
	if i == 0 || i == len(snapshots)-1 {
		return false
	}
	across := between(snapshots[i-1], snapshots[i+1]).Abs()
	return across < between(snapshots[i-1], snapshots[i]).Abs() && across < between(snapshots[i], snapshots[i+1]).Abs()
}

// WrongTime gives a snapshot whose time suggests that the clock is wrong or has been: one that lies in the future, or
// else the newest, if it is dated very long after the one before.
func WrongTime(snapshots []graph.Snapshot, now time.Time) (graph.Snapshot, bool) {
	for _, s := range slices.Backward(snapshots) {
		if time.Unix(0, s.Started).Sub(now) > jumpBack {
			return s, true
		}
	}
	if last := len(snapshots) - 1; last > 0 && misdated(snapshots, last) && between(snapshots[last-1], snapshots[last]) > 0 {
		return snapshots[last], true
	}
	return graph.Snapshot{}, false
}
