package protocol

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"errors"
	"log/slog"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/ringvault/ringvault/chord"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("unexpected error: %v", err)
	}
}

func wantError(t testing.TB, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Fatalf("got the error %v, want one with %q", err, text)
	}
}

func wantIs(t testing.TB, err, target error) {
	t.Helper()
	if !errors.Is(err, target) {
		t.Fatalf("got the error %v, want %v", err, target)
	}
}

// wantRefusal checks for an error that does not make the peer look dead.
func wantRefusal(t testing.TB, err error, text string) {
	t.Helper()
	if wantError(t, err, text); errors.Is(err, ErrUnreachable) {
		t.Fatalf("%v counts as no answer", err)
	}
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	poll, giveUp := time.NewTicker(5*time.Millisecond), time.After(time.Minute)
	defer poll.Stop()
	for !holds() {
		select {
		case <-poll.C:
		case <-giveUp:
			t.Fatalf("it never happened that %s", what)
		}
	}
}

func keyOf(name string) ed25519.PrivateKey {
	seed := sha256.Sum256([]byte(name))
	return ed25519.NewKeyFromSeed(seed[:])
}

func noise(seed byte, size int) []byte {
	b := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(b)
	return b
}

func founderChain(t testing.TB, ring string) Chain {
	t.Helper()
	chain, err := FoundRing(keyOf(ring), MemberOf(keyOf("founder")))
	check(t, err)
	return chain
}

func memberChain(t testing.TB, ring, name string) Chain {
	t.Helper()
	chain, err := founderChain(t, ring).Admit(keyOf("founder"), MemberOf(keyOf(name)), false)
	check(t, err)
	return chain
}

func credentialsOf(t testing.TB, ring, name string) Credentials {
	t.Helper()
	c, err := memberChain(t, ring, name).Credentials(keyOf(name), keyOf("peer of "+name), name)
	check(t, err)
	return c
}

// cuttable is a socket that can lose all that it sends, as a crashed or frozen peer does.
type cuttable struct {
	net.PacketConn
	cut atomic.Bool
}

func (c *cuttable) WriteTo(b []byte, to net.Addr) (int, error) {
	if c.cut.Load() {
		return len(b), nil
	}
	return c.PacketConn.WriteTo(b, to)
}

func (c *cuttable) SetReadBuffer(n int) error { return c.PacketConn.(*net.UDPConn).SetReadBuffer(n) }

func (c *cuttable) SetWriteBuffer(n int) error { return c.PacketConn.(*net.UDPConn).SetWriteBuffer(n) }

// node is a transport on loopback, with what its callbacks were told.
type node struct {
	*Transport
	peer   chord.Peer
	socket *cuttable // nil unless asked for
	close  func() error

	mu      sync.Mutex // guards dead and revoked
	dead    []chord.Peer
	revoked []MemberID
}

// setup describes a node. Its timings are too long to matter unless they are set.
type setup struct {
	name           string
	credentials    *Credentials
	addr           string
	socket         net.PacketConn // replaces the one on loopback
	cuttable       bool
	silence, stall time.Duration
	uploadLimit    int64
	handle         func(*Transport)
	listed         func(chord.ID) string
}

func start(t testing.TB, s setup) *node {
	t.Helper()
	if s.credentials == nil {
		s.credentials = new(credentialsOf(t, "ring", s.name))
	}
	socket := s.socket
	if socket == nil {
		var err error
		socket, err = net.ListenPacket("udp", cmp.Or(s.addr, "127.0.0.1:0"))
		check(t, err)
	}
	n := &node{peer: chord.Peer{ID: s.credentials.Peer, Addr: socket.LocalAddr().String()}}
	if s.cuttable {
		n.socket = &cuttable{PacketConn: socket}
		socket = n.socket
	}
	n.Transport = NewTransport(socket, TransportConfig{
		Credentials: *s.credentials, Admit: n.admit, Dead: n.noteDead, Listed: s.listed, UploadLimit: s.uploadLimit,
		Silence: cmp.Or(s.silence, time.Minute), Stall: cmp.Or(s.stall, time.Minute), Log: slog.New(slog.DiscardHandler),
	})
	n.close = sync.OnceValue(n.Close)
	t.Cleanup(func() { check(t, n.close()) })
	if s.handle != nil {
		s.handle(n.Transport)
	}
	check(t, n.Serve())
	return n
}

func (n *node) admit(id Identity) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	if slices.Contains(n.revoked, id.Member) {
		return ErrRevoked
	}
	return nil
}

func (n *node) revoke(other *node) {
	n.mu.Lock()
	n.revoked = append(n.revoked, other.Self().Member)
	n.mu.Unlock()
	n.Readmit()
}

func (n *node) noteDead(p chord.Peer) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.dead = append(n.dead, p)
}

func (n *node) reportedDead(other *node) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return slices.Contains(n.dead, other.peer)
}

func (n *node) ping(to chord.Peer) error {
	_, err := Ping.Call(context.Background(), n.Transport, to, None{})
	return err
}

// crash stops a node without a word to anyone.
func (n *node) crash(t testing.TB) {
	n.socket.cut.Store(true)
	check(t, n.close())
}

// Methods for tests, one on each lane.
var (
	ask  = Method[[]byte, []byte]{code: 200, name: "ASK", limit: brief}
	haul = Method[None, None]{code: 201, name: "HAUL", lane: bulkLane, limit: brief}
)

func echo(t *Transport) {
	ask.Handle(t, func(_ context.Context, _ *Request, req []byte) ([]byte, error) { return req, nil })
	haul.Handle(t, func(_ context.Context, r *Request, _ None) (None, error) {
		body, err := r.ReadBody(make([]byte, r.BodyLength))
		r.Attach(body, nil)
		return None{}, err
	})
}

// hang has both methods report their start, and then wait until their caller is gone.
func hang(started chan<- None) func(*Transport) {
	wait := func(ctx context.Context) error {
		started <- None{}
		<-ctx.Done()
		return ctx.Err()
	}
	return func(t *Transport) {
		ask.Handle(t, func(ctx context.Context, _ *Request, _ []byte) ([]byte, error) { return nil, wait(ctx) })
		haul.Handle(t, func(ctx context.Context, _ *Request, _ None) (None, error) { return None{}, wait(ctx) })
	}
}

func (n *node) ask(to *node, req []byte) ([]byte, error) {
	return ask.Call(context.Background(), n.Transport, to.peer, req)
}

func (n *node) haul(to *node, body []byte) ([]byte, error) {
	reply, err := haul.Exchange(context.Background(), n.Transport, to.peer, None{}, body, make([]byte, len(body)))
	return reply.Body, err
}

// onEachLane runs a test with a call on the control lane, and with one on the bulk lane.
func onEachLane(t *testing.T, test func(t *testing.T, call func(from, to *node) error)) {
	t.Parallel()
	for name, method := range map[string]func(*node, *node, []byte) ([]byte, error){"control": (*node).ask, "bulk": (*node).haul} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, func(from, to *node) error {
				_, err := method(from, to, []byte("x"))
				return err
			})
		})
	}
}

func inBackground(f func() error) <-chan error {
	result := make(chan error, 1)
	go func() { result <- f() }()
	return result
}
