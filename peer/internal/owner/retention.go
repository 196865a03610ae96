package owner

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue"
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

// retained says which of a path's snapshots, oldest first, the rules keep. The rules are applied a second time to the
// snapshots that have data, so that those of an empty mount point cannot push them out.
func retained(snapshots []catalogue.Snapshot, r client.Retention, zone *time.Location) []bool {
	keep := byRules(snapshots, r, zone)
	again := byRules(slices.DeleteFunc(slices.Clone(snapshots), func(s catalogue.Snapshot) bool { return !hasData(s) }), r, zone)
	for i, s := range snapshots {
		if hasData(s) {
			keep[i], again = keep[i] || again[0], again[1:]
		}
	}
	return keep
}

// byRules applies the rules once. It goes by the snapshots' order and not their times, so the last one always stays.
func byRules(snapshots []catalogue.Snapshot, r client.Retention, zone *time.Location) []bool {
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
	// Snapshots that could not read their files must not push out the last one that could.
	for i, s := range slices.Backward(snapshots) {
		if s.Skipped == 0 {
			keep[i] = true
			break
		}
	}
	return keep
}

// checkNewestKept fails unless the newest snapshot that stays, with data if any has, can be restored now.
func (d *Deleter) checkNewestKept(ctx context.Context, h history, toDelete []catalogue.SnapshotID) error {
	left := slices.DeleteFunc(slices.Clone(h.snapshots), func(s catalogue.Snapshot) bool { return slices.Contains(toDelete, s.ID) })
	if slices.ContainsFunc(left, hasData) {
		left = slices.DeleteFunc(left, func(s catalogue.Snapshot) bool { return !hasData(s) })
	}
	newest := left[len(left)-1:]
	if err := d.repo.Load(ctx); err != nil {
		return err
	}
	if err := d.repo.AskHolders(ctx, d.repo.Doubtful(), nil); err != nil {
		return err
	}
	// Asking the holders may show chunks to be lost. A second marker then picks their duplicates.
	for range 2 {
		serials, unreadable := d.pruner.NewMarker().Add(ctx, h.file, newest)
		chunks := d.repo.Chunks(serials)
		if err := d.repo.AskHolders(ctx, chunks, nil); err != nil || unreadable == nil && !slices.ContainsFunc(chunks, unrestorable) {
			return err
		}
	}
	return &client.Error{
		Message: fmt.Sprintf("the rules would keep snapshot %s, which cannot be restored in full now, and delete older ones that may be", newest[0].ID),
		Hint:    "start the peers that are off or BACKUP again, and then repeat this",
	}
}
