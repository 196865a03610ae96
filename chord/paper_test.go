package chord

// Each test here checks one statement of Stoica et al., "Chord: A Scalable
// Peer-to-peer Lookup Protocol for Internet Applications" (ToN 2003), on the
// ring of its Figure 2, or one of Zave's corrections (arXiv 1610.01140).

import (
	"slices"
	"testing"
)

func figure2(t *testing.T, successors int) *transcript {
	return ring(t, successors, 1, 8, 14, 21, 32, 38, 42, 48, 51, 56)
}

// IV-B: "Key k is assigned to the first node whose identifier is equal to or
// follows (the identifier of) k in the identifier space."
func TestKeyBelongsToItsSuccessor(t *testing.T) {
	s := figure2(t, 3)
	for key, want := range map[int]int{10: 14, 24: 32, 30: 32, 38: 38, 54: 56, 60: 1, 0: 1} {
		for from, n := range s.nodes {
			if mine := n.Route(id(key)).Mine; mine != (from == want) {
				t.Errorf("node %d says Mine=%v of key %d", from, mine, key)
			}
			if path := s.lookUp(from, key); path[len(path)-1] != want {
				t.Errorf("the lookup of %d went %v", key, path)
			}
		}
	}
}

// IV-D: "The ith entry in the table at node n contains the identity of the
// first node s that succeeds n by at least 2^(i-1) on the identifier circle."
func TestFingersOfFigure4(t *testing.T) {
	var got [][3]int
	for _, f := range figure2(t, 1).nodes[8].View().Fingers {
		got = append(got, [3]int{int(f.Start[31]), int(f.End[31]), number(f.Peer)})
	}
	want := [][3]int{{9, 9, 14}, {10, 11, 14}, {12, 15, 14}, {16, 23, 21}, {24, 39, 32}, {40, 8, 42}}
	if !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

// IV-D: "n searches its finger table for the node n' whose ID most immediately
// precedes id". The paper goes 8, 42, 51, 56; here the spare of finger 42 is closer.
func TestLookupOfFigure4(t *testing.T) {
	if path := figure2(t, 1).lookUp(8, 54); !slices.Equal(path, []int{8, 48, 51, 56}) {
		t.Errorf("the lookup went %v", path)
	}
}

// IV-E.1, Figure 7: "At this point, all predecessor and successor pointers are correct."
func TestJoinOfFigure7(t *testing.T) {
	s := figure2(t, 1)
	s.post(s.start(peer(26), 1).Join(peer(1)))
	s.deliver()
	s.wantSuccessors(21, 26)
	s.wantSuccessors(26, 32)
	s.wantPredecessor(26, 21)
	s.wantPredecessor(32, 26)
}

// Theorem IV.3: "If any sequence of join operations is executed interleaved
// with stabilizations, then at some time after the last join the successor
// pointers will form a cycle on all the nodes in the network."
func TestConcurrentJoinsFormACycle(t *testing.T) {
	s := ring(t, 2, 0)
	for i := 1; i < 64; i++ {
		s.post(s.start(peer(i*37%64), 2).Join(peer((i - 1) * 37 % 64)))
	}
	s.run(40)
	for n := range 64 {
		s.wantSuccessors(n, (n+1)%64, (n+2)%64)
	}
}

// IV-E.1: "Each node also runs check_predecessor periodically, to clear the
// node's predecessor pointer if n.predecessor has failed".
func TestDeadPredecessorIsCleared(t *testing.T) {
	s := ring(t, 1, 8, 14)
	s.kill(8)
	s.run(24)
	if p, ok := s.nodes[14].Predecessor(); ok {
		t.Errorf("the predecessor is still %s", p.Addr)
	}
}

// IV-E.3: "If node n notices that its successor has failed, it replaces it with
// the first live entry in its successor list and reconciles its successor list
// with its new successor."
func TestFirstLiveEntryReplacesTheSuccessor(t *testing.T) {
	s := figure2(t, 4)
	s.kill(14, 21, 32)
	s.run(24) // less than two timeouts
	s.wantSuccessors(8, 38, 42, 48, 51)
}

// IV-E.3: "If a node fails during the find_successor procedure, the lookup
// proceeds, after a timeout, by trying the next best predecessor among the
// nodes in the finger table and the successor list."
func TestLookupGoesRoundDeadNodes(t *testing.T) {
	s := figure2(t, 4)
	s.kill(14, 21, 32)
	for from := range s.nodes {
		if path := s.lookUp(from, 30); path[len(path)-1] != 38 {
			t.Errorf("the lookup went %v", path)
		}
	}
}

// IV-E.4: "node s will replace its predecessor with n's predecessor."
func TestLeaverHandsOnItsPredecessor(t *testing.T) {
	s := figure2(t, 1)
	for _, m := range s.nodes[21].Leave() {
		s.post(s.nodes[number(m.To)].Step(m))
	}
	s.wantPredecessor(32, 14)
	s.deliver()
	s.wantSuccessors(14, 32)
}

// Zave: a joiner copies a whole successor list, so it outlives its first successor.
func TestJoinerCopiesAWholeList(t *testing.T) {
	s := figure2(t, 3)
	n := s.start(peer(26), 3)
	for s.post(n.Join(peer(1))); !n.Joined(); s.queue = s.queue[1:] {
		s.post(s.nodes[number(s.queue[0].To)].Step(s.queue[0]))
	}
	s.wantSuccessors(26, 32, 38, 42)
}

// Zave: a new successor is adopted only after it answers.
func TestSuccessorIsNotAdoptedOnHearsay(t *testing.T) {
	s := figure2(t, 2)
	report := Message{From: peer(32), To: peer(21), Kind: kindState, Predecessor: new(peer(26)), Peers: []Peer{peer(38), peer(42)}}
	s.expect(s.nodes[21].Step(report), "21->26 ping")
	s.wantSuccessors(21, 32, 38)
	s.nodes[21].Step(Message{From: peer(26), To: peer(21), Kind: kindState, Peers: []Peer{peer(32), peer(38)}})
	s.wantSuccessors(21, 26, 32)
}

// Zave: a notifier replaces a predecessor that fails a ping, and no other.
func TestNotifierReplacesOnlyADeadPredecessor(t *testing.T) {
	s := figure2(t, 2)
	notify := Message{From: peer(14), To: peer(32), Kind: kindNotify}
	s.post(s.nodes[32].Step(notify))
	s.deliver()
	s.wantPredecessor(32, 21)

	s.nodes[32].Step(notify)
	s.nodes[32].Unreachable(peer(21))
	s.wantPredecessor(32, 14)
}
