package chord

import (
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/fxamacker/cbor/v2"
)

func TestRingOfOne(t *testing.T) {
	n := New(Config{Self: peer(9)})
	for range 100 {
		if out := n.Tick(); len(out) > 0 {
			t.Fatalf("a lone node sent %v", out)
		}
	}
	view := n.View()
	if !n.Joined() || !n.Route(id(3)).Mine || len(view.Successors) != 0 || len(view.Fingers) != 256 || view.Fingers[255].Peer != peer(9) {
		t.Errorf("joined %v, route %v, view %v", n.Joined(), n.Route(id(3)), view)
	}
}

func TestDeadHintsDoNoHarm(t *testing.T) {
	s := ring(t, 3, 10)
	n := s.start(peer(20), 3)
	s.post(n.Join(peer(1), peer(2), peer(20), peer(30)))
	s.run(60)
	if n.Joined() || !n.Route(id(5)).Mine {
		t.Errorf("joined %v, route %v", n.Joined(), n.Route(id(5)))
	}
	s.post(n.Join(peer(3), peer(10)))
	s.deliver()
	s.wantSuccessors(20, 10)
	s.wantSuccessors(10, 20)
	if !n.Joined() {
		t.Error("the node has not joined")
	}
}

func TestJoinMergesTwoRings(t *testing.T) {
	// In the second case 11 learns of no better successor than its own.
	for _, other := range [][]int{{11, 25, 35}, {11, 12, 13}} {
		s := ring(t, 5, 10, 20, 30)
		for at, n := range ring(t, 5, other...).nodes {
			s.nodes[at] = n
		}
		s.post(s.nodes[11].Join(peer(30)))
		s.run(8)
		s.wantSuccessors(10, slices.Sorted(slices.Values(append(other, 20, 30)))...)
	}
}

func TestRingThatWindsTwiceIsUnwound(t *testing.T) {
	s := ring(t, 1)
	order := []int{0, 20, 40, 10, 30}
	for i, at := range order {
		n := s.start(peer(at), 1)
		n.setSuccessors([]Peer{peer(order[(i+1)%5])})
		n.rectify(peer(order[(i+4)%5]))
	}
	s.run(200)
	for _, at := range order {
		s.wantSuccessors(at, (at+10)%50)
	}
}

func TestPeerReturnsAtANewAddress(t *testing.T) {
	s := ring(t, 3, 10, 20, 30, 40)
	moved := Peer{ID: id(30), Addr: strings.Repeat("long.", 50) + "example:4170"}
	s.post(s.start(moved, 3).Join(peer(10)))
	s.run(8)
	for _, at := range []int{10, 20, 40} {
		// Word that the old address is dead says nothing of the new one.
		s.nodes[at].Unreachable(peer(30))
		if got := s.nodes[at].Successors(); !slices.Contains(got, moved) || len(got) != 3 {
			t.Errorf("the successors of %d are %v", at, got)
		}
	}
	s.wantSuccessors(30, 40, 10, 20)
}

func TestForgottenPeerStaysForgotten(t *testing.T) {
	s := ring(t, 3, 10, 20, 30, 40)
	s.kill(30)
	s.post(s.nodes[10].Forget(id(30)))
	for range 100 {
		s.run(1)
		s.wantSuccessors(10, 20, 40)
	}
	if slices.Contains(s.nodes[10].Known(), peer(30)) {
		t.Error("the peer is still known")
	}
}

func TestLeaverStaysOutUntilItJoins(t *testing.T) {
	s := ring(t, 3, 10, 20, 30)
	s.nodes[20].Leave() // and every leave message is lost
	s.run(10)
	s.wantSuccessors(10, 30)
	s.wantSuccessors(20)
	s.post(s.nodes[20].Join(peer(30)))
	s.run(8)
	s.wantSuccessors(10, 20, 30)
}

func TestStateIsBounded(t *testing.T) {
	n := New(Config{Self: peer(1)})
	for i := range 5000 {
		stranger := Peer{ID: ID{0: byte(i), 1: byte(i >> 8), 2: 1}}
		n.Step(Message{From: stranger, To: peer(1), Kind: kindNotify})
		n.Join(Peer{ID: ID{0: byte(i), 1: byte(i >> 8), 2: 2}})
		n.Unreachable(Peer{ID: ID{0: byte(i), 1: byte(i >> 8), 2: 3}})
		n.Forget(ID{0: byte(i), 1: byte(i >> 8), 2: 4})
	}
	checkInvariants(t, n)
}

func TestMalformedMessagesAreIgnored(t *testing.T) {
	n := ring(t, 3, 10, 20, 30).nodes[10]
	before := n.View()
	for name, spoil := range map[string]func(*Message){
		"no kind":         func(m *Message) { m.Kind = 0 },
		"unknown kind":    func(m *Message) { m.Kind = 200 },
		"for another":     func(m *Message) { m.To = peer(11) },
		"from itself":     func(m *Message) { m.From = peer(10) },
		"wide sender":     func(m *Message) { m.From = peer(64) },
		"wide successor":  func(m *Message) { m.Peers = []Peer{peer(99)} },
		"long address":    func(m *Message) { m.From.Addr = strings.Repeat("a", maxAddr+1) },
		"too many peers":  func(m *Message) { m.Peers = make([]Peer, MaxSuccessors+1) },
		"too many finals": func(m *Message) { m.Final = 1 },
		"no key":          func(m *Message) { m.Kind = kindFind },
	} {
		m := Message{From: peer(5), To: peer(10), Kind: kindNotify}
		spoil(&m)
		if out := n.Step(m); len(out) > 0 || !reflect.DeepEqual(n.View(), before) {
			t.Errorf("%s: the node sent %v or changed", name, out)
		}
	}
}

func TestMessageSurvivesEncoding(t *testing.T) {
	sent := Message{From: peer(1), To: peer(2), Kind: kindFound, Key: new(id(3)), Predecessor: new(peer(4)), Peers: []Peer{peer(5)}, Final: 1}
	data, err := cbor.Marshal(sent)
	if err != nil {
		t.Fatal(err)
	}
	var got Message
	if err := cbor.Unmarshal(data, &got); err != nil || !reflect.DeepEqual(got, sent) {
		t.Errorf("got %v, error %v", got, err)
	}
}

func checkInvariants(t *testing.T, n *Node) {
	t.Helper()
	self := n.cfg.Self.ID
	for _, list := range [][]Peer{n.successors, n.fingers.peers} {
		last := self
		for _, p := range list {
			if !between(last, p.ID, self) {
				t.Fatalf("%v is not in clockwise order", numbers(list))
			}
			last = p.ID
		}
	}
	if p, ok := n.Predecessor(); ok && p.ID == self {
		t.Fatal("the node is its own predecessor")
	}
	if len(n.successors) > n.cfg.Successors || len(n.Known()) > maxKnown || len(n.cache.tags) != len(n.cache.all) ||
		len(n.cache.forgotten) > maxForgotten || len(n.waits) > maxWaits ||
		len(n.merges) > maxKnown || len(n.searches) > maxMerges+1 || len(n.View().Fingers) != n.cfg.Bits {
		t.Fatalf("a table has outgrown its bound: %+v", n)
	}
}

// FuzzStep reads its input as a series of calls, with messages that are well
// formed but say anything.
func FuzzStep(f *testing.F) {
	f.Add([]byte("\x02\x05\x01\x14\x1e\x01\x03\x14\x0c\x05\x09\x00\x07\x14\x00\x00\x00\x00\x05\x14\x2a\x2b\x0a\x01"))
	f.Add([]byte("a ring of three hears a long run of nonsense from peers that it has never met"))
	f.Fuzz(func(t *testing.T, script []byte) {
		n := ring(t, 2, 10, 20, 30, 50).nodes[10]
		for ; len(script) >= 6; script = script[6:] {
			at := func(i int) Peer { return Peer{ID: id(int(script[i] % 64)), Addr: string('0' + rune(script[i]))} }
			switch call := script[0] % 12; call {
			case 0:
				n.Join(at(1), at(2))
			case 7:
				n.Unreachable(at(1))
			case 8:
				n.Forget(at(1).ID)
			case 9, 10, 11:
				for range script[1] % 20 {
					n.Tick()
				}
			default:
				n.Step(Message{
					From: at(1), To: peer(10), Kind: kind(call), Key: new(at(2).ID),
					Predecessor: new(at(2)), Peers: []Peer{at(3), at(4)}, Final: script[5] % 3,
				})
			}
			checkInvariants(t, n)
			if route := n.Route(at(5).ID); route.Mine != (len(route.Hops) == 0) {
				t.Fatalf("the route %v leads nowhere", route)
			}
		}
	})
}
