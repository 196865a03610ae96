// Package retention decides which snapshots a user's rules keep. It does no I/O.
package retention

import (
	"slices"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"
)

// Check refuses rules that would keep nothing.
func Check(r client.Retention) error {
	if min(r.Last, r.Daily, r.Weekly, r.Monthly) < 0 || r.Within < 0 {
		return &client.Error{Code: client.Usage, Message: "a retention rule cannot be negative"}
	}
	if r == (client.Retention{}) {
		return &client.Error{Code: client.Usage, Message: "these retention rules would keep nothing", Hint: "to remove every snapshot of a path, DELETE it without rules"}
	}
	return nil
}

// Keep says which of a path's snapshots, oldest first, the rules keep. The rules are applied a second time to the
// snapshots that have data, so that those of an empty mount point cannot push them out.
func Keep(snapshots []graph.Snapshot, r client.Retention, zone *time.Location) []bool {
	keep := byRules(snapshots, r, zone)
	again := byRules(slices.DeleteFunc(slices.Clone(snapshots), func(s graph.Snapshot) bool { return !s.HasData() }), r, zone)
	for i, s := range snapshots {
		if s.HasData() {
			keep[i], again = keep[i] || again[0], again[1:]
		}
		// Nothing says which branch of a fork has the later content, so the newest of each stays.
		keep[i] = keep[i] || s.Fork
	}
	return keep
}

// byRules applies the rules once. It goes by the snapshots' order and not their times, so the last one always stays.
func byRules(snapshots []graph.Snapshot, r client.Retention, zone *time.Location) []bool {
	keep := make([]bool, len(snapshots))
	for _, rule := range []struct {
		count  int
		period func(i int, t time.Time) int
	}{
		{r.Last, func(i int, _ time.Time) int { return i }},
		{r.Daily, func(_ int, t time.Time) int { return t.Year()*1000 + t.YearDay() }},
		{r.Weekly, func(_ int, t time.Time) int { year, week := t.ISOWeek(); return year*100 + week }},
		{r.Monthly, func(_ int, t time.Time) int { return t.Year()*100 + int(t.Month()) }},
	} {
		seen := map[int]bool{}
		for i, s := range slices.Backward(snapshots) {
			if period := rule.period(i, time.Unix(0, s.Started).In(zone)); !seen[period] && len(seen) < rule.count {
				seen[period], keep[i] = true, true
			}
		}
	}
	if r.Within > 0 && len(snapshots) > 0 {
		newest := snapshots[len(snapshots)-1].Started
		for i, s := range snapshots {
			keep[i] = keep[i] || newest-s.Started <= int64(r.Within)
		}
	}
	// Snapshots that could not read their files, or may have lost chunks to a drop, must not push out the last good one.
	for i, s := range slices.Backward(snapshots) {
		if s.Skipped == 0 && !s.Unconfirmed {
			keep[i] = true
			break
		}
	}
	return keep
}
