package graph_test

import (
	"flag"
	"runtime/debug"
	"testing"

	"github.com/ringvault/ringvault/internal/test/procring"
)

var (
	deepSearch = flag.Bool("search.deep", false, "also search the deep scenarios, which takes minutes")
	maxDepth   = flag.Int("search.depth", 0, "search no history of more steps than this")
	moreFaults = flag.Int("search.faults", 0, "allow so many more of a scenario's faults in one history")
	onlyFault  = flag.String("search.only", "", "report only this fault: LOST, RETURNED, OLDER, EXPIRED, STALE or STUCK")
	walks      = flag.Int("search.walks", 20, "the number of random histories of each kind")
	walkSeed   = flag.Uint64("search.seed", 1, "the seed of the random histories")
)

const (
	writerA writerName = iota
	writerB
)

var (
	x             = []pieceSet{pieceX}
	xThenY        = []pieceSet{pieceX, pieceY}
	xWithY        = []pieceSet{pieceX | pieceY}
	firstSnapshot = []uint8{0}
)

// contest is a scenario in which A and its clone B may reuse a chunk, and delete the only snapshot that needs it.
func contest(name string, holders int, b budget, changes ...func(*scenario)) scenario {
	sc := scenario{name: name, holders: holders, prelude: x, cloned: true, contents: x, targets: firstSnapshot, budget: b}
	for _, change := range changes {
		change(&sc)
	}
	return sc
}

func alone(sc *scenario)       { sc.cloned = false }
func fromNothing(sc *scenario) { sc.cloned, sc.prelude = false, nil }
func withRules(sc *scenario)   { sc.targets = []uint8{0, keepLast} }
func withPrunes(sc *scenario)  { sc.targets = []uint8{0, nothing} }
func wrongClock(sc *scenario)  { sc.clockRunsBack = true }
func twoJobs(sc *scenario)     { sc.twoJobs = true }
func finePhases(sc *scenario)  { sc.finePhases = true }
func oldHolders(sc *scenario)  { sc.firstReleaseHolders = true }
func oldOwner(sc *scenario) {
	sc.cloned, sc.firstReleaseOwner, sc.firstReleaseHolders = false, true, true
}
func fewReplicas(sc *scenario)  { sc.replicas = sc.holders }
func twoSnapshots(sc *scenario) { sc.prelude = xThenY }

// withDuplicate begins with two chunks that have the same piece, of which a prune may keep either.
func withDuplicate(sc *scenario) {
	sc.opening = []move{{step: wholeBackup, up: 1<<sc.holders - 1, arg: uint8(pieceX), options: otherChunk}}
	sc.targets, sc.options = []uint8{nothing}, otherChunk
}

// withWaste begins with a chunk of which only half is needed once the first snapshot is deleted.
func withWaste(sc *scenario) {
	sc.prelude, sc.contents = []pieceSet{pieceX | pieceY, pieceX}, xWithY
	sc.options = repacking
}

func after(opening ...move) func(*scenario) { return func(sc *scenario) { sc.opening = opening } }

// displaced begins with a drop that only A has, a backup on two holders, and two joiners that displace those two.
var displaced = after(
	move{step: deleteSome, who: writerA, up: 0b111}, move{step: proceed, who: writerA, up: 0b111},
	move{step: wholeBackup, who: writerB, up: 0b011, arg: uint8(pieceX)},
	move{step: join, up: 0b100}, move{step: join, up: 0b100},
	move{step: gossipRoster, arg: 4, up: 0b001}, move{step: gossipRoster, arg: 4, up: 0b010},
)

// twoAway begins with a backup on two holders that A then leaves out of its next group, and of which one leaves.
var twoAway = after(
	move{step: wholeBackup, who: writerB, up: 0b110000, arg: uint8(pieceX)},
	move{step: deemAway, who: writerA, up: 0b010000}, move{step: deemAway, who: writerA, up: 0b100000},
	move{step: syncOnly, who: writerA, up: 0b001111}, move{step: leave, arg: 5, up: 0b010000},
)

var quickScenarios = []scenario{
	contest("a backup meets a drop", 4, budget{backUp: 1, deleteSome: 1}),
	contest("two clones back up", 4, budget{wholeBackup: 3}),
	contest("two jobs of one writer", 3, budget{backUp: 2, wholeDelete: 1}, alone, twoJobs, withRules),
	contest("a recovered owner", 4, budget{wholeBackup: 3, syncOnly: 1, faults: 1, recoverOwner: 1}, alone),
	contest("an owner is rolled back", 4, budget{wholeBackup: 1, wholeDelete: 1, copyOwner: 1, faults: 1, rollBackOwner: 1}, alone),
	contest("an owner loses its state", 4, budget{wholeBackup: 1, wholeDelete: 1, faults: 2, wipeOwner: 1, crash: 1}, alone),
	contest("retention with a wrong clock", 3, budget{wholeBackup: 2, wholeDelete: 1}, withRules, wrongClock),
	contest("two prunes of duplicates", 4, budget{deleteSome: 2}, withDuplicate),
	contest("a repack", 3, budget{wholeBackup: 1, deleteSome: 1}, withWaste),
	contest("a checkpoint", 3, budget{wholeBackup: 1, wholeDelete: 1, checkpoint: 1}),
	contest("a holder changes", 4, budget{wholeBackup: 1, wholeDelete: 1, faults: 1, join: 1, leave: 1, revoke: 1, wipeHolder: 1, rollBackHolder: 1}),
	contest("a ring of one holder grows", 1, budget{wholeBackup: 1, wholeDelete: 1, faults: 3, join: 3, leave: 1}),
	contest("two first groups", 5, budget{wholeBackup: 2, faults: 1, recoverOwner: 1}, fromNothing),
	contest("joiners displace witnesses", 3, budget{handOver: 2}, fewReplicas, displaced),
	contest("holders that are away leave", 6, budget{syncOnly: 1, gossipRoster: 1, faults: 1, leave: 1}, twoAway),
	contest("an upgrade", 4, budget{wholeBackup: 1, wholeDelete: 1, upgrade: 1, faults: 1, clone: 1, recoverOwner: 1}, oldOwner),
	contest("a holder leaves during an upgrade", 3, budget{wholeBackup: 1, syncOnly: 1, faults: 2, recoverOwner: 1, leave: 1}, oldOwner),
}

var deepScenarios = []scenario{
	contest("all phases with a crash", 4, budget{backUp: 1, deleteSome: 1, faults: 1, crash: 1}),
	contest("all phases with a broken sync", 4, budget{backUp: 1, deleteSome: 1, breakOff: 1}),
	contest("all phases with an open visit", 3, budget{backUp: 1, deleteSome: 1, beginVisit: 1}),
	contest("all phases with a copy of the owner", 4, budget{backUp: 1, deleteSome: 1, faults: 1, clone: 1, resumeTwice: 1, recoverOwner: 1, rollBackOwner: 1}, alone),
	contest("all phases with a lost witness", 3, budget{backUp: 1, deleteSome: 1, faults: 1, wipeHolder: 1, rollBackHolder: 1}),
	contest("all phases of two jobs", 4, budget{backUp: 1, deleteSome: 1, syncOnly: 1, faults: 1, crash: 1}, alone, twoJobs, finePhases, withWaste),
	contest("a delete in phases as members change", 4, budget{wholeBackup: 1, deleteSome: 1, faults: 1, join: 1, leave: 1, revoke: 1}),
	contest("two members change", 3, budget{wholeBackup: 1, wholeDelete: 1, faults: 2, join: 2, leave: 1, revoke: 1, wipeHolder: 2}),
	contest("holders are away", 5, budget{wholeBackup: 1, wholeDelete: 1, faults: 2, deemAway: 2}),
	contest("retention in phases", 3, budget{backUp: 1, deleteSome: 1, wholeDelete: 1}, twoSnapshots, withRules, wrongClock),
	contest("two repacks", 3, budget{backUp: 1, deleteSome: 1, wholeDelete: 1}, withWaste, withPrunes),
	contest("checkpoints and gossip", 3, budget{wholeBackup: 1, wholeDelete: 1, checkpoint: 1, gossipOne: 1, gossip: 1}),
	contest("checkpoints with stubs", 3, budget{wholeBackup: 1, wholeDelete: 1, checkpoint: 1, faults: 1, join: 1, wipeHolder: 1, crash: 1}, oldHolders),
	contest("an upgrade in phases", 3, budget{backUp: 1, deleteSome: 1, upgrade: 1, faults: 1, clone: 1, recoverOwner: 1}, oldOwner),
	contest("members change during an upgrade", 3, budget{wholeBackup: 1, wholeDelete: 1, faults: 3, clone: 1, recoverOwner: 1, join: 1, leave: 1, wipeHolder: 1}, oldOwner),
}

func searchAll(t *testing.T, scenarios []scenario) {
	procring.SkipUnderRace(t)
	// The search makes much garbage and keeps little.
	defer debug.SetGCPercent(debug.SetGCPercent(300))
	for _, sc := range scenarios {
		t.Run(sc.name, func(t *testing.T) {
			sc.depth = *maxDepth
			sc.budget[faults] += uint8(*moreFaults)
			o := explore(sc)
			if o.fault != "" {
				t.Fatal("a promise is broken", o)
			}
			t.Log(o)
		})
	}
}

func TestSearch(t *testing.T) { searchAll(t, quickScenarios) }

func TestDeepSearch(t *testing.T) {
	if !*deepSearch {
		t.Skip("needs -search.deep")
	}
	searchAll(t, deepScenarios)
}

func TestRandomHistories(t *testing.T) {
	procring.SkipUnderRace(t)
	jobs := budget{backUp: 3, deleteSome: 3, wholeBackup: 2, wholeDelete: 2, checkpoint: 2, syncOnly: 3, beginVisit: 2, breakOff: 3, gossip: 2, gossipOne: 2, gossipRoster: 2, crash: 1, faults: 6}
	members := budget{join: 2, leave: 2, revoke: 1, wipeHolder: 2, deemAway: 2, handOver: 2}
	for _, sc := range []scenario{
		contest("the owner is copied", 4, budget{clone: 1, resumeTwice: 1, recoverOwner: 1, copyOwner: 1, rollBackOwner: 1, wipeOwner: 1}, wrongClock),
		contest("a small ring changes", 2, members),
		contest("a large ring changes", 6, members),
		contest("the replicas change", 4, members, fewReplicas),
		contest("a witness is rolled back", 4, budget{copyHolder: 1, rollBackHolder: 1, join: 1}),
		contest("holders keep stubs", 4, members, oldHolders),
		contest("the catalogue begins", 4, budget{clone: 1, recoverOwner: 1, wipeOwner: 1, join: 1, leave: 1}, fromNothing),
		contest("an upgrade", 4, budget{upgrade: 1, clone: 1, recoverOwner: 1, join: 2, leave: 1, wipeHolder: 1}, oldOwner),
	} {
		t.Run(sc.name, func(t *testing.T) {
			for s := range jobs {
				sc.budget[s] += jobs[s]
			}
			sc.contents, sc.targets = []pieceSet{pieceX, pieceY, pieceX | pieceY}, []uint8{0, 1, 2, 3, keepLast, nothing, everything}
			sc.options, sc.twoJobs, sc.finePhases, sc.depth = otherChunk|repacking, true, true, 30
			o := wander(sc, *walkSeed, *walks)
			if o.fault != "" {
				t.Fatal("a promise is broken", o)
			}
			t.Logf("%d states in %d histories of up to %d steps", o.states, *walks, o.depth)
		})
	}
}
