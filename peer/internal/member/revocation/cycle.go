package revocation

import (
	"cmp"
	"slices"

	"github.com/ringvault/ringvault/protocol"
)

// outranks is the fixed order in which admins give way: the one nearer to the founder stays, and then the lower ID.
func outranks(a, b protocol.Membership) bool {
	return cmp.Or(cmp.Compare(len(a.Sponsors), len(b.Sponsors)), compareIDs(a.Member, b.Member)) < 0
}

// firm lists the revocations that exist or may exist, and that will not be withdrawn in this admin's favour. These are
// the final ones, the open proposals of admins that outrank it, and the proposals that nobody can withdraw any more.
// The author of such a proposal may have signed the revocation before it left or was shut out.
func (v View) firm() []Revocation {
	revoked := v.revoked()
	all := slices.Concat(v.Revocations, v.demotions())
	for _, p := range v.Proposals {
		// Of two admins that propose against each other, at most one finishes.
		lost := slices.ContainsFunc(v.Revocations, func(r Revocation) bool { return r.Author.Member == p.Target && r.Target == p.Author.Member })
		if !p.Withdrawn && !lost && (!v.open(p, revoked) || outranks(p.Author, v.Self)) {
			all = append(all, p.Revocation)
		}
	}
	return all
}

// closesCycle reports whether a chain of the others leads from this admin's proposal back to the admin itself, with
// each revocation in it shutting out the author of the next.
func (v View) closesCycle(p Proposal, others []Revocation) bool {
	revoked := v.revoked()
	seen := make([]bool, len(others))
	for reached := []Revocation{p.Revocation}; len(reached) > 0; reached = reached[1:] {
		if v.hits(reached[0], v.Self, revoked) {
			return true
		}
		for i, next := range others {
			if !seen[i] && v.hits(reached[0], next.Author, revoked) {
				seen[i], reached = true, append(reached, next)
			}
		}
	}
	return false
}

// possible lists every revocation that exists, or that a proposal may lead to.
func (v View) possible() []Revocation {
	all, revoked := v.firm(), v.revoked()
	for _, p := range v.Proposals {
		if v.open(p, revoked) {
			all = append(all, p.Revocation)
		}
	}
	return all
}
