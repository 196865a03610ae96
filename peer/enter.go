package peer

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/home"
	"github.com/ringvault/ringvault/peer/internal/member/admission"
	"github.com/ringvault/ringvault/peer/internal/member/identity"
	"github.com/ringvault/ringvault/protocol"
)

// sibling is a running peer of the same home.
type sibling struct {
	client.Status
	*client.Client
}

// siblings lists the other peers of the home that are running and have a place on a ring.
func (s *site) siblings(ctx context.Context) ([]sibling, error) {
	names, err := home.Peers(s.Home)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, s.timing.Round)
	defer cancel()
	all := make([]sibling, len(names))
	var asking sync.WaitGroup
	for i, name := range names {
		asking.Go(func() {
			c := client.New(filepath.Join(s.Home, name))
			if status, err := c.Status(ctx); err == nil {
				all[i] = sibling{status, c}
			}
		})
	}
	asking.Wait()
	return slices.DeleteFunc(all, func(p sibling) bool { return p.Client == nil || p.ClientOnly }), nil
}

func addressesIn(ring protocol.RingID, siblings []sibling) (peers []chord.Peer) {
	for _, p := range siblings {
		if p.Ring == client.ID(ring) {
			peers = append(peers, chord.Peer{ID: chord.ID(p.ID), Addr: p.Address})
		}
	}
	return peers
}

// identify gives the peer's identity, which a new peer gets by founding,
// joining or recovering, and peers through which to enter the ring.
func (s *site) identify(ctx context.Context, address string) (id identity.Identity, hints []chord.Peer, err error) {
	id, member, err := identity.Load(s.dir)
	if err != nil {
		return id, nil, &client.Error{Message: "cannot read the peer's identity: " + err.Error(), Hint: "START --recover with the kit, under a new name, gets the backups back"}
	}
	if s.NewRing && (s.Join != "" || s.Kit != "") {
		return id, nil, &client.Error{Code: client.Usage, Message: "a peer cannot both found a ring and enter one"}
	}
	siblings, err := s.siblings(ctx)
	if err != nil {
		return id, nil, err
	}
	if !member {
		if id, err = s.enter(ctx, address, siblings); err != nil {
			return id, nil, err
		}
	}
	m, err := id.Chain.Check()
	if err != nil {
		return id, nil, err
	}
	if member {
		hints, err = s.reenter(id, m.Ring, siblings)
	}
	return id, append(hints, addressesIn(m.Ring, siblings)...), err
}

// reenter lets a member repeat the command that made it one, and takes a ticket or an address as a way back to its ring.
func (s *site) reenter(id identity.Identity, ring protocol.RingID, siblings []sibling) (hints []chord.Peer, err error) {
	taken := &client.Error{Message: fmt.Sprintf("%s is a member of another ring already", s.Name), Hint: "use a new name, or START it alone and use JOIN"}
	if s.Kit != "" {
		kit, err := protocol.ParseKit(s.Kit)
		if err != nil {
			return nil, err
		}
		if kit.Secret != id.Secret {
			return nil, &client.Error{Message: fmt.Sprintf("%s is another member than the kit's", s.Name), Hint: "recover under a new name"}
		}
	}
	if s.NewRing && len(id.Chain) > 2 {
		return nil, &client.Error{Message: taken.Message, Hint: "found a ring under a new name"}
	}
	if i := slices.IndexFunc(siblings, func(p sibling) bool { return p.Name == s.Join }); i >= 0 && siblings[i].Ring != client.ID(ring) {
		return nil, taken
	}
	if !protocol.IsTicket(s.Join) {
		return nil, nil
	}
	ticket, err := protocol.ParseTicket(s.Join)
	if err == nil && ticket.Ring != ring {
		return nil, taken
	}
	for _, address := range ticket.Addresses {
		hints = append(hints, chord.Peer{ID: ticket.Inviter, Addr: address})
	}
	return hints, err
}

func (s *site) enter(ctx context.Context, address string, siblings []sibling) (id identity.Identity, err error) {
	if _, err := os.Lstat(filepath.Join(s.dir, "state.db")); err == nil {
		return id, &client.Error{Message: fmt.Sprintf("%s has a peer's data, but not its identity file", s.dir), Hint: "put the file back, or START --recover with the kit under a new name"}
	}
	var memory identity.Memory
	switch {
	case s.Kit != "":
		id, memory.Peers, err = s.recoverByKit(ctx, siblings)
		memory.Recovering, memory.KitPrinted = true, true
	case s.Join != "" || !s.NewRing && len(siblings) > 0:
		var ticket string
		if ticket, err = s.ticket(ctx, siblings); err == nil {
			id, memory.Peers, err = s.redeem(ctx, identity.NewSecret(), ticket, address)
		}
	case s.settings.ClientOnly:
		err = &client.Error{Code: client.Usage, Message: "a client-only peer cannot found a ring", Hint: "give it a ticket with --join"}
	default:
		id, err = identity.Found()
	}
	if err != nil {
		return id, err
	}
	return id, s.become(id, memory)
}

// become writes the memory first: the identity is what makes the folder a member's.
func (s *site) become(id identity.Identity, memory identity.Memory) error {
	memory.Peers = memory.Peers[:min(len(memory.Peers), 32)]
	if err := s.notebook.Update(func(m *identity.Memory) { memory.Port = m.Port; *m = memory }); err != nil {
		return err
	}
	return id.Save(s.dir)
}

// ticket gives the ticket of --join, or has a running peer of the home make one.
// Peers of one home are one user's, so each is made an admin.
func (s *site) ticket(ctx context.Context, siblings []sibling) (string, error) {
	if protocol.IsTicket(s.Join) {
		return s.Join, nil
	}
	i := slices.IndexFunc(siblings, func(p sibling) bool { return p.Name == s.Join || s.Join == "" && p.Admin })
	switch {
	case i < 0 && s.Join == "":
		return "", &client.Error{Message: "no running peer of this home may invite", Hint: "give a ticket with --join, or found a ring with --new-ring"}
	case i < 0 && home.CheckName(s.Join) == nil:
		return "", &client.Error{Message: fmt.Sprintf("%q is neither a ticket nor a running peer of this home", s.Join), Hint: "INVITE on an admin's peer prints a ticket"}
	case i < 0:
		return s.Join, nil // reading it says what is wrong with it
	}
	invitation, err := siblings[i].Invite(ctx, client.InviteRequest{Admin: true})
	if err != nil {
		return "", fmt.Errorf("cannot join through %s: %w", siblings[i].Name, err)
	}
	return invitation.Ticket, nil
}

func (s *site) redeem(ctx context.Context, secret [32]byte, text, address string) (identity.Identity, []chord.Peer, error) {
	ticket, err := protocol.ParseTicket(text)
	if err != nil {
		return identity.Identity{}, nil, err
	}
	if err := reachableFrom(address, ticket.Addresses); err != nil {
		return identity.Identity{}, nil, err
	}
	a, err := admission.Newcomer{Secret: secret, Timing: s.timing, Log: s.log}.Redeem(ctx, ticket)
	if err != nil {
		return identity.Identity{}, nil, err
	}
	return identity.Admitted(secret, a), a.Peers, nil
}

// reachableFrom spares the ticket of a peer that plainly cannot take part.
func reachableFrom(address string, others []string) error {
	if !admission.Loopback(address) || slices.ContainsFunc(others, admission.Loopback) {
		return nil
	}
	return &client.Error{
		Code:    client.Usage,
		Message: fmt.Sprintf("the ring is on other machines, which cannot reach this peer at %s", address),
		Hint:    "give it an address with --listen :4170, or start it --client-only",
	}
}

func (s *site) recoverByKit(ctx context.Context, siblings []sibling) (identity.Identity, []chord.Peer, error) {
	kit, err := protocol.ParseKit(s.Kit)
	if err != nil {
		return identity.Identity{}, nil, err
	}
	var addresses []string
	if _, _, err := net.SplitHostPort(s.Join); err == nil {
		addresses = append(addresses, s.Join)
	} else if ticket, err := protocol.ParseTicket(s.Join); err == nil {
		addresses = ticket.Addresses
	} else if s.Join != "" && !slices.ContainsFunc(siblings, func(p sibling) bool { return p.Name == s.Join }) {
		return identity.Identity{}, nil, errors.New("with a kit, --join takes HOST:PORT or the name of a running peer of this home")
	}
	for _, p := range addressesIn(kit.Ring, siblings[:min(len(siblings), 16)]) {
		addresses = append(addresses, p.Addr)
	}
	a, err := admission.Newcomer{Secret: kit.Secret, Timing: s.timing, Log: s.log}.Recover(ctx, kit.Ring, slices.Compact(append(addresses, kit.Addresses...)))
	if err != nil {
		return identity.Identity{}, nil, err
	}
	return identity.Admitted(kit.Secret, a), a.Peers, nil
}
