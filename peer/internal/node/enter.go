package node

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/home"
	"github.com/ringvault/ringvault/internal/identity"
	"github.com/ringvault/ringvault/internal/settings"
	"github.com/ringvault/ringvault/peer/internal/member/admission"
	"github.com/ringvault/ringvault/protocol"
)

// Entry says how a new peer gets into a ring. With no field set, it joins a running peer of its home, or else founds a
// ring.
type Entry struct {
	// Join is a ticket or the name of a sibling. With Kit, it may be the address of any peer of the ring.
	Join    string
	NewRing bool
	Kit     string
}

// Sibling is a running peer of the same home.
type Sibling struct {
	client.Status
	Invite func(context.Context, client.InviteRequest) (client.InviteResult, error)
}

func addressesIn(ring protocol.RingID, siblings []Sibling) (peers []chord.Peer) {
	for _, p := range siblings {
		if p.Ring == client.ID(ring) {
			peers = append(peers, chord.Peer{ID: chord.ID(p.ID), Addr: p.Address})
		}
	}
	return peers
}

// identify gives the peer's identity, which a new peer gets by founding, joining or recovering, and peers through which
// to enter the ring.
func (n *node) identify(ctx context.Context, address string) (id identity.Identity, hints []chord.Peer, err error) {
	id, member, err := identity.Load(n.cfg.Dir)
	if err != nil {
		return id, nil, &client.Error{Message: "cannot read the peer's identity: " + err.Error(), Hint: "START --recover with the kit, under a new name, gets the backups back"}
	}
	if n.cfg.Entry.NewRing && (n.cfg.Entry.Join != "" || n.cfg.Entry.Kit != "") {
		return id, nil, &client.Error{Code: client.Usage, Message: "a peer cannot both found a ring and enter one"}
	}
	asking, cancel := context.WithTimeout(ctx, n.cfg.Timing.Round)
	defer cancel()
	siblings, err := n.cfg.Siblings(asking)
	if err != nil {
		return id, nil, err
	}
	siblings = slices.DeleteFunc(siblings, func(p Sibling) bool { return p.ClientOnly })
	if !member {
		if id, err = n.createIdentity(ctx, address, siblings); err != nil {
			return id, nil, err
		}
	}
	m, err := id.Chain.Check()
	if err != nil {
		return id, nil, err
	}
	if member {
		hints, err = n.checkEntry(id, m.Ring, siblings)
	}
	return id, append(hints, addressesIn(m.Ring, siblings)...), err
}

// checkEntry checks the Entry of a peer that is a member already. It accepts a repeat of the command that made it one,
// and gives the addresses in a ticket of its own ring as hints.
func (n *node) checkEntry(id identity.Identity, ring protocol.RingID, siblings []Sibling) (hints []chord.Peer, err error) {
	otherRing := &client.Error{Message: fmt.Sprintf("%s is a member of another ring already", n.name), Hint: "use a new name, or START it alone and use JOIN"}
	if n.cfg.Entry.Kit != "" {
		kit, err := protocol.ParseKit(n.cfg.Entry.Kit)
		if err != nil {
			return nil, err
		}
		if kit.Secret != id.Secret {
			return nil, &client.Error{Message: fmt.Sprintf("%s is another member than the kit's", n.name), Hint: "recover under a new name"}
		}
	}
	if n.cfg.Entry.NewRing && len(id.Chain) > 2 {
		return nil, &client.Error{Message: otherRing.Message, Hint: "found a ring under a new name"}
	}
	if i := slices.IndexFunc(siblings, func(p Sibling) bool { return p.Name == n.cfg.Entry.Join }); i >= 0 && siblings[i].Ring != client.ID(ring) {
		return nil, otherRing
	}
	if !protocol.IsTicket(n.cfg.Entry.Join) {
		return nil, nil
	}
	ticket, err := protocol.ParseTicket(n.cfg.Entry.Join)
	if err == nil && ticket.Ring != ring {
		return nil, otherRing
	}
	for _, address := range ticket.Addresses {
		hints = append(hints, chord.Peer{ID: ticket.Inviter, Addr: address})
	}
	return hints, err
}

// createIdentity makes a new peer a member, by recovering, joining or founding, and saves its identity.
func (n *node) createIdentity(ctx context.Context, address string, siblings []Sibling) (id identity.Identity, err error) {
	if _, err := os.Lstat(filepath.Join(n.cfg.Dir, "state.db")); err == nil {
		return id, &client.Error{Message: fmt.Sprintf("%s has a peer's data, but not its identity file", n.cfg.Dir), Hint: "put the file back, or START --recover with the kit under a new name"}
	}
	secret, err := identity.NewSecret(n.cfg.Random)
	if err != nil {
		return id, err
	}
	var memory identity.Memory
	var restored settings.Overrides
	switch {
	case n.cfg.Entry.Kit != "":
		id, memory.Peers, restored, err = n.recoverByKit(ctx, siblings)
		memory.Recovering, memory.KitPrinted = true, true
	case n.cfg.Entry.Join != "" || !n.cfg.Entry.NewRing && len(siblings) > 0:
		var ticket string
		if ticket, err = n.ticket(ctx, siblings); err == nil {
			id, memory.Peers, err = n.redeem(ctx, secret, ticket, address)
		}
	case n.settings.ClientOnly:
		err = &client.Error{Code: client.Usage, Message: "a client-only peer cannot found a ring", Hint: "give it a ticket with --join"}
	default:
		id, err = identity.Found(secret, n.cfg.Random)
	}
	if err != nil {
		return id, err
	}
	if err := n.saveRole(restored); err != nil {
		return id, err
	}
	return id, n.saveIdentity(id, memory)
}

// saveRole adopts the settings that a recovery has restored, and saves those that say what kind of member this is. The
// peer stays a member even if this start fails, and the next one may be given no flags.
func (n *node) saveRole(restored settings.Overrides) error {
	n.settings = n.settings.With(restored)
	flags := n.cfg.Overrides
	restored.ClientOnly, restored.Zone, restored.Capacity = cmp.Or(flags.ClientOnly, restored.ClientOnly), cmp.Or(flags.Zone, restored.Zone), cmp.Or(flags.Capacity, restored.Capacity)
	_, err := settings.Update(n.cfg.Dir, restored)
	return err
}

// saveIdentity writes the memory and then the identity, because the identity file marks the folder as a member's.
func (n *node) saveIdentity(id identity.Identity, memory identity.Memory) error {
	memory.Peers = memory.Peers[:min(len(memory.Peers), 32)]
	if err := n.memory.Update(func(m *identity.Memory) { memory.Port = m.Port; *m = memory }); err != nil {
		return err
	}
	return id.Save(n.cfg.Dir)
}

// ticket gives the ticket of --join, or has a running peer of the home make one. Peers of one home are one user's, so
// each is made an admin.
func (n *node) ticket(ctx context.Context, siblings []Sibling) (string, error) {
	if protocol.IsTicket(n.cfg.Entry.Join) {
		return n.cfg.Entry.Join, nil
	}
	i := slices.IndexFunc(siblings, func(p Sibling) bool { return p.Name == n.cfg.Entry.Join || n.cfg.Entry.Join == "" && p.Admin })
	switch {
	case i < 0 && n.cfg.Entry.Join == "":
		return "", &client.Error{Message: "no running peer of this home may invite", Hint: "give a ticket with --join, or found a ring with --new-ring"}
	case i < 0 && home.CheckName(n.cfg.Entry.Join) == nil:
		return "", &client.Error{Message: fmt.Sprintf("%q is neither a ticket nor a running peer of this home", n.cfg.Entry.Join), Hint: "INVITE on an admin's peer prints a ticket"}
	case i < 0:
		return n.cfg.Entry.Join, nil // parsing it as a ticket will say what is wrong
	}
	invitation, err := siblings[i].Invite(ctx, client.InviteRequest{Admin: true})
	if err != nil {
		return "", fmt.Errorf("cannot join through %s: %w", siblings[i].Name, err)
	}
	return invitation.Ticket, nil
}

func (n *node) redeem(ctx context.Context, secret [32]byte, text, address string) (identity.Identity, []chord.Peer, error) {
	ticket, err := protocol.ParseTicket(text)
	if err != nil {
		return identity.Identity{}, nil, err
	}
	if err := reachableFrom(address, ticket.Addresses); err != nil {
		return identity.Identity{}, nil, err
	}
	a, err := admission.Newcomer{Secret: secret, Dial: n.dial}.Redeem(ctx, ticket)
	if err != nil {
		return identity.Identity{}, nil, err
	}
	id, err := identity.Admitted(secret, a, n.cfg.Random)
	id.Entry = proofOf(ticket.Secret[:])
	return id, a.Peers, err
}

// reachableFrom fails if this peer is on loopback and the ring is not, so that no ticket is spent in vain.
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
