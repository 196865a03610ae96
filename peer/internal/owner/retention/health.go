package retention

import (
	"fmt"
	"slices"

	"github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"
)

// maxMeasured bounds the snapshots of unknown margin that the ring is asked about.
const maxMeasured = 16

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
	if p.Health == nil || at < 1 || !slices.ContainsFunc(p.decisions[:at], func(d Decision) bool { return !d.Stays() }) {
		return
	}
	newest := p.Snapshots[at]
	full, now := int(newest.Degree.Parity)+1, p.Health.Margin(newest)
	if now >= full {
		return
	}
	// The first release did not note a snapshot's margin.
	var unknown []int
	safest, best := -1, 0
	for i, s := range slices.Backward(p.Snapshots[:at]) {
		switch {
		case !s.HasData():
		case s.Margin == 0:
			unknown = append(unknown, i)
		case min(int(s.Margin), full) > best:
			safest, best = i, min(int(s.Margin), full)
		}
	}
	reason := fmt.Sprintf("safer than the newest, which is below its degree of %s", newest.Degree)
	had := max(now, int(newest.Margin))
	if safest >= 0 && (best > had || p.Health.Margin(p.Snapshots[safest]) > now) {
		p.lastResort(safest, "it is "+reason)
		now = max(now, best)
	}
	if len(unknown) == 0 || now >= full {
		return
	}
	if had < full && p.Health.HoldersOff() {
		for _, i := range unknown {
			p.lastResort(i, "with the holders that are off, it may be "+reason)
		}
		return
	}
	safest = -1
	for _, i := range unknown[:min(len(unknown), maxMeasured)] {
		if margin := p.Health.Margin(p.Snapshots[i]); margin > now {
			if safest, now = i, margin; now >= full {
				break
			}
		}
	}
	if safest >= 0 {
		p.lastResort(safest, "it is "+reason)
	}
}
