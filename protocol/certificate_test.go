package protocol

import (
	"context"
	"crypto/ed25519"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/ringvault/ringvault/chord"
)

func TestChainSaysWhoAdmittedWhom(t *testing.T) {
	admin, err := founderChain(t, "ring").Admit(keyOf("founder"), MemberOf(keyOf("admin")), true)
	check(t, err)
	plain, err := admin.Admit(keyOf("admin"), MemberOf(keyOf("plain")), false)
	check(t, err)
	above, err := admin.Check()
	check(t, err)
	m, err := plain.Check()
	check(t, err)
	if !above.Admin || m.Admin || m.Ring != above.Ring || m.Member != MemberOf(keyOf("plain")) ||
		!slices.Equal(m.Sponsors, []MemberID{above.Member, MemberOf(keyOf("founder"))}) {
		t.Fatalf("the memberships are %+v and %+v", above, m)
	}
}

func TestPlainMemberCannotAdmit(t *testing.T) {
	plain := memberChain(t, "ring", "plain")
	_, err := plain.Admit(keyOf("plain"), MemberOf(keyOf("friend")), false)
	wantError(t, err, "only an admin")
	cert, err := certify(authority(false), keyOf("friend").Public().(ed25519.PublicKey), plain[0], keyOf("plain"))
	check(t, err)
	_, err = append(Chain{cert}, plain...).Check()
	wantError(t, err, "may not admit")
}

func TestBadChains(t *testing.T) {
	good, other := memberChain(t, "ring", "a"), memberChain(t, "other ring", "a")
	for want, chain := range map[string]Chain{
		"cannot have 0":  nil,
		"cannot have 1":  good[:1],
		"cannot have 60": slices.Repeat(good, 20),
		"is broken":      {good[0], good[1], other[2]},
		"cannot read":    {good[0], good[1][:50], good[2]},
		"the limit is":   {make([]byte, maxCertificate+1), good[2]},
	} {
		_, err := chain.Check()
		wantError(t, err, want)
	}
	_, err := Chain{}.Admit(keyOf("a"), MemberID{}, false)
	wantError(t, err, "empty")
	_, err = good.Credentials(keyOf("b"), keyOf("peer"), "name")
	wantError(t, err, "cannot make a certificate")
	_, err = identify(append([][]byte{credentialsOf(t, "ring", "b").chain[0]}, good...))
	wantError(t, err, "not signed by its member")
}

func TestMemberCannotPassForItsSponsor(t *testing.T) {
	posing := credentialsOf(t, "ring", "a")
	posing.chain, posing.key = posing.chain[1:], keyOf("a")
	a, b := start(t, setup{credentials: &posing}), start(t, setup{name: "b"})
	wantIs(t, a.ping(b.peer), ErrUnreachable)
	wantError(t, b.ping(chord.Peer{Addr: a.peer.Addr}), "in place of a peer's")
}

func TestLongestChainConnects(t *testing.T) {
	chain, key := founderChain(t, "ring"), keyOf("founder")
	for len(chain) < maxChain {
		next := keyOf(strconv.Itoa(len(chain)))
		longer, err := chain.Admit(key, MemberOf(next), true)
		check(t, err)
		chain, key = longer, next
	}
	_, err := chain.Admit(key, MemberID{}, false)
	wantError(t, err, "which is the limit")
	credentials, err := chain.Credentials(key, keyOf("peer"), string(slices.Repeat([]byte("n"), 255)))
	check(t, err)
	a, b := start(t, setup{credentials: &credentials}), start(t, setup{name: "b"})
	check(t, a.ping(b.peer))
	check(t, b.ping(a.peer))
}

func TestPeerOfAnotherRingIsRefused(t *testing.T) {
	a, foreign := start(t, setup{name: "a"}), credentialsOf(t, "other ring", "b")
	b := start(t, setup{credentials: &foreign})
	wantIs(t, a.ping(b.peer), ErrOtherRing)
	wantIs(t, b.ping(chord.Peer{Addr: a.peer.Addr}), ErrOtherRing)

	// A caller that has no objection of its own is still refused.
	foreign.Ring = a.Self().Ring
	wantError(t, start(t, setup{credentials: &foreign}).ping(a.peer), "bad certificate")
}

func startStranger(t *testing.T, ring RingID, name string) *node {
	credentials, err := StrangerCredentials(ring, keyOf(name))
	check(t, err)
	return start(t, setup{credentials: &credentials})
}

func welcome(tr *Transport) {
	echo(tr)
	Redeem.Handle(tr, func(_ context.Context, r *Request, _ Redemption) (Admission, error) {
		return Admission{Peers: []chord.Peer{{ID: chord.ID(r.From.Member)}, {ID: r.From.Peer}}}, nil
	})
}

func TestStrangerMayCallOnlyOpenMethods(t *testing.T) {
	b := start(t, setup{name: "b", handle: welcome})
	s := startStranger(t, b.Self().Ring, "stranger")
	wantRefusal(t, s.ping(b.peer), "only members")
	_, err := s.haul(b, []byte("body"))
	wantRefusal(t, err, "only members")
	_, err = Method[[]byte, None]{code: Redeem.code, limit: brief}.Call(t.Context(), s.Transport, b.peer, make([]byte, 1<<20))
	wantRefusal(t, err, "over the limits")
	got, err := Redeem.Call(t.Context(), s.Transport, b.peer, Redemption{})
	if want := []chord.Peer{{ID: chord.ID(s.Self().Member)}, {}}; err != nil || !slices.Equal(got.Peers, want) {
		t.Fatalf("the stranger was seen as %v, %v", got.Peers, err)
	}
	wantIs(t, b.ping(s.peer), ErrOtherRing)
	_, err = Redeem.Call(t.Context(), startStranger(t, RingID{1}, "lost").Transport, b.peer, Redemption{})
	wantIs(t, err, ErrOtherRing)
}

func TestStrangerCanHaveLittleBuffered(t *testing.T) {
	b := start(t, setup{name: "b"})
	conn, err := startStranger(t, b.Self().Ring, "stranger").links.dial(b.peer)
	check(t, err)
	// The first request never ends, so nothing that follows is read.
	taken := 0
	for _, size := range []int{1, MaxChunk} {
		stream, err := conn.openStream(t.Context())
		check(t, err)
		check(t, stream.SetWriteDeadline(time.Now().Add(time.Second)))
		n, _ := stream.Write(make([]byte, size)) // it is to run into the deadline
		taken += n
	}
	if taken > firstWindow+4096 {
		t.Errorf("the peer took %d bytes", taken)
	}
}

func TestStrangersCannotCrowdOutMembers(t *testing.T) {
	b := start(t, setup{name: "b", handle: welcome})
	for i := range maxStrangers + 1 {
		_, err := Redeem.Call(t.Context(), startStranger(t, b.Self().Ring, strconv.Itoa(i)).Transport, b.peer, Redemption{})
		if i < maxStrangers {
			check(t, err)
		} else {
			wantError(t, err, "too many connections")
		}
	}
	check(t, start(t, setup{name: "a"}).ping(b.peer))
}

func TestRevokedMemberIsCutOff(t *testing.T) {
	onEachLane(t, func(t *testing.T, call func(from, to *node) error) {
		started := make(chan None, 2)
		a, b := start(t, setup{name: "a", handle: hang(started)}), start(t, setup{name: "b", handle: hang(started)})
		c := start(t, setup{name: "c"})
		check(t, c.ping(b.peer))
		incoming, outgoing := inBackground(func() error { return call(a, b) }), inBackground(func() error { return call(b, a) })
		<-started
		<-started
		b.revoke(a)
		wantIs(t, <-incoming, ErrRevoked)
		wantIs(t, <-outgoing, ErrUnreachable)
		for range 5 {
			wantIs(t, call(a, b), ErrRevoked)
			wantIs(t, call(b, a), ErrUnreachable)
		}
		if len(started) > 0 {
			t.Error("a handler ran after the revocation")
		}
		check(t, c.ping(b.peer))
	})
}

func FuzzChain(f *testing.F) {
	c := credentialsOf(f, "ring", "a")
	f.Add(c.chain[0], c.chain[1], c.chain[2])
	f.Add(c.chain[1], c.chain[2], c.chain[3])
	f.Fuzz(func(t *testing.T, leaf, member, admin []byte) {
		if id, err := identify([][]byte{leaf, member, admin, c.chain[3]}); err == nil && (id.Member != c.Member || id.Peer != c.Peer) {
			t.Fatalf("a chain that nobody signed gives %+v", id)
		}
	})
}
