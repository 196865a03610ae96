package admission

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/identity"
	"github.com/ringvault/ringvault/peer/internal/member/roster"
	"github.com/ringvault/ringvault/peer/internal/ring/overlay"
	"github.com/ringvault/ringvault/peer/internal/ring/records"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/protocol"
)

const (
	// maxHints bounds the peers that are remembered outside the roster.
	maxHints    = 32
	maxContacts = 3
	// recoveryStep is what a recovery adds to the version of a listing, so that the old peer's changes never win.
	recoveryStep = 1 << 32
	// lossStep is what a loss of records adds, so that the listing also wins if the folder was put back from an older copy.
	lossStep = 1 << 16
)

// RegistrationConfig sets up a Registration.
type RegistrationConfig struct {
	Member
	// Port is the one that the peer listens on, and Rebuilt says that its database was lost.
	Port     int
	Rebuilt  bool
	Capacity client.Size
	Memory   *identity.MemoryFile
	Roster   *roster.Roster
	Records  *records.Replica
	Table    *overlay.Table
	Router   *overlay.Router
	Endpoint *rpc.Endpoint
	Timing   timing.Timing
	Random   *rand.Rand
	Log      *slog.Logger
}

// Registration takes a peer into its ring and out of it, and owns its listing, which is its entry in the roster. It
// never overwrites the listing of a peer that has recovered the member since. It is safe for concurrent use.
type Registration struct {
	cfg        RegistrationConfig
	publishing *semaphore.Weighted // admits one change of the listing, and guards incarnation
	// incarnation is the one that this run has begun, or 0 if it has not lost any records.
	incarnation uint64
	// capacity is in the listing so that a recovery can give it back.
	capacity atomic.Int64
	resized  timing.Signal
}

// NewRegistration does no I/O.
func NewRegistration(cfg RegistrationConfig) *Registration {
	r := &Registration{cfg: cfg, publishing: semaphore.NewWeighted(1)}
	r.capacity.Store(int64(cfg.Capacity))
	return r
}

// SetCapacity has Run put a new capacity in the listing.
func (r *Registration) SetCapacity(capacity client.Size) {
	r.capacity.Store(int64(capacity))
	r.resized.Notify()
}

// ListLoss marks the peer's listing if its database was lost. Call it before the peer serves, so that no other peer
// takes its empty answers as proof that a record does not exist.
func (r *Registration) ListLoss(ctx context.Context) error {
	memory, address := r.cfg.Memory.Read(), r.cfg.Self.Peer.Addr
	if r.addressUnchecked() {
		address = memory.Address
	}
	if !r.cfg.Rebuilt || memory.Listed == 0 || r.addressUnchecked() && address == "" {
		return nil // Enter does it
	}
	ctx, cancel := context.WithTimeout(ctx, r.cfg.Timing.Silence/4)
	defer cancel()
	return r.publishListingAt(ctx, address, false)
}

// Enter joins the ring through the hints and the peers remembered. A peer that has been in it before starts also when
// nobody answers.
func (r *Registration) Enter(ctx context.Context, hints []chord.Peer) error {
	memory := r.cfg.Memory.Read()
	var via []chord.Peer
	for _, peer := range slices.Concat(hints, memory.Peers, r.cfg.Roster.Peers()) {
		if peer.ID != r.cfg.Self.Peer.ID && len(via) < 2*maxHints && !slices.Contains(via, peer) {
			via = append(via, peer)
		}
	}
	// Only a newcomer, or a peer whose address is yet to be checked, needs an answer.
	timeout := r.cfg.Timing.Silence / 4
	if memory.Listed == 0 || r.addressUnchecked() {
		timeout = r.cfg.Timing.Stall
	}
	var contact chord.Peer
	var err, failure error
	// The first peer to answer may be about to stop or leave, so up to maxContacts are tried.
	for tried, left := 1, slices.Clone(via); ; tried++ {
		if contact, err = r.firstToAnswer(ctx, left, timeout); err != nil {
			break
		}
		failure = r.syncWith(ctx, contact, memory.Listed == 0)
		if left = slices.DeleteFunc(left, func(peer chord.Peer) bool { return peer == contact }); !rpc.Silent(failure) || tried == maxContacts {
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
		if err := r.cfg.Memory.Update(func(m *identity.Memory) { m.Address = r.cfg.Self.Peer.Addr }); err != nil {
			r.cfg.Log.Warn("cannot write the peer's memory", "cause", err)
		}
	case err == nil && failure != nil:
		return failure
	case err == nil:
		r.cfg.Table.Join([]chord.Peer{contact})
		r.awaitNeighbours(ctx)
	}
	r.cfg.Table.Join(via)
	// Peers that are off learn of the listing later, so they are not waited for.
	ctx, cancel := context.WithTimeout(ctx, r.cfg.Timing.Silence/4)
	defer cancel()
	return r.publishListing(ctx, false)
}

func (r *Registration) syncWith(ctx context.Context, contact chord.Peer, newcomer bool) error {
	if err := r.checkAddress(ctx, contact); err != nil {
		return err
	}
	if err := r.cfg.Records.CompareRoster(ctx, contact); err != nil && newcomer {
		return fmt.Errorf("cannot read the ring's roster: %w", err)
	}
	return nil
}

// firstToAnswer gives the first peer that answers a PING. A refusal is an answer too, and is given as the error.
func (r *Registration) firstToAnswer(ctx context.Context, peers []chord.Peer, timeout time.Duration) (chord.Peer, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, timeout, protocol.ErrUnreachable)
	defer cancel()
	type answer struct {
		from    chord.Peer
		refusal error
	}
	first, err := rpc.First(ctx, peers, func(ctx context.Context, peer chord.Peer) (answer, error) {
		_, err := rpc.Call(ctx, r.cfg.Endpoint, protocol.Ping, peer, protocol.None{})
		if rpc.Silent(err) {
			return answer{}, err
		}
		return answer{peer, err}, nil
	})
	return first.from, cmp.Or(err, first.refusal)
}

// Revoked asks a few members whether this one was revoked, since a peer that was shut out may never have got the news.
func (r *Registration) Revoked(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(ctx, r.cfg.Timing.StatusWait)
	defer cancel()
	peers := r.cfg.Roster.Peers()
	r.cfg.Random.Shuffle(len(peers), func(i, j int) { peers[i], peers[j] = peers[j], peers[i] })
	_, err := rpc.First(ctx, peers[:min(len(peers), 8)], func(ctx context.Context, peer chord.Peer) (protocol.None, error) {
		if _, err := rpc.Call(ctx, r.cfg.Endpoint, protocol.Ping, peer, protocol.None{}); !errors.Is(err, protocol.ErrRevoked) {
			return protocol.None{}, protocol.ErrUnreachable
		}
		return protocol.None{}, nil
	})
	return err == nil
}

func (r *Registration) addressUnchecked() bool {
	return !r.cfg.ClientOnly && r.cfg.Memory.Read().Address != r.cfg.Self.Peer.Addr
}

// checkAddress has another peer dial this peer's address, if that is new, before the ring relies on it.
func (r *Registration) checkAddress(ctx context.Context, contact chord.Peer) error {
	self := r.cfg.Self.Peer
	if !r.addressUnchecked() {
		return nil
	}
	_, err := rpc.Call(ctx, r.cfg.Endpoint, protocol.CallBack, contact, self)
	if errors.Is(err, protocol.ErrUnreachable) || ctx.Err() != nil {
		return fmt.Errorf("cannot have the address checked: %w", err)
	}
	if err != nil {
		_, port, _ := net.SplitHostPort(self.Addr)
		hint := fmt.Sprintf("open UDP port %s to this machine", port)
		if port != fmt.Sprint(r.cfg.Port) {
			hint = fmt.Sprintf("forward UDP port %s to port %d of this machine", port, r.cfg.Port)
		}
		return &client.Error{
			Message: fmt.Sprintf("the peer at %s cannot reach this one at %s: %v", contact.Addr, self.Addr, err),
			Hint:    hint + ", correct --advertise, or use --client-only; the peer keeps its membership, so START it again without the ticket or kit",
		}
	}
	return r.cfg.Memory.Update(func(m *identity.Memory) { m.Address = self.Addr })
}

func (r *Registration) awaitNeighbours(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, 2*r.cfg.Timing.Silence)
	defer cancel()
	for !r.cfg.ClientOnly {
		changed := r.cfg.Table.Changed()
		if _, ok := r.cfg.Table.Predecessor(); ok && len(r.cfg.Table.Successors()) > 0 || !timing.Pause(ctx, time.Hour, changed) {
			return
		}
	}
}

// publishListing updates the peer's entry in the roster, unless that is up to date or the member has a newer peer.
func (r *Registration) publishListing(ctx context.Context, leaving bool) error {
	return r.publishListingAt(ctx, r.cfg.Self.Peer.Addr, leaving)
}

func (r *Registration) publishListingAt(ctx context.Context, address string, leaving bool) error {
	// The listing must be stored locally even after ctx has ended. The lock's holder has a context that bounds the wait.
	if err := r.publishing.Acquire(context.WithoutCancel(ctx), 1); err != nil {
		return err
	}
	defer r.publishing.Release(1)
	self, memory := r.cfg.Self, r.cfg.Memory.Read()
	self.Peer.Addr = address
	want := protocol.Listing{Chain: r.cfg.Chain, Name: r.cfg.Name, Peer: self.Peer, Zone: self.Zone, ClientOnly: r.cfg.ClientOnly, Left: leaving || memory.Left, Format: roster.Format}
	want.Capacity = new(r.capacity.Load())
	have, listed := r.cfg.Roster.Member(self.Member)
	lost := r.cfg.Rebuilt || memory.Recovering || listed && (have.Peer.ID != self.Peer.ID || want.ClientOnly && !have.ClientOnly)
	if lost && r.incarnation == 0 {
		// The clock is used only to differ from earlier incarnations whose listings cannot be seen now.
		r.incarnation = max(have.Incarnation+1, memory.Incarnation+1, uint64(max(time.Now().UnixNano(), 0)))
	}
	want.LostRecords, want.Incarnation = lost || have.LostRecords, max(have.Incarnation, memory.Incarnation, r.incarnation)
	version := max(have.Version, memory.Listed) + 1
	switch {
	case memory.Recovering && memory.Listed == 0:
		// The clock is used only to exceed the version of an earlier recovered peer whose listing cannot be seen now.
		version = max(version+recoveryStep, uint64(max(time.Now().UnixMilli(), 0))<<20)
	case !listed && lost:
		version += lossStep
	case !listed:
	case have.Peer.ID == self.Peer.ID:
		if have.Name == want.Name && have.Peer == want.Peer && have.Zone == want.Zone && have.ClientOnly == want.ClientOnly && have.Left == want.Left &&
			have.LostRecords == want.LostRecords && have.Format == want.Format && have.Incarnation == want.Incarnation &&
			have.Capacity != nil && *have.Capacity == *want.Capacity {
			return nil
		}
	case have.Version > memory.Listed:
		return nil
	}
	value, err := protocol.Marshal(want)
	if err != nil {
		return err
	}
	if err := r.cfg.Memory.Update(func(m *identity.Memory) { m.Listed, m.Incarnation = version, want.Incarnation }); err != nil {
		r.cfg.Log.Warn("cannot write the peer's memory", "cause", err)
	}
	_, err = r.cfg.Records.Broadcast(ctx, protocol.Record{Kind: protocol.KindMember, Version: version, Value: value}.Signed(r.cfg.Key))
	if ctx.Err() != nil {
		return nil // the listing is stored here, and spreads by gossip
	}
	return err
}

// Run follows the roster until ctx ends: it cuts off revoked members, and tells chord of the others.
func (r *Registration) Run(ctx context.Context) {
	known := map[chord.Peer]bool{} // whether each peer had a place on the ring when last seen
	for _, m := range r.cfg.Roster.Members() {
		known[m.Peer] = true
	}
	for {
		changed, resized := r.cfg.Roster.Changed(), r.resized.Next()
		r.cfg.Endpoint.Readmit()
		var added []chord.Peer
		for _, m := range r.cfg.Roster.Members() {
			held, seen := known[m.Peer]
			switch known[m.Peer] = m.Holds(); {
			case m.Peer.ID == r.cfg.Self.Peer.ID, seen && held == m.Holds():
			case m.Holds():
				added = append(added, m.Peer)
			default:
				r.cfg.Table.Forget(m.Peer.ID)
			}
		}
		r.cfg.Table.Join(added)
		if err := errors.Join(r.rememberPeers(), r.publishListing(ctx, false)); err != nil {
			r.cfg.Log.Warn("cannot keep the peer's entry in the roster", "cause", err)
		}
		if !timing.Pause(ctx, time.Hour, changed, resized) {
			return
		}
	}
}

// rememberPeers notes some peers outside the database, as a way back into the ring if that is lost.
func (r *Registration) rememberPeers() error {
	self := r.cfg.Self.Peer.ID
	peers := slices.DeleteFunc(r.cfg.Roster.PeersFrom(self, maxHints), func(peer chord.Peer) bool { return peer.ID == self })
	if len(peers) == 0 {
		return nil
	}
	return r.cfg.Memory.Update(func(m *identity.Memory) { m.Peers = peers })
}

// Leave takes the peer out of the ring for good.
func (r *Registration) Leave(ctx context.Context) error {
	if err := r.cfg.Memory.Update(func(m *identity.Memory) { m.Left = true }); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, r.cfg.Timing.Stall)
	defer cancel()
	r.cfg.Router.Leave(ctx)
	return r.publishListing(ctx, true)
}
