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
	// Health is nil if all snapshots are to count as being at their degree.
	Health Health
}

// Health is what the ring says of snapshots now. That is costly to find out, so it is asked only where it matters.
type Health interface {
	// Margin says how many holders must fail for a snapshot to lose data.
	Margin(graph.Snapshot) int
	// HoldersOff reports whether some holder does not answer, and so may have copies that Margin does not count.
	HoldersOff() bool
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
