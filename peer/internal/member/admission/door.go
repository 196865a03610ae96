// Package admission is how members come and go: tickets, recovery by kit, each
// peer's entry in the roster, and revocation.
package admission

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/member/identity"
	"github.com/ringvault/ringvault/peer/internal/ring/overlay"
	"github.com/ringvault/ringvault/peer/internal/ring/records"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

const (
	defaultValidity = 24 * time.Hour
	maxTickets      = 10000
	// keepTickets is how long a spent or expired ticket can still be told from a false one.
	keepTickets = 30 * 24 * time.Hour
	maxPeers    = 10000
)

// Config sets up a Door and a Presence.
type Config struct {
	Ring        *overlay.Overlay
	Records     *records.Store
	Chain       protocol.Chain
	Key         ed25519.PrivateKey
	Credentials protocol.Credentials
	Notebook    *identity.Notebook
	Tickets     *state.Shelf
}

// Door lets members in and shuts them out. It is safe for concurrent use.
type Door struct {
	Config
	mu sync.Mutex // makes checking and spending a ticket one step
}

// voucher is the inviter's note of a ticket, kept under the hash of its secret.
type voucher struct {
	Expires int64              `cbor:"1,keyasint"`
	Admin   bool               `cbor:"2,keyasint,omitempty"`
	SpentBy *protocol.MemberID `cbor:"3,keyasint,omitempty"`
}

// NewDoor answers newcomers.
func NewDoor(cfg Config) *Door {
	d := &Door{Config: cfg}
	overlay.Answer(cfg.Ring, protocol.Redeem, d.redeem)
	overlay.Answer(cfg.Ring, protocol.Recover, d.recover)
	overlay.AnswerSlowly(cfg.Ring, protocol.CallBack, d.callBack)
	return d
}

// Loopback reports whether an address plainly works on this machine only.
func Loopback(address string) bool {
	host, _, err := net.SplitHostPort(address)
	ip, notIP := netip.ParseAddr(host)
	return err == nil && (host == "localhost" || notIP == nil && ip.IsLoopback())
}

func (d *Door) mustBeAdmin(verb string) error {
	if !d.Credentials.Admin {
		return &client.Error{Message: "only an admin may " + verb + ", and this member is none", Hint: "MEMBERS shows the admins"}
	}
	return d.Ring.Roster.Admit(d.Credentials.Membership)
}

// Invite makes a ticket that this peer alone can redeem, once.
func (d *Door) Invite(_ context.Context, req client.InviteRequest) (result client.InviteResult, err error) {
	if err := d.mustBeAdmin("invite"); err != nil {
		return result, err
	}
	switch {
	case d.Ring.ClientOnly:
		return result, &client.Error{Message: "a client-only peer has no open port at which a newcomer could redeem a ticket", Hint: "invite from an admin's peer that is on the ring"}
	case req.ValidFor < 0:
		return result, &client.Error{Code: client.Usage, Message: "a ticket cannot be valid for a negative time"}
	case req.ValidFor == 0:
		req.ValidFor = defaultValidity
	}
	self := d.Ring.Self.Peer
	ticket := protocol.Ticket{Ring: d.Credentials.Ring, Inviter: self.ID, Addresses: []string{self.Addr}}
	rand.Read(ticket.Secret[:])
	result.Expires = time.Now().Add(req.ValidFor)
	d.mu.Lock()
	defer d.mu.Unlock()
	if err := d.prune(); err != nil {
		return result, err
	}
	if err := d.keep(ticket.Secret, voucher{Expires: result.Expires.UnixMilli(), Admin: req.Admin}); err != nil {
		return result, err
	}
	if Loopback(self.Addr) {
		result.Notices = append(result.Notices, fmt.Sprintf("this ticket works on this machine only, since the peer's address is %s; for others, start it with --listen", self.Addr))
	}
	result.Ticket, err = ticket.Text()
	return result, err
}

func (d *Door) keep(secret [16]byte, v voucher) error {
	b, err := protocol.Marshal(v)
	if err != nil {
		return err
	}
	key := sha256.Sum256(secret[:])
	return d.Tickets.Put(key[:], b)
}

func (d *Door) prune() error {
	var old [][]byte
	count := 0
	err := d.Tickets.Each(func(key, value []byte) error {
		if v, err := protocol.Unmarshal[voucher](value); err != nil || time.Since(time.UnixMilli(v.Expires)) > keepTickets {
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
	return d.Tickets.Delete(old...)
}

func (d *Door) redeem(_ context.Context, from protocol.Identity, r protocol.Redemption) (a protocol.Admission, err error) {
	if err := d.mustBeAdmin("invite"); err != nil {
		return a, err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	key := sha256.Sum256(r.Secret[:])
	stored, err := d.Tickets.Get(key[:])
	if err != nil {
		return a, err
	}
	v, err := protocol.Unmarshal[voucher](stored)
	switch {
	case err != nil:
		return a, errors.New("the inviting peer does not know this ticket")
	case v.SpentBy != nil && *v.SpentBy != from.Member:
		return a, errors.New("the ticket is spent: it has been used already")
	case time.Now().UnixMilli() > v.Expires:
		return a, fmt.Errorf("the ticket expired at %s", time.UnixMilli(v.Expires).Format(time.RFC3339))
	}
	if a.Chain, err = d.Chain.Admit(d.Key, from.Member, v.Admin); err != nil {
		return a, err
	}
	v.SpentBy = &from.Member
	a.Peers = d.peers(from.Member)
	d.Ring.Log.Info("admitted a member", "member", from.Member.String()[:8], "admin", v.Admin)
	return a, d.keep(r.Secret, v)
}

// recover needs no ticket: the handshake has shown that the caller has the member's key.
func (d *Door) recover(_ context.Context, from protocol.Identity, _ protocol.None) (protocol.Admission, error) {
	switch m, known := d.Ring.Roster.Member(from.Member); {
	case !known:
		return protocol.Admission{}, errors.New("the ring does not know the member of this kit")
	case m.Revoked:
		return protocol.Admission{}, protocol.ErrRevoked
	default:
		return protocol.Admission{Chain: m.Chain, Peers: d.peers(from.Member)}, nil
	}
}

// peers has this peer first.
func (d *Door) peers(but protocol.MemberID) []chord.Peer {
	peers := []chord.Peer{d.Ring.Self.Peer}
	for _, m := range d.Ring.Roster.From(d.Ring.Self.Peer.ID, maxPeers) {
		if m.Member != but && m.Peer.ID != peers[0].ID {
			peers = append(peers, m.Peer)
		}
	}
	return peers
}

// callBack dials from a new port. A firewall would let the usual one through as an answer.
func (d *Door) callBack(ctx context.Context, from protocol.Identity, to chord.Peer) (protocol.None, error) {
	if to.ID != from.Peer {
		return protocol.None{}, errors.New("a peer may only ask about its own address")
	}
	t, err := dialler(d.Credentials, d.Ring.Timing, d.Ring.Log)
	if err != nil {
		return protocol.None{}, err
	}
	defer closeDialler(t, d.Ring.Log)
	return protocol.Ping.Call(ctx, t, to, protocol.None{})
}

// Revoke shuts a member out. Those whom it admitted stay. It counts the peers that have been told.
func (d *Door) Revoke(ctx context.Context, member protocol.MemberID) (reached int, err error) {
	if err := d.mustBeAdmin("revoke"); err != nil {
		return 0, err
	}
	if member == d.Credentials.Member {
		return 0, &client.Error{Code: client.Usage, Message: "a member cannot revoke itself", Hint: "LEAVE takes a peer out of the ring"}
	}
	v := protocol.Revocation{Chain: d.Chain}
	for _, m := range d.Ring.Roster.Members() {
		line := append([]protocol.MemberID{m.Member}, m.Sponsors...)
		if i := slices.Index(line, member); i > 0 && !m.Revoked && !slices.Contains(v.Spared, line[i-1]) {
			v.Spared = append(v.Spared, line[i-1])
		}
	}
	value, err := protocol.Marshal(v)
	if err != nil {
		return 0, err
	}
	return d.Records.Broadcast(ctx, protocol.Record{Kind: protocol.KindRevocation, Name: member[:], Value: value, Version: uint64(len(v.Spared))}.Signed(d.Key))
}
