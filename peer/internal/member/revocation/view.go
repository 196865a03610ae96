// Package revocation decides when an admin may shut a member out, or take the admin role from one. It is a state machine
// without I/O or clock: the caller gives it a View of the roster and the answers so far, and carries out the Step that
// it returns.
//
// A revocation cannot be undone, so it is made in two phases. The admin first publishes a Proposal, which shuts nobody
// out. It writes the proposal to a quorum of the holders, and only then reads the rosters of a quorum. Any two quorums
// share a holder. So among admins that propose against each other, the last to finish writing reads the proposals of
// all the others, and does not go on. The reading also finds the members that the target has admitted, which the final
// Revocation must name in order to spare them.
//
// A demotion, and an admin's resignation, are proposed in the same way, so that the ring keeps an admin.
//
// Holders decide nothing. They store and serve records of the roster, as peers of every release do.
package revocation

import (
	"errors"
	"slices"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/protocol"
)

// Revocation shuts out its target for good, and with it all who were admitted through the target but are not spared.
type Revocation struct {
	Author protocol.Membership
	Target protocol.MemberID
	// Spared are members that the target itself admitted, and that stay along with those whom they admit.
	Spared []protocol.MemberID
	// Demotion says that the target loses only the admin role, and that nobody is shut out.
	Demotion bool
}

// Proposal announces a revocation. The final one spares at least the members that the proposal does.
type Proposal struct {
	Revocation
	// Nonce tells apart the proposals of one author against one target, so that none is mistaken for a withdrawn one.
	Nonce     uint64
	Withdrawn bool
}

// Revoked has, for each revoked member, those of its invitees that some revocation spares.
type Revoked map[protocol.MemberID][]protocol.MemberID

// Add takes in a revocation. Adding one twice changes nothing.
func (r Revoked) Add(added Revocation) { r[added.Target] = union(r[added.Target], added.Spared) }

// ShutsOut reports whether the member was revoked, or was admitted through a revoked member and not spared.
func (r Revoked) ShutsOut(m protocol.Membership) bool {
	if _, ok := r[m.Member]; ok {
		return true
	}
	invitee := m.Member
	for _, sponsor := range m.Sponsors {
		if spared, ok := r[sponsor]; ok && !slices.Contains(spared, invitee) {
			return true
		}
		invitee = sponsor
	}
	return false
}

// union gives a new, sorted list without repeats.
func union(a, b []protocol.MemberID) []protocol.MemberID {
	all := slices.Concat(a, b)
	slices.SortFunc(all, compareIDs)
	return slices.Compact(all)
}

func compareIDs(a, b protocol.MemberID) int { return slices.Compare(a[:], b[:]) }

// Member is what the decisions need of a member's listing.
type Member struct {
	protocol.Membership
	Peer             chord.ID
	Incarnation      uint64
	ClientOnly, Left bool
	// FirstRelease says that the member's peer knows nothing of promotions and demotions.
	FirstRelease bool
}

// View is the roster of one peer at one moment. Its methods change nothing.
type View struct {
	// Self is the member, and Peer the peer, whose roster this is.
	Self protocol.Membership
	Peer chord.ID

	Members     []Member
	Proposals   []Proposal
	Revocations []Revocation
	Roles       Roles
}

// The reasons for which Propose refuses, beside those of CheckStanding.
var (
	ErrSelf       = errors.New("a member cannot revoke itself")
	ErrSuperseded = errors.New("this member was recovered on another peer, which now speaks for it")
)

// ProposedError refuses an admin that an open proposal would shut out or demote.
type ProposedError struct{ Proposal }

func (*ProposedError) Error() string { return "this admin is being revoked or demoted" }

// CheckStanding says whether this admin may admit members and propose revocations. It returns protocol.ErrRevoked if
// the admin is shut out, and a *ProposedError if an open proposal would shut it out or demote it.
func (v View) CheckStanding() error {
	if v.revoked().ShutsOut(v.Self) {
		return protocol.ErrRevoked
	}
	if p, threatened := v.Threat(v.Self); threatened {
		return &ProposedError{p}
	}
	return nil
}

// Propose gives this admin's proposal against the target. That is the one that is open already, or else a new one with
// the nonce, which the caller must store in its own roster.
func (v View) Propose(target protocol.MemberID, nonce uint64) (Proposal, error) {
	r, err := v.Force(target)
	if err != nil {
		return Proposal{}, err
	}
	return v.propose(r, nonce)
}

func (v View) propose(r Revocation, nonce uint64) (Proposal, error) {
	if err := v.CheckStanding(); err != nil {
		return Proposal{}, err
	}
	if v.Superseded() {
		return Proposal{}, ErrSuperseded
	}
	for _, p := range v.Pending() {
		if p.Target == r.Target && p.Demotion == r.Demotion {
			return p, nil
		}
	}
	return Proposal{Revocation: r, Nonce: nonce}, nil
}

// Force gives the revocation of the target that this view alone leads to. It is safe only once Next has said Finish.
func (v View) Force(target protocol.MemberID) (Revocation, error) {
	switch {
	case target == v.Self.Member:
		return Revocation{}, ErrSelf
	case v.revoked().ShutsOut(v.Self):
		return Revocation{}, protocol.ErrRevoked
	}
	return Revocation{Author: v.Self, Target: target, Spared: v.invitees(target)}, nil
}

// invitees lists the members that the sponsor admitted or promoted, and through which some member that is not shut out
// came in or got its grant.
func (v View) invitees(sponsor protocol.MemberID) []protocol.MemberID {
	var found []protocol.MemberID
	revoked := v.revoked()
	// The admin's own listing is missing for a moment after a recovery, and it must spare itself all the same.
	for _, m := range append([]Member{{Membership: v.Self}}, v.Members...) {
		chains := []protocol.Membership{m.Membership}
		for _, grant := range v.Roles.grants(m.Member) {
			chains = append(chains, grant.Membership)
		}
		for _, chain := range chains {
			lineage := append([]protocol.MemberID{m.Member}, chain.Sponsors...)
			if i := slices.Index(lineage, sponsor); i > 0 && !revoked.ShutsOut(m.Membership) && !revoked.ShutsOut(chain) {
				found = append(found, lineage[i-1])
			}
		}
	}
	return union(found, nil)
}

// Pending lists the open proposals against others that this peer has to bring to an end.
func (v View) Pending() []Proposal { return slices.DeleteFunc(v.own(), Proposal.Resigns) }

func (v View) own() (own []Proposal) {
	if v.Superseded() {
		return nil
	}
	revoked := v.revoked()
	for _, p := range v.Proposals {
		if p.Author.Member == v.Self.Member && v.open(p, revoked) {
			own = append(own, p)
		}
	}
	return own
}

// Final reports whether a revocation names the member as its target.
func (v View) Final(target protocol.MemberID) bool {
	return slices.ContainsFunc(v.Revocations, func(r Revocation) bool { return r.Target == target })
}

// open reports whether a proposal is undecided, and its author is still there to decide it.
func (v View) open(p Proposal, revoked Revoked) bool {
	if p.Withdrawn || v.Final(p.Target) || revoked.ShutsOut(p.Author) {
		return false
	}
	author, _ := v.member(p.Author.Member)
	return !author.Left
}

// Superseded reports whether the roster lists another peer for this member.
func (v View) Superseded() bool {
	m, listed := v.member(v.Self.Member)
	return listed && m.Peer != v.Peer
}

func (v View) member(id protocol.MemberID) (Member, bool) {
	if i := slices.IndexFunc(v.Members, func(m Member) bool { return m.Member == id }); i >= 0 {
		return v.Members[i], true
	}
	return Member{}, false
}

func (v View) revoked() Revoked {
	revoked := Revoked{}
	for _, r := range v.Revocations {
		revoked.Add(r)
	}
	return revoked
}

// hits reports whether r would demote the member, shut it out or void its grant, given those that other revocations of
// its target spare.
func (v View) hits(r Revocation, m protocol.Membership, revoked Revoked) bool {
	if r.Demotion {
		return r.Target == m.Member
	}
	effect := Revoked{r.Target: slices.Concat(r.Spared, revoked[r.Target])}
	grant, granted := v.Roles.Grant(m.Member, revoked)
	return effect.ShutsOut(m) || granted && effect.ShutsOut(grant.Membership)
}
