// Package retention decides which snapshots of a path stay, and why. It does no I/O and reads no clock.
//
// The user's rules come first. Safeguards then add what the rules must not take: above all the last copy of anything
// that later backups did not see, which a [Recorder] notes in each snapshot.
package retention

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"
)

// Rules is what one schedule, or one DELETE, asks to keep.
type Rules struct {
	// Keep is nil for a schedule that deletes nothing.
	Keep *client.Retention
	// Schedule is the schedule's ID, or 0.
	Schedule int
}

// Input is all that a decision depends on.
type Input struct {
	// Snapshots are those of one path, oldest first.
	Snapshots []graph.Snapshot
	// Rules must not be empty. What any of them keeps, stays.
	Rules []Rules
	// Zone says where days begin.
	Zone *time.Location
	// Margin says how many holders must fail now for a snapshot to lose data. That is costly to find out, so it is asked
	// for two snapshots at most. If it is nil, all snapshots count as being at their degree.
	Margin func(graph.Snapshot) int
}

// Decision says why a snapshot stays. It goes if there is no reason.
type Decision struct {
	// Rules names the rules that keep it, and Safeguards says what else does.
	Rules, Safeguards []string
}

// Stays reports whether the snapshot is kept.
func (d Decision) Stays() bool { return len(d.Rules)+len(d.Safeguards) > 0 }

// Reason says why the snapshot stays or goes.
func (d Decision) Reason() string {
	if !d.Stays() {
		return "no rule keeps it"
	}
	return strings.Join(slices.Concat(d.Rules, d.Safeguards), "; ")
}

// Check refuses rules that would keep nothing.
func Check(r client.Retention) error {
	counts := []int{r.Last, r.Hourly, r.Daily, r.Weekly, r.Monthly, r.Yearly}
	if slices.Min(counts) < 0 || r.Within < 0 {
		return &client.Error{Code: client.Usage, Message: "a retention rule cannot be negative"}
	}
	if slices.Max(counts) == 0 && r.Within == 0 {
		return &client.Error{Code: client.Usage, Message: "these retention rules would keep nothing", Hint: "to remove every snapshot of a path, DELETE it without rules"}
	}
	return nil
}

// Decide gives a decision for each snapshot. The newest always stays.
func Decide(in Input) []Decision {
	p := plan{Input: in, decisions: make([]Decision, len(in.Snapshots))}
	for _, rules := range in.Rules {
		p.apply(rules)
	}
	for i, s := range in.Snapshots {
		if s.Pinned {
			p.safeguard(i, "it is pinned")
		}
		// Nothing says which branch of a fork has the later content.
		if s.Fork {
			p.safeguard(i, "it is the newest of a branch")
		}
	}
	for _, last := range LastCopies(in.Snapshots) {
		p.safeguard(last.Index, fmt.Sprintf("it has the last copy of %s, which later backups did not see", last.Names()))
	}
	p.keepComplete()
	p.keepSafest()
	return p.decisions
}

// plan is a decision in the making.
type plan struct {
	Input
	decisions []Decision
}

func (p plan) safeguard(i int, reason string) {
	p.decisions[i].Safeguards = append(p.decisions[i].Safeguards, reason)
}

// lastResort is safeguard for a reason that is worth giving only if there is no other.
func (p plan) lastResort(i int, reason string) {
	if !p.decisions[i].Stays() {
		p.safeguard(i, reason)
	}
}

// keepComplete keeps the newest snapshot that has no doubt about it. Later ones may have files that changed while they
// were read, or have lost chunks to a drop.
func (p plan) keepComplete() {
	anyData := slices.ContainsFunc(p.Snapshots, graph.Snapshot.HasData)
	for i, s := range slices.Backward(p.Snapshots) {
		if s.Skipped == 0 && !s.Unconfirmed && (s.HasData() || !anyData) {
			p.lastResort(i, "it is the newest that skipped no file and reached enough witnesses")
			return
		}
	}
}

// Newest gives the index of the newest snapshot that has data, or else of the newest.
func Newest(snapshots []graph.Snapshot) int {
	for i, s := range slices.Backward(snapshots) {
		if s.HasData() {
			return i
		}
	}
	return len(snapshots) - 1
}

// keepSafest keeps the safest earlier snapshot while the newest is below its degree. Copies on holders that are off
// count for the earlier one, since the same absence is what usually keeps the newest short.
func (p plan) keepSafest() {
	at := Newest(p.Snapshots)
	if p.Margin == nil || at < 1 {
		return
	}
	newest := p.Snapshots[at]
	full := int(newest.Degree.Parity) + 1
	reached := func(s graph.Snapshot) int {
		if s.Margin == 0 {
			return min(int(s.Degree.Parity)+1, full)
		}
		return min(int(s.Margin), full)
	}
	safest := -1
	for i, s := range p.Snapshots[:at] {
		if s.HasData() && (safest < 0 || reached(s) >= reached(p.Snapshots[safest])) {
			safest = i
		}
	}
	if safest < 0 || p.decisions[safest].Stays() {
		return
	}
	if now, earlier := p.Margin(newest), p.Snapshots[safest]; now < full && (reached(earlier) > max(now, int(newest.Margin)) || p.Margin(earlier) > now) {
		p.safeguard(safest, fmt.Sprintf("it is safer than the newest, which is below its degree of %s", newest.Degree))
	}
}
