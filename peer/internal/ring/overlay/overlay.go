// Package overlay keeps a peer in the ring. It drives the chord state machine
// over the transport, and carries messages hop by hop to the peers that are
// responsible for their keys.
package overlay

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/member/roster"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/protocol"
)

const (
	// Messages beyond these are dropped, which chord takes as loss.
	maxQueued  = 1024
	maxSending = 256
	// clientHops is how many ways into the ring a client-only peer tries for one key.
	clientHops = 16
)

// Config sets up an Overlay.
type Config struct {
	Self protocol.Holder
	// ClientOnly peers take no place on the ring, and route through those that do.
	ClientOnly bool
	Transport  *protocol.Transport
	Roster     *roster.Roster
	Timing     timing.Timing
	Log        *slog.Logger
}

// Overlay is safe for concurrent use, once all handlers are set.
type Overlay struct {
	Config
	// Lookups counts the routed items that have ended at this peer, and Hops the hops that they took.
	Lookups, Hops atomic.Int64

	// local maps each method to its handler, for calls to this very peer.
	local   map[any]any
	outbox  chan chord.Message
	changed timing.Bell
	opened  chan struct{}
	// Open says that the peer has looked for its ring, and may answer for itself if it found none.
	Open func()

	mu          sync.Mutex // guards the fields below
	node        *chord.Node
	left        bool
	hints       []chord.Peer
	predecessor chord.Peer
	successors  []chord.Peer
}

// New returns a ring of one.
func New(cfg Config) *Overlay {
	o := &Overlay{
		Config: cfg,
		local:  map[any]any{},
		outbox: make(chan chord.Message, maxQueued),
		node:   chord.New(chord.Config{Self: cfg.Self.Peer, Seed: rand.Uint64()}),
	}
	o.opened = make(chan struct{})
	o.Open = sync.OnceFunc(func() { close(o.opened) })
	if !cfg.ClientOnly {
		Answer(o, protocol.Chord, o.receive)
	}
	o.answerLookups()
	return o
}

// Run keeps the tables up to date until ctx ends.
func (o *Overlay) Run(ctx context.Context) {
	var sending sync.WaitGroup
	defer sending.Wait()
	slots := make(chan struct{}, maxSending)
	tick := time.NewTicker(o.Timing.Tick)
	defer tick.Stop()
	if o.ClientOnly {
		tick.Stop()
	}
	for {
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
			o.drive((*chord.Node).Tick)
		case m := <-o.outbox:
			select {
			case slots <- struct{}{}:
				sending.Go(func() { o.send(ctx, m); <-slots })
			default:
				o.Log.Debug("dropped a message to the ring: too many are under way", "to", m.To.Addr)
			}
		}
	}
}

func (o *Overlay) send(ctx context.Context, m chord.Message) {
	// The transport itself reports a peer that does not answer.
	if _, err := protocol.Chord.Call(ctx, o.Transport, m.To, m); err != nil && ctx.Err() == nil && !errors.Is(err, protocol.ErrUnreachable) {
		o.Log.Debug("a peer refused a message of the ring", "peer", o.Roster.Name(m.To.ID), "cause", err)
	}
}

func (o *Overlay) receive(_ context.Context, from protocol.Identity, m chord.Message) (protocol.None, error) {
	if m.From.ID != from.Peer {
		return protocol.None{}, errors.New("the message names another sender")
	}
	o.drive(func(n *chord.Node) []chord.Message { return n.Step(m) })
	return protocol.None{}, nil
}

func (o *Overlay) drive(step func(*chord.Node) []chord.Message) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.left || o.ClientOnly {
		return
	}
	for _, m := range step(o.node) {
		select {
		case o.outbox <- m:
		default:
			o.Log.Debug("dropped a message to the ring: the queue is full", "to", m.To.Addr)
		}
	}
	predecessor, _ := o.node.Predecessor()
	if successors := o.node.Successors(); predecessor != o.predecessor || !slices.Equal(successors, o.successors) {
		o.predecessor, o.successors = predecessor, slices.Clone(successors)
		o.changed.Ring()
	}
	if len(o.successors) > 0 {
		o.Open()
	}
}

// awaitOpen holds back messages that neighbours send to a peer that has just
// restarted. With empty tables it would take itself for the whole ring.
func (o *Overlay) awaitOpen(ctx context.Context) error {
	select {
	case <-o.opened:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// Join merges with the ring of the given peers. Dead ones do no harm.
func (o *Overlay) Join(via []chord.Peer) {
	via = slices.DeleteFunc(slices.Clone(via), func(p chord.Peer) bool { return p.ID == o.Self.Peer.ID })
	if len(via) == 0 {
		return
	}
	o.mu.Lock()
	o.hints = via
	o.mu.Unlock()
	o.drive(func(n *chord.Node) []chord.Message { return n.Join(via...) })
}

// Unreachable takes a peer that does not answer out of the tables.
func (o *Overlay) Unreachable(p chord.Peer) {
	o.drive(func(n *chord.Node) []chord.Message { return n.Unreachable(p) })
}

// Forget drops a peer that left or was revoked.
func (o *Overlay) Forget(id chord.ID) {
	o.drive(func(n *chord.Node) []chord.Message { return n.Forget(id) })
}

// Leave tells the neighbours to close the gap, and stops taking part.
func (o *Overlay) Leave(ctx context.Context) {
	o.mu.Lock()
	farewells := o.node.Leave()
	o.left = true
	o.mu.Unlock()
	var sending sync.WaitGroup
	for _, m := range farewells {
		sending.Go(func() { o.send(ctx, m) })
	}
	sending.Wait()
}

// Changed is closed when the predecessor or the successor list next changes.
func (o *Overlay) Changed() <-chan struct{} { return o.changed.Next() }

// Predecessor gives the peer before this one, if it is known.
func (o *Overlay) Predecessor() (chord.Peer, bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.predecessor, o.predecessor != chord.Peer{} && o.predecessor.ID != o.Self.Peer.ID
}

// Successors gives the successor list, which the caller must not change. It is
// empty on a peer that is alone.
func (o *Overlay) Successors() []chord.Peer {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.successors
}

// Arc says where the keys of this peer begin, if it knows. A lone peer has the whole ring.
func (o *Overlay) Arc() (from chord.ID, known bool) {
	if p, ok := o.Predecessor(); ok {
		return p.ID, true
	}
	return o.Self.Peer.ID, !o.ClientOnly && len(o.Successors()) == 0
}

// View gives the routing table.
func (o *Overlay) View() chord.View {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.node.View()
}

// Route gives the ways to a key, best first.
func (o *Overlay) Route(key chord.ID) (route chord.Route) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if !o.ClientOnly {
		return o.node.Route(key)
	}
	for _, m := range o.Roster.From(key, clientHops) {
		route.Hops = append(route.Hops, chord.Hop{Peer: m.Peer})
	}
	for _, p := range o.hints[:min(len(o.hints), clientHops)] {
		route.Hops = append(route.Hops, chord.Hop{Peer: p})
	}
	return route
}

// Names gives the members' names of some peers, for logs.
func (o *Overlay) Names(peers []chord.Peer) []string {
	names := make([]string, len(peers))
	for i, p := range peers {
		names[i] = o.Roster.Name(p.ID)
	}
	return names
}
