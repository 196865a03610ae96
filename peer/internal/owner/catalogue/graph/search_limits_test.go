package graph_test

import (
	"strings"
	"testing"

	"github.com/ringvault/ringvault/internal/test/procring"
)

// limit is a condition under which the rules are known not to keep a promise. The search takes every step under it too,
// and leaves out only the one effect that is named here.
type limit uint8

const (
	// rolledBackWitness is a visit to a witness that was rolled back, after which the writer still lacks something that
	// the witness has lost. The visit does not count, just as if the witness were off.
	rolledBackWitness limit = iota + 1
	// lateLegacyDrop is a drop that a first-release clone with the same peer ID writes on an unwatched holder. It gets no
	// tombstones.
	lateLegacyDrop
	// unheardRecovery is the same drop by a first-release owner that was replaced, if it then compares rosters only with
	// holders that lack the fence. It gets no tombstones.
	unheardRecovery
	// lateLegacyBackup is a snapshot that a first-release owner writes only on holders that are unwatched or barely
	// known. It does not count as acknowledged.
	lateLegacyBackup
	// differentFounders is a reading by a writer that is unaware of another's first group, if the two began theirs with
	// different rosters. It may take a drop set of its own group for complete.
	differentFounders
)

func (s *search) excludes(l limit) bool { return s.admits != l }

// duty is something that the graph's caller must do, and that the search does unless its scenario omits it.
type duty uint8

const (
	// judgingTheNewest is to apply retention only if Judge confirms the newest snapshot, at End and with its keepers.
	judgingTheNewest duty = iota + 1
	// checkingEachBranch is to do so for every snapshot with Fork too.
	checkingEachBranch
	// confirmingTheReplacement is to forget the snapshot of a backup's earlier pass only once a later one is confirmed.
	confirmingTheReplacement
	// listingBeforeFence is to give a holder the writer's roster before reading its log.
	listingBeforeFence
)

// expectFault runs a scenario that must break a promise, and then the same with no limit admitted and no duty omitted,
// which must break none.
func expectFault(t *testing.T, sc scenario, fault string) {
	t.Helper()
	procring.SkipUnderRace(t)
	o := explore(sc)
	if !strings.HasPrefix(o.fault, fault) {
		t.Fatalf("the search should find the fault %s, but gives %v", fault, o)
	}
	t.Log(o)
	sc.admits, sc.omits, sc.depth = 0, 0, o.depth
	if o := explore(sc); o.fault != "" {
		t.Fatalf("the fault has another cause, %v", o)
	}
}

func TestKnownLimits(t *testing.T) {
	legacy := func(name string, l limit, opening []move, b budget) scenario {
		return scenario{name: name, admits: l, holders: 4, firstReleaseOwner: true, prelude: x, opening: opening, budget: b, contents: x, targets: firstSnapshot}
	}
	readsTheLog := move{step: deleteSome, who: writerA, up: 0b1111}
	for _, test := range []struct {
		fault string
		scenario
	}{
		{"LOST", scenario{
			name: "a witness is rolled back", admits: rolledBackWitness, holders: 4, prelude: x, cloned: true, contents: x, targets: firstSnapshot,
			opening: []move{{step: wholeDelete, who: writerA, up: 0b0111}}, budget: budget{wholeBackup: 1, faults: 1, rollBackHolder: 1},
		}},
		{"LOST", legacy("a first-release clone drops after the fence", lateLegacyDrop, []move{{step: clone}, readsTheLog}, budget{wholeBackup: 1})},
		{"LOST", legacy("a first-release owner does not hear of its recovery", unheardRecovery, []move{{step: recoverOwner, up: 1}, readsTheLog}, budget{syncOnly: 2})},
		{"STALE", legacy("a first-release owner backs up after the fence", lateLegacyBackup, []move{{step: clone}}, budget{backUp: 1, syncOnly: 1})},
		{"STALE", scenario{
			name: "two writers begin the catalogue with different rosters", admits: differentFounders, holders: 3, cloned: true, contents: x,
			budget: budget{wholeBackup: 2, faults: 1, join: 1},
		}},
	} {
		t.Run(test.name, func(t *testing.T) { expectFault(t, test.scenario, test.fault) })
	}
}

func TestDutiesOfTheCaller(t *testing.T) {
	const all = 0b111
	firstOrRules := []uint8{0, keepLast}
	for _, test := range []struct {
		fault string
		scenario
	}{
		{"EXPIRED", scenario{
			name: "retention judges the newest snapshot", omits: judgingTheNewest, holders: 3, prelude: xThenY, cloned: true, targets: firstOrRules,
			opening: []move{{step: backUp, who: writerA, up: all, arg: uint8(pieceX)}}, budget: budget{wholeDelete: 2},
		}},
		{"EXPIRED", scenario{
			name: "retention judges the newest of each branch", omits: checkingEachBranch, holders: 3, prelude: x, cloned: true, clockRunsBack: true, targets: firstOrRules,
			opening: []move{
				{step: backUp, who: writerB, up: all, arg: uint8(pieceY)},
				{step: wholeBackup, who: writerA, up: all, arg: uint8(pieceZ)},
				{step: backUp, who: writerA, up: all, arg: uint8(pieceX)},
				{step: proceed, who: writerB, up: all},
				{step: proceed, who: writerB, up: all},
			},
			budget: budget{wholeDelete: 2},
		}},
		{"EXPIRED", scenario{
			name: "an earlier pass stays until a later one is confirmed", omits: confirmingTheReplacement, holders: 3, cloned: true,
			prelude: []pieceSet{pieceX | pieceZ, pieceY}, contents: xThenY, targets: firstOrRules, options: repacking,
			opening: []move{{step: backUp, who: writerA, up: all, arg: uint8(pieceX)}, {step: proceed, who: writerA, up: all}, {step: syncOnly, who: writerA, up: all}},
			budget:  budget{wholeDelete: 2},
		}},
		{"LOST", scenario{
			name: "a holder gets the roster before its log is read", omits: listingBeforeFence, holders: 3, firstReleaseOwner: true, prelude: x,
			opening: []move{{step: recoverOwner, up: 0b001}, {step: deleteSome, who: writerA, up: all}, {step: syncOnly, who: writerB, up: 0b001}},
			budget:  budget{beginVisit: 1, syncOnly: 1},
		}},
	} {
		t.Run(test.name, func(t *testing.T) { expectFault(t, test.scenario, test.fault) })
	}
}
