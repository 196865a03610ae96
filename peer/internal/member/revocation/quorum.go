package revocation

import (
	"slices"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/protocol"
)

// Voter is a holder's copy of the roster. A holder that loses its records, or is recovered, becomes another Voter, so
// its earlier answers no longer count.
type Voter struct {
	Member      protocol.MemberID
	Peer        chord.ID
	Incarnation uint64
}

func (m Member) voter() Voter { return Voter{m.Member, m.Peer, m.Incarnation} }

// Shortfall says whose answers a quorum lacks. The zero value lacks none.
type Shortfall struct {
	// Each are holders that must all answer.
	Each []Voter
	// More is how many of the holders in Among must answer as well.
	More  int
	Among []Voter
}

func (s Shortfall) none() bool { return len(s.Each) == 0 && s.More == 0 }

// holders lists the members that have a place on the ring, be they up or down.
func (v View) holders() []Member {
	revoked := v.revoked()
	return slices.DeleteFunc(slices.Clone(v.Members), func(m Member) bool { return m.ClientOnly || m.Left || revoked.ShutsOut(m.Membership) })
}

// Voters lists the holders other than this peer's member.
func (v View) Voters() (others []Voter) {
	for _, m := range v.holders() {
		if m.Member != v.Self.Member {
			others = append(others, m.voter())
		}
	}
	return others
}

// shortfall compares the voters that have answered with the quorum of a proposal. This peer always counts as one.
//
// A quorum is more than half of the holders. If the target is an admin, it must also have every holder that this admin
// is not revoking, since any one of them may be the only one that knows of a member whom the target has admitted.
// The quorum for demoting another admin must have every other admin that holds, as CheckResignation relies on that.
func (v View) shortfall(p Proposal, answered map[Voter]bool) (s Shortfall) {
	_, listed := v.member(p.Target)
	admin := !p.Demotion && (v.Certified(p.Target) || !listed)
	ours, theirs := v.targets()
	revoked := v.revoked()
	votes, holders := 0, 0
	for _, m := range v.holders() {
		heard := answered[m.voter()] || m.Member == v.Self.Member
		switch {
		case heard && theirs[m.Member]:
			// Another admin may have revoked this holder already, and may now form its quorums without it. So the
			// answer counts for nothing, and the majority is one of the other holders.
			continue
		case heard:
			votes++
		case admin && !ours[m.Member]:
			s.Each = append(s.Each, m.voter())
		case p.Demotion && !p.Resigns() && m.Member != p.Target && !ours[m.Member] && v.Roles.Admin(m.Membership, revoked):
			s.Each = append(s.Each, m.voter())
		default:
			s.Among = append(s.Among, m.voter())
		}
		holders++
	}
	s.More = min(max(holders/2+1-votes-len(s.Each), 0), len(s.Among))
	// A member that is no admin revokes nobody, so the one other holder of a ring of two may revoke it alone.
	if !admin && len(s.Among) == 1 && s.Among[0].Member == p.Target && !p.Demotion {
		s.More = 0
	}
	return s
}

// targets gives the members that open proposals would revoke: those of this admin, and those of others.
func (v View) targets() (ours, theirs map[protocol.MemberID]bool) {
	ours, theirs = map[protocol.MemberID]bool{}, map[protocol.MemberID]bool{}
	revoked := v.revoked()
	for _, p := range v.Proposals {
		switch {
		case !v.open(p, revoked), p.Demotion:
		case p.Author.Member == v.Self.Member:
			ours[p.Target] = true
		default:
			theirs[p.Target] = true
		}
	}
	return ours, theirs
}

// Durable reports whether a revocation that this peer has, and has sent to so many other holders, may be reported as
// done. Half of the holders must have it, so that every later quorum does, and one besides this peer if there is any.
func (v View) Durable(reached int) bool {
	holders := v.holders()
	have := reached
	if slices.ContainsFunc(holders, func(m Member) bool { return m.Member == v.Self.Member }) {
		have++
	}
	return have >= len(holders) || reached > 0 && 2*have >= len(holders)
}
