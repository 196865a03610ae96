package admission

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"time"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/member/identity"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/protocol"
)

const (
	// maxHints bounds the peers that are remembered outside the roster.
	maxHints    = 32
	maxContacts = 3
	// generation is what a recovery adds to the version of a listing, so that the old peer's changes never win.
	generation = 1 << 32
)

// Presence gets a peer into its ring and keeps it listed there.
type Presence struct {
	Config
	// Port is the one that the peer listens on.
	Port int
	// Rebuilt says that its database was lost.
	Rebuilt bool
	turn    timing.Turn
}

// NewPresence does no I/O.
func NewPresence(cfg Config, port int, rebuilt bool) *Presence {
	return &Presence{Config: cfg, Port: port, Rebuilt: rebuilt, turn: timing.NewTurn()}
}

// ListLoss notes a lost database in the peer's own roster. Call it before the peer serves, so that
// nobody takes its empty answers for proof.
func (p *Presence) ListLoss(ctx context.Context) error {
	memory, address := p.Notebook.Read(), p.Ring.Self.Peer.Addr
	if p.unchecked() {
		address = memory.Address
	}
	if !p.Rebuilt || memory.Listed == 0 || p.unchecked() && address == "" {
		return nil // Enter does it
	}
	ctx, cancel := context.WithTimeout(ctx, p.Ring.Timing.Silence/4)
	defer cancel()
	return p.listAt(ctx, address, false)
}

// Enter joins the ring through the hints and the peers remembered. A peer that
// has been in it before starts also when nobody answers.
func (p *Presence) Enter(ctx context.Context, hints []chord.Peer) error {
	ring, memory := p.Ring, p.Notebook.Read()
	var via []chord.Peer
	for _, peer := range slices.Concat(hints, memory.Peers, ring.Roster.Peers()) {
		if peer.ID != ring.Self.Peer.ID && len(via) < 2*maxHints && !slices.Contains(via, peer) {
			via = append(via, peer)
		}
	}
	// Only a newcomer, or a peer whose address is yet to be checked, needs an answer.
	patience := ring.Timing.Silence / 4
	if memory.Listed == 0 || p.unchecked() {
		patience = ring.Timing.Stall
	}
	var contact chord.Peer
	var err, failure error
	// The first to answer may be about to stop, or to leave.
	for tried, left := 1, slices.Clone(via); ; tried++ {
		if contact, err = p.firstToAnswer(ctx, left, patience); err != nil {
			break
		}
		failure = p.meet(ctx, contact, memory.Listed == 0)
		if left = slices.DeleteFunc(left, func(peer chord.Peer) bool { return peer == contact }); !silence(failure) || tried == maxContacts {
			break
		}
	}
	switch {
	case errors.Is(err, protocol.ErrRevoked):
		return &client.Error{Code: client.Left, Message: "this member was revoked, so the ring no longer admits it"}
	case err != nil && memory.Listed == 0 && len(via) > 0:
		return &client.Error{Message: "cannot reach the ring: " + err.Error(), Hint: "the peer keeps its membership: check --listen, and START it again without the ticket or kit"}
	case len(via) == 0:
		// A founder's address is checked by the first newcomer, who dials it.
		if err := p.Notebook.Update(func(m *identity.Memory) { m.Address = ring.Self.Peer.Addr }); err != nil {
			ring.Log.Warn("cannot write the peer's memory", "cause", err)
		}
	case err == nil && failure != nil:
		return failure
	case err == nil:
		ring.Join([]chord.Peer{contact})
		p.awaitNeighbours(ctx)
	}
	ring.Join(via)
	// Peers that are off learn of the listing later, so they are not waited for.
	ctx, cancel := context.WithTimeout(ctx, ring.Timing.Silence/4)
	defer cancel()
	return p.list(ctx, false)
}

func (p *Presence) meet(ctx context.Context, contact chord.Peer, newcomer bool) error {
	if err := p.checkAddress(ctx, contact); err != nil {
		return err
	}
	if err := p.Records.CompareRoster(ctx, contact); err != nil && newcomer {
		return fmt.Errorf("cannot read the ring's roster: %w", err)
	}
	return nil
}

func (p *Presence) firstToAnswer(ctx context.Context, peers []chord.Peer, patience time.Duration) (first chord.Peer, err error) {
	ctx, cancel := context.WithTimeoutCause(ctx, patience, protocol.ErrUnreachable)
	defer cancel()
	type answer struct {
		from chord.Peer
		err  error
	}
	answers := make(chan answer)
	for _, peer := range peers {
		go func() {
			_, err := protocol.Ping.Call(ctx, p.Ring.Transport, peer, protocol.None{})
			answers <- answer{peer, err}
		}()
	}
	err = protocol.ErrUnreachable
	for range peers {
		if a := <-answers; silence(err) {
			if first, err = a.from, a.err; !silence(err) {
				cancel()
			}
		}
	}
	return first, err
}

// silence tells a peer that is off from one that hung up on a revoked member, which also counts as unreachable.
func silence(err error) bool {
	return errors.Is(err, protocol.ErrUnreachable) && !errors.Is(err, protocol.ErrRevoked)
}

func (p *Presence) unchecked() bool {
	return !p.Ring.ClientOnly && p.Notebook.Read().Address != p.Ring.Self.Peer.Addr
}

// checkAddress has another peer dial a new address before the ring relies on it.
func (p *Presence) checkAddress(ctx context.Context, contact chord.Peer) error {
	self := p.Ring.Self.Peer
	if !p.unchecked() {
		return nil
	}
	_, err := protocol.CallBack.Call(ctx, p.Ring.Transport, contact, self)
	if errors.Is(err, protocol.ErrUnreachable) || ctx.Err() != nil {
		return fmt.Errorf("cannot have the address checked: %w", err)
	}
	if err != nil {
		_, port, _ := net.SplitHostPort(self.Addr)
		hint := fmt.Sprintf("open UDP port %s to this machine", port)
		if port != fmt.Sprint(p.Port) {
			hint = fmt.Sprintf("forward UDP port %s to port %d of this machine", port, p.Port)
		}
		return &client.Error{
			Message: fmt.Sprintf("the peer at %s cannot reach this one at %s: %v", contact.Addr, self.Addr, err),
			Hint:    hint + ", correct --advertise, or use --client-only; the peer keeps its membership, so START it again without the ticket or kit",
		}
	}
	return p.Notebook.Update(func(m *identity.Memory) { m.Address = self.Addr })
}

func (p *Presence) awaitNeighbours(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, 2*p.Ring.Timing.Silence)
	defer cancel()
	for !p.Ring.ClientOnly {
		changed := p.Ring.Changed()
		if _, ok := p.Ring.Predecessor(); ok && len(p.Ring.Successors()) > 0 || !timing.Pause(ctx, time.Hour, changed) {
			return
		}
	}
}

// list publishes the peer's entry in the roster, unless that is up to date or the member has a newer peer.
func (p *Presence) list(ctx context.Context, leaving bool) error {
	return p.listAt(ctx, p.Ring.Self.Peer.Addr, leaving)
}

func (p *Presence) listAt(ctx context.Context, address string, leaving bool) error {
	p.turn <- struct{}{} // a holder of the turn waits only as long as its context allows
	defer p.turn.Pass()
	self, memory := p.Ring.Self, p.Notebook.Read()
	self.Peer.Addr = address
	want := protocol.Listing{Chain: p.Chain, Name: p.Credentials.Name, Peer: self.Peer, Zone: self.Zone, ClientOnly: p.Ring.ClientOnly, Left: leaving || memory.Left}
	have, listed := p.Ring.Roster.Member(self.Member)
	want.LostRecords = p.Rebuilt || memory.Recovering || listed && (have.LostRecords || have.Peer.ID != self.Peer.ID || want.ClientOnly && !have.ClientOnly)
	version := max(have.Version, memory.Listed) + 1
	switch {
	case memory.Recovering && memory.Listed == 0:
		// The clock only serves to get above an earlier heir that cannot be seen just now.
		version = max(version+generation, uint64(max(time.Now().UnixMilli(), 0))<<20)
	case !listed:
	case have.Peer.ID == self.Peer.ID:
		if have.Name == want.Name && have.Peer == want.Peer && have.Zone == want.Zone && have.ClientOnly == want.ClientOnly && have.Left == want.Left &&
			have.LostRecords == want.LostRecords {
			return nil
		}
	case have.Version > memory.Listed:
		return nil
	}
	value, err := protocol.Marshal(want)
	if err != nil {
		return err
	}
	if err := p.Notebook.Update(func(m *identity.Memory) { m.Listed = version }); err != nil {
		p.Ring.Log.Warn("cannot write the peer's memory", "cause", err)
	}
	_, err = p.Records.Broadcast(ctx, protocol.Record{Kind: protocol.KindMember, Version: version, Value: value}.Signed(p.Key))
	if ctx.Err() != nil {
		return nil // the listing is kept here, and spreads by itself
	}
	return err
}

// Run follows the roster until ctx ends: it cuts off revoked members, and tells chord of the others.
func (p *Presence) Run(ctx context.Context) {
	ring := p.Ring
	known := map[chord.Peer]bool{} // whether it has a place on the ring
	for _, m := range ring.Roster.Members() {
		known[m.Peer] = true
	}
	for {
		changed := ring.Roster.Changed()
		ring.Transport.Readmit()
		var added []chord.Peer
		for _, m := range ring.Roster.Members() {
			held, seen := known[m.Peer]
			switch known[m.Peer] = m.Holds(); {
			case m.Peer.ID == ring.Self.Peer.ID, seen && held == m.Holds():
			case m.Holds():
				added = append(added, m.Peer)
			default:
				ring.Forget(m.Peer.ID)
			}
		}
		ring.Join(added)
		if err := errors.Join(p.remember(), p.list(ctx, false)); err != nil {
			ring.Log.Warn("cannot keep the peer's entry in the roster", "cause", err)
		}
		if !timing.Pause(ctx, time.Hour, changed) {
			return
		}
	}
}

// remember keeps ways into the ring for the day that the database is lost.
func (p *Presence) remember() error {
	var peers []chord.Peer
	for _, m := range p.Ring.Roster.From(p.Ring.Self.Peer.ID, maxHints) {
		if m.Peer.ID != p.Ring.Self.Peer.ID {
			peers = append(peers, m.Peer)
		}
	}
	if len(peers) == 0 {
		return nil
	}
	return p.Notebook.Update(func(m *identity.Memory) { m.Peers = peers })
}

// Depart takes the peer out of the ring for good.
func (p *Presence) Depart(ctx context.Context) error {
	if err := p.Notebook.Update(func(m *identity.Memory) { m.Left = true }); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, p.Ring.Timing.Stall)
	defer cancel()
	p.Ring.Leave(ctx)
	return p.list(ctx, true)
}
