package chord

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

// A transcript is a ring of 6-bit IDs on a network that keeps order, and the
// lines that its messages make.
type transcript struct {
	t     *testing.T
	nodes map[int]*Node // the live ones
	queue []Message
	lines []string
}

func id(number int) ID { return ID{31: byte(number)} }

func peer(number int) Peer { return Peer{ID: id(number), Addr: fmt.Sprint(number)} }

func number(p Peer) int { return int(p.ID[31]) }

func numbers(peers []Peer) []int {
	list := []int{}
	for _, p := range peers {
		list = append(list, number(p))
	}
	return list
}

// ring forms a converged ring with successor lists of the given length.
func ring(t *testing.T, successors int, members ...int) *transcript {
	s := &transcript{t: t, nodes: map[int]*Node{}}
	for _, m := range members {
		s.post(s.start(peer(m), successors).Join(peer(members[0])))
		s.deliver()
	}
	s.run(200)
	s.lines = nil
	return s
}

func (s *transcript) start(self Peer, successors int) *Node {
	s.nodes[number(self)] = New(Config{Self: self, Bits: 6, Successors: successors})
	return s.nodes[number(self)]
}

func (s *transcript) kill(dead ...int) {
	for _, d := range dead {
		delete(s.nodes, d)
	}
}

func (s *transcript) post(messages []Message) { s.queue = append(s.queue, messages...) }

// deliver runs the network until it is quiet.
func (s *transcript) deliver() {
	s.t.Helper()
	for count := 0; len(s.queue) > 0; count++ {
		if count == 10_000 {
			s.t.Fatalf("the nodes never fall silent: %q", s.lines[len(s.lines)-10:])
		}
		m := s.queue[0]
		s.queue = s.queue[1:]
		s.lines = append(s.lines, describe(m))
		if n := s.nodes[number(m.To)]; n != nil && n.cfg.Self == m.To {
			s.post(n.Step(m))
		}
	}
}

func (s *transcript) run(ticks int) {
	s.t.Helper()
	for range ticks {
		for at := range 64 {
			if n := s.nodes[at]; n != nil {
				s.post(n.Tick())
			}
		}
		s.deliver()
	}
}

func describe(m Message) string {
	line := fmt.Sprintf("%s->%s %v", m.From.Addr, m.To.Addr, m.Kind)
	if m.Key != nil {
		line += fmt.Sprint(" ", m.Key[31])
	}
	if m.Predecessor != nil {
		line += " after " + m.Predecessor.Addr
	}
	if len(m.Peers) > 0 {
		line += fmt.Sprint(" ", numbers(m.Peers))
	}
	return line
}

// expect delivers the messages and compares all that follows with want.
func (s *transcript) expect(messages []Message, want string) {
	s.t.Helper()
	s.lines = nil
	s.post(messages)
	s.deliver()
	if !slices.Equal(strings.Fields(strings.Join(s.lines, " ")), strings.Fields(want)) {
		s.t.Errorf("got the transcript\n%s\nwant%s", strings.Join(s.lines, "\n"), want)
	}
}

func (s *transcript) wantSuccessors(of int, want ...int) {
	s.t.Helper()
	if got := numbers(s.nodes[of].Successors()); !slices.Equal(got, want) {
		s.t.Errorf("the successors of %d are %v, want %v", of, got, want)
	}
}

func (s *transcript) wantPredecessor(of, want int) {
	s.t.Helper()
	if got, ok := s.nodes[of].Predecessor(); !ok || number(got) != want {
		s.t.Errorf("the predecessor of %d is %q, want %d", of, got.Addr, want)
	}
}

// lookUp follows the best live hop from node to node.
func (s *transcript) lookUp(from, key int) []int {
	s.t.Helper()
	path := []int{from}
	for range 64 {
		route := s.nodes[path[len(path)-1]].Route(id(key))
		if route.Mine {
			return path
		}
		at := slices.IndexFunc(route.Hops, func(h Hop) bool { return s.nodes[number(h.Peer)] != nil })
		if at < 0 {
			break
		}
		path = append(path, number(route.Hops[at].Peer))
		if route.Hops[at].Final {
			return path
		}
	}
	s.t.Fatalf("the lookup of %d went %v and did not end", key, path)
	return nil
}

func TestTranscriptOfAJoin(t *testing.T) {
	s := ring(t, 2, 10, 20, 30, 40)
	s.expect(s.start(peer(25), 2).Join(peer(10)), `
		25->10 ping
		10->25 state after 40 [20 30]
		25->10 find 25
		10->25 found 25 [30 20]
		25->30 ping
		30->25 state after 20 [40 10]
		25->30 notify
		30->20 state after 25 [40 10]
		30->25 state after 25 [40 10]
		20->25 ping
		25->20 state [30 40]
		20->25 notify
		20->10 state after 10 [25 30]
		25->20 state after 20 [30 40]
		10->40 state after 40 [20 25]`)
}

func TestTranscriptOfALeave(t *testing.T) {
	s := ring(t, 2, 10, 20, 30, 40)
	s.expect(s.nodes[20].Leave(), `
		20->10 leave after 10 [30 40]
		20->30 leave after 10 [30 40]
		20->40 leave after 10 [30 40]
		10->30 notify
		10->40 state after 40 [30]
		40->30 state after 30 [10]
		30->10 state after 10 [40 10]
		40->30 state after 30 [10 30]
		10->40 state after 40 [30 40]`)
	s.wantSuccessors(10, 30, 40)
	s.wantSuccessors(40, 10, 30)
}

func TestTranscriptOfADeadSuccessor(t *testing.T) {
	s := ring(t, 3, 10, 20, 30, 40, 50)
	s.kill(20)
	s.expect(s.nodes[10].Unreachable(peer(20)), `
		10->30 notify
		10->40 ping
		10->50 state after 50 [30 40]
		30->20 ping
		30->10 state after 20 [40 50 10]
		40->10 state after 30 [50 10 20]
		50->40 state after 40 [10 30 40]
		10->20 ping
		10->50 state after 50 [30 40 50]
		40->30 state after 30 [50 10 30]`)
	s.wantSuccessors(10, 30, 40, 50)
}
