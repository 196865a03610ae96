// Package admission is how members come and go: tickets, recovery by kit, each peer's entry in the roster, the admin
// role, and revocation.
package admission

import (
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/events"
	"github.com/ringvault/ringvault/peer/internal/member/revocation"
	"github.com/ringvault/ringvault/peer/internal/member/roster"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

const (
	defaultValidity = 24 * time.Hour
	maxTickets      = 10000
	// keepTickets is how long an expired ticket is remembered, so that its error is not that of an unknown one.
	keepTickets = 30 * 24 * time.Hour
	maxPeers    = 10000
)

// Member is who this peer is: what it signs with, and what it shows to others.
type Member struct {
	protocol.Credentials
	Self       protocol.Holder
	ClientOnly bool
	Chain      protocol.Chain
	Key        ed25519.PrivateKey
}

// Dial opens a transport for outgoing calls only, on a port of its own. The caller closes it.
type Dial func(protocol.Credentials) (t *protocol.Transport, closeIt func(), err error)

// AuthorityConfig sets up an Authority.
type AuthorityConfig struct {
	Member
	Roster  *roster.Roster
	Tickets *state.Shelf
	Dial    Dial
	Report  func(events.Event)
}

// Authority admits members, if this member is an admin, and gives a member's certificates back to whoever has
// its kit. It owns the tickets that this peer has made, each of which admits one member. It is safe for concurrent use.
type Authority struct {
	cfg AuthorityConfig
	mu  sync.Mutex // makes checking and spending a ticket one step
}

// storedTicket is the inviter's note of a ticket, kept under the hash of its secret.
type storedTicket struct {
	Expires int64              `cbor:"1,keyasint"`
	Admin   bool               `cbor:"2,keyasint,omitempty"`
	SpentBy *protocol.MemberID `cbor:"3,keyasint,omitempty"`
	// Demotion is the inviter's last demotion before it made the ticket. A later one voids the ticket for good.
	Demotion uint64 `cbor:"4,keyasint,omitempty"`
}

// NewAuthority does no I/O.
func NewAuthority(cfg AuthorityConfig) *Authority { return &Authority{cfg: cfg} }

// Loopback reports whether an address plainly works on this machine only.
func Loopback(address string) bool {
	host, _, err := net.SplitHostPort(address)
	ip, notIP := netip.ParseAddr(host)
	return err == nil && (host == "localhost" || notIP == nil && ip.IsLoopback())
}

func mustBeAdmin(members *roster.Roster, verb string) error {
	if !members.Admin() {
		return &client.Error{Message: "only an admin may " + verb + ", and this member is none", Hint: "MEMBERS shows the admins, who can PROMOTE this member"}
	}
	return nil
}

// adminChain gives the chain with which the member signs as an admin: its own, or else its grant.
func (m Member) adminChain(view revocation.View) protocol.Chain {
	if grant, _ := view.Grant(); !m.Admin {
		return grant.Chain
	}
	return m.Chain
}

func (au *Authority) view() revocation.View { return au.cfg.Roster.View(au.cfg.Self.Peer.ID) }

func (au *Authority) lastDemotion() uint64 { return au.view().Roles.LastDemotion(au.cfg.Self.Member) }

// mayInvite refuses an admin that is being demoted, or being revoked, which would shut its newcomer out too.
func (au *Authority) mayInvite() error {
	if err := mustBeAdmin(au.cfg.Roster, "invite"); err != nil {
		return err
	}
	return explain(au.cfg.Roster, au.view().CheckStanding())
}

// Invite makes a ticket that this peer alone can redeem, once.
func (au *Authority) Invite(_ context.Context, req client.InviteRequest) (result client.InviteResult, err error) {
	if err := au.mayInvite(); err != nil {
		return result, err
	}
	switch {
	case au.cfg.ClientOnly:
		return result, &client.Error{Message: "a client-only peer has no open port at which a newcomer could redeem a ticket", Hint: "invite from an admin's peer that is on the ring"}
	case req.ValidFor < 0:
		return result, &client.Error{Code: client.Usage, Message: "a ticket cannot be valid for a negative time"}
	case req.ValidFor == 0:
		req.ValidFor = defaultValidity
	}
	self := au.cfg.Self.Peer
	ticket := protocol.Ticket{Ring: au.cfg.Ring, Inviter: self.ID, Secret: protocol.NewTicketSecret(req.Admin), Addresses: []string{self.Addr}}
	result.Expires = time.Now().Add(req.ValidFor)
	au.mu.Lock()
	defer au.mu.Unlock()
	if err := au.dropOldTickets(); err != nil {
		return result, err
	}
	if err := au.storeTicket(ticket.Secret, storedTicket{Expires: result.Expires.UnixMilli(), Admin: req.Admin, Demotion: au.lastDemotion()}); err != nil {
		return result, err
	}
	if Loopback(self.Addr) {
		result.Notices = append(result.Notices, fmt.Sprintf("this ticket works on this machine only, since the peer's address is %s; for others, start it with --listen", self.Addr))
	}
	result.Ticket, err = ticket.Text()
	return result, err
}

func (au *Authority) storeTicket(secret [16]byte, ticket storedTicket) error {
	b, err := protocol.Marshal(ticket)
	if err != nil {
		return err
	}
	key := sha256.Sum256(secret[:])
	return au.cfg.Tickets.Put(key[:], b)
}

func (au *Authority) dropOldTickets() error {
	var old [][]byte
	count := 0
	err := au.cfg.Tickets.Each(func(key, value []byte) error {
		if ticket, err := protocol.Unmarshal[storedTicket](value); err != nil || time.Since(time.UnixMilli(ticket.Expires)) > keepTickets {
			old = append(old, key)
		}
		count++
		return nil
	})
	if err == nil && count-len(old) >= maxTickets {
		err = fmt.Errorf("this peer has made %d tickets lately, which is the limit", maxTickets)
	}
	if err != nil || len(old) == 0 {
		return err
	}
	return au.cfg.Tickets.Delete(old...)
}

// Redeem answers REDEEM: it spends a ticket, and certifies the caller.
func (au *Authority) Redeem(_ context.Context, from protocol.Identity, r protocol.Redemption) (a protocol.Admission, err error) {
	if !au.cfg.Roster.Admin() {
		return a, errors.New("the inviting member is no longer an admin")
	}
	if err := au.mayInvite(); err != nil {
		return a, err
	}
	au.mu.Lock()
	defer au.mu.Unlock()
	key := sha256.Sum256(r.Secret[:])
	stored, err := au.cfg.Tickets.Get(key[:])
	if err != nil {
		return a, err
	}
	ticket, err := protocol.Unmarshal[storedTicket](stored)
	switch {
	case err != nil:
		return a, errors.New("the inviting peer does not know this ticket")
	case ticket.SpentBy != nil && *ticket.SpentBy != from.Member:
		return a, errors.New("the ticket is spent: it has been used already")
	case ticket.Demotion < au.lastDemotion():
		return a, errors.New("the ticket is void: the inviting member was demoted after making it")
	case time.Now().UnixMilli() > ticket.Expires:
		return a, fmt.Errorf("the ticket expired at %s", time.UnixMilli(ticket.Expires).Format(time.RFC3339))
	}
	if a.Chain, err = au.cfg.adminChain(au.view()).Admit(au.cfg.Key, from.Member, ticket.Admin); err != nil {
		return a, err
	}
	ticket.SpentBy = &from.Member
	a.Peers = au.peers(from.Member)
	if err = au.storeTicket(r.Secret, ticket); err == nil {
		au.cfg.Report(events.MemberAdmitted{Member: from.Member, Admin: ticket.Admin})
	}
	return a, err
}

// Recover answers RECOVER, which needs no ticket: the handshake has shown that the caller has the member's key.
func (au *Authority) Recover(_ context.Context, from protocol.Identity, _ protocol.None) (protocol.Admission, error) {
	switch m, known := au.cfg.Roster.Member(from.Member); {
	case !known:
		return protocol.Admission{}, errors.New("the ring does not know the member of this kit")
	case m.Revoked:
		return protocol.Admission{}, protocol.ErrRevoked
	default:
		return protocol.Admission{Chain: m.Chain, Peers: au.peers(from.Member)}, nil
	}
}

// peers lists the ring's peers for a newcomer: this one first, and none of the member except.
func (au *Authority) peers(except protocol.MemberID) []chord.Peer {
	peers := []chord.Peer{au.cfg.Self.Peer}
	for _, m := range au.cfg.Roster.From(au.cfg.Self.Peer.ID, maxPeers) {
		if m.Member != except && m.Peer.ID != peers[0].ID {
			peers = append(peers, m.Peer)
		}
	}
	return peers
}

// CallBack answers CALLBACK by dialling the caller, to test its address. It dials from a new port, because the caller's
// firewall would let packets from the usual one through as replies.
func (au *Authority) CallBack(ctx context.Context, from protocol.Identity, to chord.Peer) (protocol.None, error) {
	if to.ID != from.Peer {
		return protocol.None{}, errors.New("a peer may only ask about its own address")
	}
	t, closeIt, err := au.cfg.Dial(au.cfg.Credentials)
	if err != nil {
		return protocol.None{}, err
	}
	defer closeIt()
	return protocol.Ping.Call(ctx, t, to, protocol.None{})
}
