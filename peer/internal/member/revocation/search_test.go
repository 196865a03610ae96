package revocation

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ringvault/ringvault/internal/test/procring"
)

var (
	deep      = flag.Bool("deep", false, "search the larger scenarios too")
	walks     = flag.Int("walks", 50, "how many random histories to try in each large ring")
	maxStates = flag.Int("states", 2_000_000, "end a search at the first depth by which it has seen so many states")
)

// finding is the result of a search.
type finding struct {
	states, depth int
	// complete says that no longer history leads to a new state.
	complete bool
	// broken names the promise that the history breaks, or is empty.
	broken  string
	history []string
}

func (f finding) String() string {
	if f.broken == "" {
		return fmt.Sprintf("%d states, every history of up to %d steps, complete: %v", f.states, f.depth, f.complete)
	}
	var text strings.Builder
	for i, step := range f.history {
		fmt.Fprintf(&text, "\n%2d. %s", i+1, step)
	}
	return fmt.Sprintf("after %d states:%s\nWith all peers back, %s", f.states, &text, f.broken)
}

// search tries the histories of a scenario breadth first, so the first that breaks a promise is a shortest one.
func search(s scenario, limit int) (f finding) {
	u := newUniverse(s)
	worlds, parents := []world{u.start}, []int32{-1}
	seen := map[world]struct{}{u.start: {}}
	for done := 0; done < len(worlds) && len(worlds) < limit; f.depth++ {
		for end := len(worlds); done < end; done++ {
			u.steps(worlds[done], func(next world, _ func() string) {
				if _, known := seen[next]; !known && f.broken == "" {
					seen[next] = struct{}{}
					worlds, parents = append(worlds, next), append(parents, int32(done))
					f.broken = u.check(next)
				}
			})
			if f.states = len(worlds); f.broken != "" {
				for at := int32(len(worlds) - 1); at > 0; at = parents[at] {
					f.history = append(f.history, u.story(worlds[parents[at]], worlds[at]))
				}
				slices.Reverse(f.history)
				return f
			}
		}
		f.complete = done == len(worlds)
	}
	return f
}

// story puts into words the step that leads from one world to another.
func (u *universe) story(from, to world) (words string) {
	u.steps(from, func(next world, story func() string) {
		if next == to && words == "" {
			words = story()
		}
	})
	return words
}

func TestLimits(t *testing.T) {
	procring.SkipUnderRace(t)
	for _, limit := range limits {
		t.Run(limit.name, func(t *testing.T) {
			f := search(limit.scenario, *maxStates)
			if t.Log(f); f.broken == "" || !strings.Contains(f.broken, limit.broken) {
				t.Errorf("the search should find %q; if the limit is gone, take it out of the docs", limit.broken)
			}
		})
	}
}

func TestSearch(t *testing.T) {
	procring.SkipUnderRace(t)
	scenarios := quickScenarios
	if *deep {
		scenarios = slices.Concat(scenarios, deepScenarios)
	}
	for _, s := range scenarios {
		t.Run(s.name, func(t *testing.T) {
			start := time.Now()
			if f := search(s, *maxStates); f.broken != "" {
				t.Error(f)
			} else {
				t.Logf("%v, in %s", f, time.Since(start).Round(time.Millisecond))
			}
		})
	}
}

// walk takes random steps until none changes anything, and checks the promises after each.
func (u *universe) walk(random *rand.Rand, length int) (f finding) {
	worlds := []world{u.start}
	for w := u.start; len(worlds) <= length && f.broken == ""; {
		chosen, choices := w, 0
		u.steps(w, func(next world, _ func() string) {
			// Gossip, restarts and faults soon leave nothing to disagree about, so answers to proposals are preferred.
			weight := 1
			for i, p := range next.peers {
				if p.tallies != w.peers[i].tallies && p.tallies != [maxProposals]tallyID{} {
					weight = 8
				}
			}
			if next != w {
				if choices += weight; random.IntN(choices) < weight {
					chosen = next
				}
			}
		})
		if choices == 0 {
			break
		}
		w, worlds = chosen, append(worlds, chosen)
		f.broken = u.check(w)
	}
	for i := 1; i < len(worlds) && f.broken != ""; i++ {
		f.history = append(f.history, u.story(worlds[i-1], worlds[i]))
	}
	f.states = len(worlds)
	return f
}

func TestRandomHistories(t *testing.T) {
	procring.SkipUnderRace(t)
	for _, s := range largeScenarios {
		t.Run(s.name, func(t *testing.T) {
			states := 0
			for seed := range uint64(*walks) {
				f := newUniverse(s).walk(rand.New(rand.NewPCG(seed, 0)), 60)
				if states += f.states; f.broken != "" {
					t.Fatalf("seed %d, %v", seed, f)
				}
			}
			t.Logf("%d histories with %d states", *walks, states)
		})
	}
}
