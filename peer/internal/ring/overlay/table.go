package overlay

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/protocol"
)

const (
	// Messages beyond these limits are dropped, which chord tolerates like any lost message.
	maxQueued  = 1024
	maxSending = 256
	// clientHops is how many ways into the ring a client-only peer tries for one key.
	clientHops = 16
)

// TableConfig sets up a Table.
type TableConfig struct {
	Self chord.Peer
	// ClientOnly peers take no place on the ring. They route through the peers that Entries lists from a key on.
	ClientOnly bool
	Entries    func(key chord.ID, limit int) []chord.Peer
	Seed       uint64
	Log        *slog.Logger
}

// Table is a peer's view of the ring: its predecessor, successors and fingers. It owns the chord state machine, and
// queues that machine's messages for a Router to send. It does no I/O, and is safe for concurrent use.
type Table struct {
	cfg     TableConfig
	outbox  chan chord.Message
	changed timing.Signal
	opened  chan struct{}
	opening sync.Once

	mu          sync.Mutex // guards the fields below
	node        *chord.Node
	left        bool
	hints       []chord.Peer
	predecessor chord.Peer
	successors  []chord.Peer
}

// NewTable returns a ring of one.
func NewTable(cfg TableConfig) *Table {
	return &Table{
		cfg: cfg, outbox: make(chan chord.Message, maxQueued), opened: make(chan struct{}),
		node: chord.New(chord.Config{Self: cfg.Self, Seed: cfg.Seed}),
	}
}

// Open lets routed messages through. Call it once the peer has looked for its ring: if it found none, it is then
// responsible for every key.
func (t *Table) Open() { t.opening.Do(func() { close(t.opened) }) }

// Step answers CHORD.
func (t *Table) Step(_ context.Context, from protocol.Identity, m chord.Message) (protocol.None, error) {
	if m.From.ID != from.Peer {
		return protocol.None{}, errors.New("the message names another sender")
	}
	t.drive(func(n *chord.Node) []chord.Message { return n.Step(m) })
	return protocol.None{}, nil
}

func (t *Table) drive(step func(*chord.Node) []chord.Message) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.left || t.cfg.ClientOnly {
		return
	}
	for _, m := range step(t.node) {
		select {
		case t.outbox <- m:
		default:
			t.cfg.Log.Debug("dropped a message to the ring: the queue is full", "to", m.To.Addr)
		}
	}
	predecessor, _ := t.node.Predecessor()
	if successors := t.node.Successors(); predecessor != t.predecessor || !slices.Equal(successors, t.successors) {
		t.predecessor, t.successors = predecessor, slices.Clone(successors)
		t.changed.Notify()
	}
	if len(t.successors) > 0 {
		t.Open()
	}
}

// awaitOpen holds back the messages that neighbours send to a peer that has just restarted, until Open. With empty
// tables, the peer would take itself to be responsible for every key.
func (t *Table) awaitOpen(ctx context.Context) error {
	select {
	case <-t.opened:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// Join merges with the ring of the given peers, some of which may be dead.
func (t *Table) Join(via []chord.Peer) {
	via = slices.DeleteFunc(slices.Clone(via), func(p chord.Peer) bool { return p.ID == t.cfg.Self.ID })
	if len(via) == 0 {
		return
	}
	t.mu.Lock()
	t.hints = via
	t.mu.Unlock()
	t.drive(func(n *chord.Node) []chord.Message { return n.Join(via...) })
}

// Unreachable takes a peer that does not answer out of the tables.
func (t *Table) Unreachable(p chord.Peer) {
	t.drive(func(n *chord.Node) []chord.Message { return n.Unreachable(p) })
}

// Forget drops a peer that left or was revoked.
func (t *Table) Forget(id chord.ID) {
	t.drive(func(n *chord.Node) []chord.Message { return n.Forget(id) })
}

// Changed gives a channel that is closed when the predecessor or the successor list next changes.
func (t *Table) Changed() <-chan struct{} { return t.changed.Next() }

// Predecessor gives the peer before this one, if it is known.
func (t *Table) Predecessor() (chord.Peer, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.predecessor, t.predecessor != chord.Peer{} && t.predecessor.ID != t.cfg.Self.ID
}

// Successors gives the successor list, which the caller must not change. It is empty on a peer that is alone.
func (t *Table) Successors() []chord.Peer {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.successors
}

// Arc says where the keys of this peer begin, if it knows. A lone peer has the whole ring.
func (t *Table) Arc() (from chord.ID, known bool) {
	if p, ok := t.Predecessor(); ok {
		return p.ID, true
	}
	return t.cfg.Self.ID, !t.cfg.ClientOnly && len(t.Successors()) == 0
}

// View gives the routing table.
func (t *Table) View() chord.View {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.node.View()
}

// route gives the ways to a key, best first.
func (t *Table) route(key chord.ID) (route chord.Route) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.cfg.ClientOnly {
		return t.node.Route(key)
	}
	for _, p := range slices.Concat(t.cfg.Entries(key, clientHops), t.hints[:min(len(t.hints), clientHops)]) {
		route.Hops = append(route.Hops, chord.Hop{Peer: p})
	}
	return route
}

// leave ends the table's part in the ring, and gives the messages that tell the neighbours.
func (t *Table) leave() []chord.Message {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.left = true
	return t.node.Leave()
}
