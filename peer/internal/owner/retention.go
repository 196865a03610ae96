package owner

import (
	"slices"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/catalogue"
)

// CheckRetention refuses rules that would keep nothing.
func CheckRetention(r client.Retention) error {
	if min(r.Last, r.Daily, r.Weekly, r.Monthly) < 0 || r.Within < 0 {
		return &client.Error{Code: client.Usage, Message: "a retention rule cannot be negative"}
	}
	if r == (client.Retention{}) {
		return &client.Error{Code: client.Usage, Message: "these retention rules would keep nothing", Hint: "to remove every snapshot of a path, DELETE it without rules"}
	}
	return nil
}

// retained says which of a path's snapshots, oldest first, the rules keep. Age
// goes by their order and not by their times, so the last one always stays.
func retained(snapshots []catalogue.Snapshot, r client.Retention, zone *time.Location) []bool {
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
	// Snapshots that could not read their files, or found an empty mount point, must not push out
	// the last one that could, and had data.
	for _, good := range []func(catalogue.Snapshot) bool{
		hasData,
		func(s catalogue.Snapshot) bool { return hasData(s) && s.Skipped == 0 },
	} {
		for i, s := range slices.Backward(snapshots) {
			if good(s) {
				keep[i] = true
				break
			}
		}
	}
	return keep
}
