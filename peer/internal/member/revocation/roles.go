package revocation

import (
	"cmp"
	"errors"
	"slices"

	"github.com/ringvault/ringvault/protocol"
)

// RoleChange is a promotion, or a demotion that has taken effect.
type RoleChange struct {
	Author protocol.Membership
	// Sequence is above that of every change to the same member that the author knew.
	Sequence uint64
	Admin    bool
	// Grant is set in the promotion of a member whose own certificate is not an admin's.
	Grant *Grant
}

// Grant is a second certificate chain of a member, which makes it an admin. The member signs invitations and
// revocations with it, so peers of every release accept those. Its membership still rests on its own chain.
type Grant struct {
	protocol.Membership
	Chain protocol.Chain
}

// Roles has the changes to each member's role. A member that has none is an admin if its certificate says so.
type Roles map[protocol.MemberID][]RoleChange

// Latest gives the change that decides a member's role. Of two that did not see each other, a demotion wins.
func (r Roles) Latest(member protocol.MemberID) (latest RoleChange, changed bool) {
	for _, c := range r[member] {
		if !changed || c.Sequence > latest.Sequence || c.Sequence == latest.Sequence && !c.Admin {
			latest, changed = c, true
		}
	}
	return latest, changed
}

// LastDemotion gives the Sequence of a member's latest demotion, or 0 if it never was demoted.
func (r Roles) LastDemotion(member protocol.MemberID) (sequence uint64) {
	for _, c := range r[member] {
		if !c.Admin {
			sequence = max(sequence, c.Sequence)
		}
	}
	return sequence
}

// grants lists a member's grants, the shortest chain first.
func (r Roles) grants(member protocol.MemberID) (all []Grant) {
	for _, c := range r[member] {
		if c.Grant != nil {
			all = append(all, *c.Grant)
		}
	}
	slices.SortFunc(all, func(a, b Grant) int {
		return cmp.Or(cmp.Compare(len(a.Sponsors), len(b.Sponsors)), slices.CompareFunc(a.Sponsors, b.Sponsors, compareIDs))
	})
	return all
}

// Grant gives the grant with which a member signs. If revocations have voided all its grants, it gives one of those,
// which is still good for withdrawing a proposal.
func (r Roles) Grant(member protocol.MemberID, revoked Revoked) (grant Grant, valid bool) {
	for _, grant = range r.grants(member) {
		if !revoked.ShutsOut(grant.Membership) {
			return grant, true
		}
	}
	return grant, false
}

// Admin reports whether a member has the admin role.
func (r Roles) Admin(m protocol.Membership, revoked Revoked) bool {
	latest, changed := r.Latest(m.Member)
	if !changed {
		return m.Admin
	}
	_, granted := r.Grant(m.Member, revoked)
	return latest.Admin && (m.Admin || granted)
}

// The reasons for which an admin may not give its role up.
var (
	ErrLastAdmin   = errors.New("this member is the ring's last admin")
	ErrUnconfirmed = errors.New("too few peers answer to be sure that the ring keeps an admin")
)

// Admin reports whether this peer's member has the admin role.
func (v View) Admin() bool { return v.Roles.Admin(v.Self, v.revoked()) }

// Grant gives the grant of this peer's member, as Roles.Grant does.
func (v View) Grant() (Grant, bool) { return v.Roles.Grant(v.Self.Member, v.revoked()) }

// Change gives the next change to a member's role. A promotion keeps the member's grant, if it has a valid one.
func (v View) Change(target protocol.MemberID, admin bool) RoleChange {
	latest, _ := v.Roles.Latest(target)
	change := RoleChange{Author: v.Self, Sequence: latest.Sequence + 1, Admin: admin}
	if grant, valid := v.Roles.Grant(target, v.revoked()); admin && valid {
		change.Grant = &grant
	}
	return change
}

// Certified reports whether a member has ever had an admin's certificate, and so may have admitted others.
func (v View) Certified(member protocol.MemberID) bool {
	m, _ := v.member(member)
	return m.Admin || len(v.Roles.grants(member)) > 0
}

// ProposeDemotion is Propose for the demotion of another admin.
func (v View) ProposeDemotion(target protocol.MemberID, nonce uint64) (Proposal, error) {
	return v.propose(Revocation{Author: v.Self, Target: target, Demotion: true}, nonce)
}

// Resignation gives the proposal by which this admin announces that it is about to demote itself or to leave. While
// that is open, no other admin counts on this one, and this one removes no other.
func (v View) Resignation(nonce uint64) Proposal {
	return Proposal{Revocation: Revocation{Author: v.Self, Target: v.Self.Member, Demotion: true}, Nonce: nonce}
}

// Resigns reports whether the proposal is a resignation.
func (p Proposal) Resigns() bool { return p.Demotion && p.Target == p.Author.Member }

// Resignations lists this member's open resignations.
func (v View) Resignations() []Proposal {
	return slices.DeleteFunc(v.own(), func(p Proposal) bool { return !p.Resigns() })
}

// Threat gives an open proposal that would take the member's role or shut it out.
func (v View) Threat(m protocol.Membership) (Proposal, bool) {
	revoked := v.revoked()
	var found Proposal
	var threatened bool
	for _, p := range v.Proposals {
		// A revocation matters more to the member than a demotion.
		if v.open(p, revoked) && v.hits(p.Revocation, m, revoked) && (!threatened || found.Demotion) {
			found, threatened = p, true
		}
	}
	return found, threatened
}

// OtherAdmins lists the admins that the ring can count on without this one. It leaves out those that have left, are
// shut out or are named by an open proposal, and promoted members whose peers are too old to use a grant.
func (v View) OtherAdmins() (others []Member) {
	revoked := v.revoked()
	for _, m := range v.Members {
		if m.Member == v.Self.Member || m.Left || revoked.ShutsOut(m.Membership) || !v.Roles.Admin(m.Membership, revoked) || m.FirstRelease && !m.Admin {
			continue
		}
		if _, threatened := v.Threat(m.Membership); !threatened {
			others = append(others, m)
		}
	}
	return others
}

// CheckResignation says whether this admin may give its role up. The voters in read had all stored its resignation
// before the first of their rosters was read.
//
// One of two things must confirm that another admin stays. A quorum does so because, of all admins that remove
// themselves or others, the last to finish writing reads all the proposals. That other admin's own peer does so
// because it now knows of the resignation, and no third admin can remove it without asking this holder.
func (v View) CheckResignation(read []Voter) error {
	others := v.OtherAdmins()
	if len(others) == 0 {
		return ErrLastAdmin
	}
	answered := map[Voter]bool{}
	for _, voter := range read {
		answered[voter] = true
	}
	if others = slices.DeleteFunc(others, v.inDoubt); len(others) == 0 {
		// Only all holders together can tell that no such proposal was finished.
		if slices.ContainsFunc(v.Voters(), func(voter Voter) bool { return !answered[voter] }) {
			return ErrUnconfirmed
		}
		return nil
	}
	self, _ := v.member(v.Self.Member)
	if !self.ClientOnly && slices.ContainsFunc(others, func(m Member) bool { return answered[m.voter()] }) || v.shortfall(v.Resignation(0), answered).none() {
		return nil
	}
	return ErrUnconfirmed
}

// inDoubt reports whether a proposal names the member that its author may have finished unseen, before it left or was
// shut out.
func (v View) inDoubt(m Member) bool {
	revoked := v.revoked()
	return slices.ContainsFunc(v.Proposals, func(p Proposal) bool {
		return !p.Withdrawn && !p.Resigns() && !v.Final(p.Target) && v.hits(p.Revocation, m.Membership, revoked)
	})
}

// demotions lists the demotions that stand, as the links that they form in a cycle of admins.
func (v View) demotions() (all []Revocation) {
	for member := range v.Roles {
		if latest, _ := v.Roles.Latest(member); !latest.Admin {
			all = append(all, Revocation{Author: latest.Author, Target: member, Demotion: true})
		}
	}
	return all
}
