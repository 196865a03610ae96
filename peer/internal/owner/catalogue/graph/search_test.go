package graph_test

// The search tries every history within a scenario's bounds, shortest first, and checks the catalogue's promises after
// each. Every decision in it comes from the packages graph and retention. It models only what is stored where, the
// visits, and the order in which a writer makes its calls.

import (
	"fmt"
	"slices"
	"strings"

	"github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"
)

// scenario is a family of histories.
type scenario struct {
	name string
	// holders are there from the start. If replicas is set, only so many are replicas of the catalogue's key.
	holders, replicas                      int
	firstReleaseHolders, firstReleaseOwner bool
	// prelude lists the contents that writer A has backed up before the history begins, with all holders up.
	prelude []pieceSet
	// cloned says that B is a clone of A from the start.
	cloned bool
	// opening are moves with which every history begins. They count neither as steps nor against the budget.
	opening []move

	budget budget
	// depth bounds the steps of a history. If it is 0, only the budget does.
	depth int
	// contents are what a backup may read, and targets what a DELETE may be asked to end.
	contents []pieceSet
	targets  []uint8
	// options are those of otherChunk and repacking that moves may have.
	options uint8
	// twoJobs lets a writer run two jobs at once. finePhases also parts the phases between which a job does no sync.
	twoJobs, finePhases bool
	clockRunsBack       bool

	// admits is a known limit that is not excluded, and omits is a duty of the caller that is left undone.
	admits limit
	omits  duty
}

// hashSet remembers hashes. With 64 bits, the chance that any two of ten million states share one is 3 in a million.
type hashSet map[uint64]struct{}

// add reports whether the hash is new.
func (s hashSet) add(hash uint64) bool {
	before := len(s)
	s[hash] = struct{}{}
	return len(s) > before
}

// search is one run of a scenario. It is not safe for concurrent use.
type search struct {
	scenario
	firstRoster roster
	// nodes has every state as the move that leads to it from an earlier one. The first is the start.
	nodes         []node
	seen, checked hashSet
	// line has the worlds on the way to the node that was last rebuilt.
	line []rebuilt

	cache  map[uint64]*replica
	rings  map[ringKey]graph.Ring
	empty  *replica
	random nameSource
}

type node struct {
	parent int32
	move   move
}

type rebuilt struct {
	node  int32
	world world
}

// outcome is what a search has found.
type outcome struct {
	states, depth int
	// exhausted says that no history within the budget is longer than depth.
	exhausted bool
	// fault is empty if all promises were kept, and otherwise history is a shortest one that breaks one.
	fault, history string
}

func (o outcome) String() string {
	if o.fault != "" {
		return fmt.Sprintf("after %d steps and %d states:\n%s\n%s", o.depth, o.states, o.history, o.fault)
	}
	if o.exhausted {
		return fmt.Sprintf("%d states, all that the budget allows, in up to %d steps", o.states, o.depth)
	}
	return fmt.Sprintf("%d states, all within %d steps", o.states, o.depth)
}

func (s *search) start() world {
	w := world{search: s}
	if s.replicas > 0 {
		w.special = 1<<maxHolders - 1
	}
	for h := range s.holders {
		s.firstRoster.holders[h] = 1
	}
	for h := range s.holders {
		w.holders[h] = holder{self: 1, records: records{roster: s.firstRoster}}
	}
	w.writers[0] = writer{replica: s.empty, writerState: writerState{roster: s.firstRoster, firstRelease: s.firstReleaseOwner}}
	for _, content := range s.prelude {
		w.start(move{step: wholeBackup, up: w.running(), arg: uint8(content)})
	}
	if count(w.acknowledged) != len(s.prelude) {
		w.fail("STUCK: a backup with all holders up is not acknowledged")
	}
	if s.cloned {
		w.applyToOwner(move{step: clone})
	}
	if s.budget[rollBackOwner] > 0 {
		w.applyToOwner(move{step: copyOwner})
	}
	for h := range s.holders {
		w.holders[h].image = w.holders[h].records
	}
	return w
}

// open makes the moves of the opening.
func (w *world) open() {
	for _, m := range w.opening {
		if !w.apply(m) {
			panic(fmt.Sprintf("the opening of %q has the impossible move %+v", w.name, m))
		}
	}
	w.left = w.budget
}

// route lists the nodes from the start to a node.
func (s *search) route(n int32) (route []int32) {
	for ; n > 0; n = s.nodes[n].parent {
		route = append(route, n)
	}
	slices.Reverse(route)
	return route
}

// rebuild makes the moves that lead to a node again, which takes far less memory than keeping its world. Nodes that
// follow each other share most of their moves.
func (s *search) rebuild(n int32) *world {
	route := s.route(n)
	for i, n := range route {
		if i+1 >= len(s.line) || s.line[i+1].node != n {
			s.line = append(s.line[:i+1], rebuilt{n, s.line[i].world})
			s.line[i+1].world.apply(s.nodes[n].move)
		}
	}
	return &s.line[len(route)].world
}

// tell gives a history in words.
func (s *search) tell(history []move) string {
	w := s.start()
	w.story = new([]string)
	w.say("At first, %v hold the acknowledged %v in %v.", w.running(), w.acknowledged, chunkSet(1)<<w.chunks-1)
	if s.cloned {
		w.say("B is a clone of A.")
	}
	w.open()
	for _, m := range history {
		w.apply(m)
	}
	if w.fault == "" {
		w.check()
	}
	return strings.Join(*w.story, "\n")
}

func newSearch(sc scenario) *search {
	s := &search{scenario: sc, nodes: []node{{}}, seen: hashSet{}, checked: hashSet{}, cache: map[uint64]*replica{}, rings: map[ringKey]graph.Ring{}, empty: emptyReplica()}
	s.line = []rebuilt{{world: s.start()}}
	s.line[0].world.open()
	return s
}

// explore searches breadth first, until a promise is broken or the bounds are reached.
func explore(sc scenario) (o outcome) {
	s := newSearch(sc)
	if fault := s.line[0].world.fault; fault != "" {
		return outcome{fault: fault}
	}
	s.seen.add(s.line[0].world.hash())
	var moves []move
	next := new(world)
	for first := 0; sc.depth == 0 || o.depth < sc.depth; o.depth++ {
		end := len(s.nodes)
		for n := first; n < end; n++ {
			w := s.rebuild(int32(n))
			moves = w.moves(moves[:0])
			for _, m := range moves {
				if *next = *w; !next.apply(m) || next.fault == "" && !s.seen.add(next.hash()) {
					continue
				}
				s.nodes = append(s.nodes, node{int32(n), m})
				if o.fault = next.fault; o.fault == "" {
					o.fault = next.check()
				}
				if o.fault != "" {
					var history []move
					for _, n := range s.route(int32(len(s.nodes) - 1)) {
						history = append(history, s.nodes[n].move)
					}
					return outcome{states: len(s.nodes), depth: len(history), fault: o.fault, history: s.tell(history)}
				}
			}
		}
		if first, o.exhausted = end, len(s.nodes) == end; o.exhausted {
			break
		}
	}
	o.states = len(s.nodes)
	return o
}
