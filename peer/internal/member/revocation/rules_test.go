//go:build slow

package revocation

import (
	"strings"
	"testing"

	"github.com/ringvault/ringvault/internal/test/rig"
)

// TestSlowSearchFindsWhatEachRulePrevents takes one rule at a time out of the source, and runs the search on the rest.
func TestSlowSearchFindsWhatEachRulePrevents(t *testing.T) {
	const dir = "peer/internal/member/revocation/"
	for _, c := range []struct {
		rule, scenario, finding string
		file, old, changed      string
	}{
		{
			"a revocation needs a quorum", "two admins", "A revoked B. B revoked A.",
			"quorum.go", "return len(s.Each) == 0 && s.More == 0", "return true",
		},
		{
			"every holder is asked for an admin's invitees", "an invitee", "F is shut out with B",
			"quorum.go", "case admin && !ours[m.Member]:", "case false && !ours[m.Member]:",
		},
		{
			"the final revocation spares the invitees that were read", "an invitee", "F is shut out with B",
			"step.go", "union(p.Spared, v.invitees(p.Target))", "p.Spared",
		},
		{
			"rosters are read after the proposal is written", "a cycle of three", "shut each other out",
			"step.go", "s := v.shortfall(p, t.read); !s.none()", "s := v.shortfall(p, t.read); false",
		},
		{
			"a ring of two does not revoke an admin alone", "a ring of two", "shut each other out",
			"quorum.go", "if !admin && len(s.Among) == 1", "if len(s.Among) == 1",
		},
		{
			"a holder that another admin is revoking does not count", "two camps in turn", "shut each other out",
			"quorum.go", "case heard && theirs[m.Member]:", "case false && theirs[m.Member]:",
		},
		{
			"one admin withdraws", "two admins", "waits for ever",
			"step.go", "yield := v.closesCycle(p, v.firm())", "yield := false",
		},
		{
			"a quorum has the rival's proposal before an admin withdraws", "a proposer is rolled back", "shut each other out",
			"step.go", "if yield && !t.yielding {", "if false {",
		},
	} {
		t.Run(c.rule, func(t *testing.T) {
			only := "^TestSearch$/^" + strings.ReplaceAll(c.scenario, " ", "_") + "$"
			out := rig.FailsWith(t, []rig.Edit{{File: dir + c.file, Old: c.old, New: c.changed}}, "-run", only, ".")
			if t.Log(out); !strings.Contains(out, c.finding) {
				t.Errorf("the search should find %q", c.finding)
			}
		})
	}
}
