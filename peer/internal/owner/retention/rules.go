package retention

import (
	"fmt"
	"slices"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"
)

// apply notes what one set of rules keeps. Other schedules' snapshots must not use up a schedule's counts, so its rules
// are also applied without those.
func (p plan) apply(rules Rules) {
	suffix := ""
	if rules.Schedule != 0 {
		suffix = fmt.Sprintf(" of schedule %d", rules.Schedule)
	}
	all := p.choose(nil, func(graph.Snapshot, int) bool { return true })
	own := p.choose(all, func(s graph.Snapshot, _ int) bool {
		// A schedule that was removed may have been replaced by this one.
		return s.Schedule == rules.Schedule || s.Schedule == 0 || !slices.ContainsFunc(p.Rules, func(other Rules) bool { return other.Schedule == s.Schedule })
	})
	if rules.Keep == nil {
		for _, i := range own {
			p.decisions[i].Rules = append(p.decisions[i].Rules, fmt.Sprintf("schedule %d deletes nothing", rules.Schedule))
		}
		return
	}
	for _, rule := range p.rulesOf(*rules.Keep) {
		name := rule.name + suffix
		for _, among := range [][]int{all, own} {
			for _, i := range rule.keep(among) {
				if d := &p.decisions[i]; !slices.Contains(d.Rules, name) {
					d.Rules = append(d.Rules, name)
				}
			}
			// Neither an empty snapshot nor one with a wrong time may take the place of a good one.
			good := p.choose(among, func(s graph.Snapshot, i int) bool { return s.HasData() && (!rule.dated || !misdated(p.Snapshots, i)) })
			for _, i := range rule.keep(good) {
				p.lastResort(i, name+", if snapshots that are empty or may have a wrong time do not count")
			}
		}
	}
}

// choose gives the indexes of the snapshots for which is is true, out of among or else out of all.
func (p plan) choose(among []int, is func(graph.Snapshot, int) bool) []int {
	chosen := make([]int, 0, len(p.Snapshots))
	for i, s := range p.Snapshots {
		if _, found := slices.BinarySearch(among, i); (found || among == nil) && is(s, i) {
			chosen = append(chosen, i)
		}
	}
	return chosen
}

// rule is one --keep flag.
type rule struct {
	name string
	// dated says that it goes by the snapshots' times.
	dated bool
	// keep chooses among the snapshots with these indexes. It goes by their order, so it always keeps the last.
	keep func(among []int) []int
}

func (p plan) rulesOf(r client.Retention) (rules []rule) {
	if r.Last > 0 {
		rules = append(rules, rule{name: "--keep-last", keep: func(among []int) []int { return among[max(len(among)-r.Last, 0):] }})
	}
	for _, calendar := range []struct {
		name   string
		count  int
		period func(time.Time) int
	}{
		{"--keep-hourly", r.Hourly, func(t time.Time) int { _, offset := t.Zone(); return int((t.Unix() + int64(offset%3600)) / 3600) }},
		{"--keep-daily", r.Daily, func(t time.Time) int { return t.Year()*1000 + t.YearDay() }},
		{"--keep-weekly", r.Weekly, func(t time.Time) int { year, week := t.ISOWeek(); return year*100 + week }},
		{"--keep-monthly", r.Monthly, func(t time.Time) int { return t.Year()*100 + int(t.Month()) }},
		{"--keep-yearly", r.Yearly, time.Time.Year},
	} {
		if calendar.count > 0 {
			rules = append(rules, rule{calendar.name, true, func(among []int) []int { return p.newestOfEach(among, calendar.count, calendar.period) }})
		}
	}
	if r.Within > 0 {
		rules = append(rules, rule{"--keep-within", true, func(among []int) []int { return p.within(among, r.Within) }})
	}
	return rules
}

// newestOfEach gives the newest snapshot of each of the last count periods that have one.
func (p plan) newestOfEach(among []int, count int, period func(time.Time) int) (kept []int) {
	seen := map[int]bool{}
	for _, i := range slices.Backward(among) {
		if at := period(time.Unix(0, p.Snapshots[i].Started).In(p.Zone)); !seen[at] && len(seen) < count {
			seen[at], kept = true, append(kept, i)
		}
	}
	return kept
}

// within gives the snapshots in the window before the newest. If the window begins in an unusually long pause, the
// clock may have jumped and stayed wrong, so that pause counts only as a usual one.
func (p plan) within(among []int, window time.Duration) (kept []int) {
	snapshots := make([]graph.Snapshot, len(among))
	for j, i := range among {
		snapshots[j] = p.Snapshots[i]
	}
	usual := usualPause(snapshots)
	var forgiven time.Duration
	reached := true
	for j, s := range slices.Backward(snapshots) {
		age := between(s, snapshots[len(snapshots)-1])
		if reached && forgiven == 0 && age > window {
			if pause := between(s, snapshots[j+1]); unusual(pause, usual) {
				forgiven = pause - usual
			}
		}
		if reached = reached && age-forgiven <= window; reached || 0 <= age && age <= window {
			kept = append(kept, among[j])
		}
	}
	return kept
}
