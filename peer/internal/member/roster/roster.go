// Package roster is what a peer knows of the ring's members: who was admitted, where each one's peer is, who is an
// admin, and who was revoked. It is built from signed records, in any order, and does no I/O.
package roster

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/member/revocation"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/protocol"
)

const (
	// MaxText bounds a name, a zone and an address.
	MaxText = 300
	// Format is the format version that this release puts in its listing.
	Format = 2
)

// Member is one entry of the roster. Its Admin is the role that it has now, whatever its certificate says.
type Member struct {
	protocol.Membership
	protocol.Listing
	Version uint64
	Revoked bool
}

// Holds reports whether the member's peer has a place on the ring.
func (m Member) Holds() bool { return !m.Revoked && !m.Left && !m.ClientOnly }

// FirstRelease reports whether the member's peer runs the first release.
func (m Member) FirstRelease() bool { return m.Format == 0 }

// Roster is the list of members as this peer knows it. It keeps the newest listing of each member and every revocation,
// proposal and change of role, and takes only records whose certificates lead to its own ring. It is safe for concurrent use.
type Roster struct {
	own     protocol.Membership
	changed timing.Signal

	mu      sync.RWMutex // guards the fields below
	members map[protocol.MemberID]Member
	sorted  []Member // by peer ID; nil when out of date
	// revocations has the records of KindRevocation by their slots, and revoked the effect of the final ones.
	revocations map[protocol.Slot]revocationRecord
	revoked     revocation.Revoked
	roles       revocation.Roles
}

// New returns an empty roster for the ring of own.
func New(own protocol.Membership) *Roster {
	return &Roster{own: own, members: map[protocol.MemberID]Member{}, revocations: map[protocol.Slot]revocationRecord{}, revoked: revocation.Revoked{}, roles: revocation.Roles{}}
}

// Self gives the member whose roster this is.
func (r *Roster) Self() protocol.MemberID { return r.own.Member }

// Changed gives a channel that is closed at the next change.
func (r *Roster) Changed() <-chan struct{} { return r.changed.Next() }

// Check says whether a signed record of the roster may be kept.
func (r *Roster) Check(rec protocol.Record) error {
	if rec.Kind == protocol.KindRevocation {
		_, err := r.readRevocation(rec)
		return err
	}
	_, err := r.readListing(rec)
	return err
}

// Apply takes in a signed record of the roster.
func (r *Roster) Apply(rec protocol.Record) error {
	if rec.Kind == protocol.KindRevocation {
		v, err := r.readRevocation(rec)
		if err == nil {
			r.change(func() { r.addRevocation(rec.Slot(), v) })
		}
		return err
	}
	m, err := r.readListing(rec)
	if err == nil {
		r.change(func() {
			if m.Version >= r.members[m.Member].Version {
				r.members[m.Member] = m
			}
		})
	}
	return err
}

func (r *Roster) change(f func()) {
	r.mu.Lock()
	f()
	r.sorted = nil
	r.mu.Unlock()
	r.changed.Notify()
}

func (r *Roster) readListing(rec protocol.Record) (Member, error) {
	l, err := protocol.Unmarshal[protocol.Listing](rec.Value)
	if err != nil {
		return Member{}, fmt.Errorf("cannot read a member's listing: %w", err)
	}
	if max(len(l.Name), len(l.Zone), len(l.Peer.Addr)) > MaxText {
		return Member{}, fmt.Errorf("a member's name, zone or address is longer than %d bytes", MaxText)
	}
	// A peer of the first release gives no incarnation, but publishes a new listing whenever it loses its records.
	if l.Format == 0 && l.LostRecords {
		l.Incarnation = rec.Version
	}
	m, err := r.membership(l.Chain, rec.Author)
	return Member{Membership: m, Listing: l, Version: rec.Version}, err
}

func (r *Roster) membership(chain protocol.Chain, author protocol.MemberID) (protocol.Membership, error) {
	m, err := chain.Check()
	switch {
	case err != nil:
		return m, err
	case m.Ring != r.own.Ring || founder(m) != founder(r.own):
		return m, protocol.ErrOtherRing
	case m.Member != author:
		return m, errors.New("the record's certificate is not its author's")
	}
	return m, nil
}

func founder(m protocol.Membership) protocol.MemberID {
	if len(m.Sponsors) == 0 {
		return m.Member
	}
	return m.Sponsors[len(m.Sponsors)-1]
}

// Admit returns protocol.ErrRevoked for a member that was revoked, or that was admitted through a revoked member whose
// revocation does not spare it.
func (r *Roster) Admit(m protocol.Membership) error {
	r.mu.RLock()
	defer r.mu.RUnlock()
	if r.isRevoked(m) {
		return protocol.ErrRevoked
	}
	return nil
}

func (r *Roster) isRevoked(m protocol.Membership) bool {
	// A revoked founder still has the ring's key, and could make itself a new identity with it.
	return founder(m) != founder(r.own) || r.revoked.ShutsOut(m)
}

// Members lists everyone in ring order. The caller must not change the slice.
func (r *Roster) Members() []Member {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.sorted == nil {
		for _, m := range r.members {
			r.sorted = append(r.sorted, r.current(m))
		}
		slices.SortFunc(r.sorted, func(a, b Member) int { return a.Peer.ID.Compare(b.Peer.ID) })
	}
	return r.sorted
}

// Member gives one member's entry.
func (r *Roster) Member(id protocol.MemberID) (Member, bool) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	m, ok := r.members[id]
	if ok {
		m = r.current(m)
	}
	return m, ok
}

// current fills in what other records say of a member. The caller holds r.mu.
func (r *Roster) current(m Member) Member {
	m.Revoked, m.Admin = r.isRevoked(m.Membership), r.roles.Admin(m.Membership, r.revoked)
	return m
}

func search(members []Member, key chord.ID) (int, bool) {
	return slices.BinarySearchFunc(members, key, func(m Member, key chord.ID) int { return m.Peer.ID.Compare(key) })
}

// Name gives the name of a peer's member, or else the start of the peer's ID.
func (r *Roster) Name(peer chord.ID) string {
	members := r.Members()
	if i, ok := search(members, peer); ok {
		return members[i].Name
	}
	return peer.Short()
}

// Address gives where a peer that has a place on the ring listens, or else "".
func (r *Roster) Address(peer chord.ID) string {
	members := r.Members()
	if i, ok := search(members, peer); ok && members[i].Holds() {
		return members[i].Peer.Addr
	}
	return ""
}

// From lists up to limit members that have a place on the ring, clockwise from key.
func (r *Roster) From(key chord.ID, limit int) (from []Member) {
	members := r.Members()
	start, _ := search(members, key)
	for i := 0; i < len(members) && len(from) < limit; i++ {
		if m := members[(start+i)%len(members)]; m.Holds() {
			from = append(from, m)
		}
	}
	return from
}

// Peers lists the peers that have a place on the ring, be they up or down.
func (r *Roster) Peers() []chord.Peer { return r.PeersFrom(chord.ID{}, math.MaxInt) }

// Holders lists the members other than owner that have a place on the ring, be they up or down.
func (r *Roster) Holders(owner protocol.MemberID) []Member {
	return slices.DeleteFunc(slices.Clone(r.Members()), func(m Member) bool { return !m.Holds() || m.Member == owner })
}

// Zones counts the zones that have a holder other than owner. Holders without a zone form one zone together.
func (r *Roster) Zones(owner protocol.MemberID) int {
	zones := map[string]bool{}
	for _, m := range r.Holders(owner) {
		zones[m.Zone] = true
	}
	return len(zones)
}

// PeersFrom is From, for a caller that needs only the addresses.
func (r *Roster) PeersFrom(key chord.ID, limit int) (peers []chord.Peer) {
	for _, m := range r.From(key, limit) {
		peers = append(peers, m.Peer)
	}
	return peers
}
