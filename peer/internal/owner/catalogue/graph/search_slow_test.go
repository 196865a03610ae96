//go:build slow

package graph_test

import (
	"regexp"
	"strings"
	"testing"

	"github.com/ringvault/ringvault/internal/test/rig"
)

func edit(file, old, changed string) []rig.Edit {
	return []rig.Edit{{File: "peer/internal/owner/catalogue/graph/" + file, Old: old, New: changed}}
}

// TestSlowSearchMissesNoRule takes one rule at a time out of the graph's source. A scenario that passes with the rule
// must then find a history that breaks the promise which the rule keeps.
func TestSlowSearchMissesNoRule(t *testing.T) {
	for _, test := range []struct {
		rule, scenario, fault string
		edits                 []rig.Edit
	}{
		{"entries have random names", "two clones back up", "LOST",
			edit("entry.go", "\t\tif i > 0 {\n", "\t\tentries[i].ID = EntryID{byte(g.end) + byte(i), 0xff}\n\t\tif i > 0 {\n")},
		{"newer means descended from, and not further down a log", "a recovered owner", "OLDER", append(
			edit("snapshots.go", "if len(tips) > 1 {", "if false {"),
			edit("snapshots.go", "max(now, all[len(all)-1].Order+1)", "all[len(all)-1].Order + 1")...)},
		{"a snapshot follows what was known when it began", "two jobs of one writer", "OLDER",
			edit("entry.go", "\t\tfacts.Snapshots[i].Follows = g.liveAncestors(facts.Snapshots[i].Follows)\n",
				"\t\ts := &facts.Snapshots[i]\n\t\tlate := g.Begin(s.Path, s.Started)\n\t\ts.Follows, s.Order = late.Follows, late.Order\n")},
		{"a reading names those who are silent", "a recovered owner", "STALE",
			edit("witnesses.go", "return answered.silent(g.Contacts(ring))", "return nil")},
		{"a writer does not trust its own copy", "an owner is rolled back", "LOST",
			edit("drops.go", "case !g.Reached(BackupSet, g.Since(at), ring):", "case false:")},
		{"the sets overlap", "an owner is rolled back", "LOST",
			edit("witnesses.go", "return n - backup + 1", "return n - backup")},
		{"a drop spares the snapshots that it finds", "a backup meets a drop", "LOST",
			edit("drops.go", "if g.snapshots[s.ID].at > basis {", "if false {")},
		{"a backup that finds a drop sends again", "a backup meets a drop", "LOST",
			edit("drops.go", "return !g.Usable(id) }):", "return false }):")},
		{"a prune yields to a rival", "two prunes of duplicates", "LOST",
			edit("drops.go", "true, g.lastRival > basis", "true, false")},
		{"an old group is read before it is retired", "joiners displace witnesses", "LOST",
			edit("groups.go", "if !g.readOut(g.groups[id], next.at, ring) {", "if !g.readOut(g.groups[id], next.at, ring) && false {")},
		{"visits from before a retirement do not count", "joiners displace witnesses", "LOST",
			edit("witnesses.go", "\tat = max(at, g.lastRetired)\n", "")},
		{"witnesses are visited again after a member has left", "holders that are away leave", "STALE",
			edit("groups.go", "return g.Former >= len(ring.Former)", "return true")},
		{"a first group leaves out nobody", "two first groups", "STALE",
			edit("groups.go", "\tif g.HasGroup() {\n", "\tif true {\n")},
		{"a new incarnation is another witness", "a holder changes", "LOST",
			edit("witnesses.go", "!slices.Contains(group.Witnesses, h.Witness)", "!group.has(h.Member)")},
		{"a backup waits for the fence", "an upgrade", "LOST",
			edit("legacy.go", "unfenced+ring.Forgetful == 1)", "true)")},
		{"a checkpoint keeps the names of deleted snapshots", "a checkpoint", "RETURNED",
			edit("checkpoint.go", " Forgotten: sorted(g.forgotten),", "")},
	} {
		t.Run(test.rule, func(t *testing.T) {
			t.Parallel()
			scenario := "^TestSearch$/^" + regexp.QuoteMeta(strings.ReplaceAll(test.scenario, " ", "_")) + "$"
			out := rig.FailsWith(t, test.edits, "-run", scenario, ".", "-search.only", test.fault)
			if !strings.Contains(out, test.fault+": ") {
				t.Errorf("the search should find the fault %s, but says:\n%s", test.fault, out)
			}
			t.Log(out)
		})
	}
}
