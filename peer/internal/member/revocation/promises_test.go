package revocation

import (
	"fmt"
	"slices"

	"github.com/ringvault/ringvault/protocol"
)

// check brings all peers back, lets them work until nothing changes, and names a promise that is broken, or gives "".
func (u *universe) check(w world) string {
	if w.proposals == 0 {
		return ""
	}
	// Answers from before are dropped, as at a restart. The worlds in which they are used are searched in their turn.
	for i := range w.peers {
		w.peers[i].tallies = [maxProposals]tallyID{}
	}
	return u.verdicts.get(w, func() string {
		end := u.settle(w)
		for _, check := range []func(world, View) string{u.checkCycles, u.checkSpared, u.checkAdmin, u.checkHolds, u.checkFinished} {
			if broken := check(end, u.everything(end)); broken != "" {
				return broken
			}
		}
		return ""
	})
}

// everything is the view with all the records that any peer has.
func (u *universe) everything(w world) View {
	all := peer{roster: u.start.peers[0].roster}
	for _, p := range w.peers {
		if p.running {
			all.roster = u.union(all.roster, p.roster)
		}
	}
	return u.view(all).View
}

// settle has all peers gossip, and all proposers take their steps, until nothing changes.
func (u *universe) settle(w world) world {
	for before := (world{}); w != before; {
		before = w
		for i := range w.peers {
			for j := range w.peers {
				if w.peers[i].roster != w.peers[j].roster && u.connected(&w, i, j) {
					u.learn(&w.peers[j], w.peers[i].roster)
				}
			}
		}
		if w != before {
			continue
		}
		for i, p := range before.peers {
			if !p.running {
				continue
			}
			for _, proposal := range u.view(p).pending {
				if w == before {
					// The last world that a step leads to is the one in which all peers were reached.
					u.advance(before, i, proposal, func(next world, _ func() string) { w = next })
				}
			}
		}
	}
	return w
}

// shuts reports whether the revocations of one target, taken together, shut a member out.
func shuts(all View, target protocol.MemberID, m protocol.Membership) bool {
	return Revoked{target: all.revoked()[target]}.ShutsOut(m)
}

// checkCycles finds admins that have shut each other out, directly or in a longer cycle.
func (u *universe) checkCycles(_ world, all View) string {
	var follow func(path []Revocation) string
	follow = func(path []Revocation) string {
		last := path[len(path)-1]
		if shuts(all, last.Target, path[0].Author) {
			story := "admins have shut each other out:"
			for _, r := range path {
				story += fmt.Sprintf(" %s revoked %s.", name(r.Author.Member), name(r.Target))
			}
			return story
		}
		for _, next := range all.Revocations {
			if len(path) < len(all.Revocations) && shuts(all, last.Target, next.Author) {
				if story := follow(append(slices.Clone(path), next)); story != "" {
					return story
				}
			}
		}
		return ""
	}
	for _, r := range all.Revocations {
		if story := follow([]Revocation{r}); story != "" {
			return story
		}
	}
	return ""
}

// checkSpared finds a member that a holder which stays had known since before a proposal, and that was not spared.
// A holder that the proposer tried to revoke as well does not count.
func (u *universe) checkSpared(w world, all View) string {
	for _, p := range all.Proposals {
		if w.finished>>p.Nonce&1 == 0 || !all.Final(p.Target) {
			continue
		}
		others := all.revoked()
		delete(others, p.Target)
		for n := range int(w.joins) {
			newcomer := u.membership(w.peers[len(u.ring)+n])
			if newcomer.Member == p.Target || !shuts(all, p.Target, newcomer) || others.ShutsOut(newcomer) {
				continue
			}
			for i, witness := range w.peers {
				tried := slices.ContainsFunc(all.Proposals, func(q Proposal) bool {
					return q.Author.Member == p.Author.Member && q.Target == u.membership(witness).Member
				})
				if w.knew[p.Nonce][n]>>i&1 == 1 && u.stays(witness, all) && u.holds(witness) && !tried {
					return fmt.Sprintf("%s is shut out with %s, although %s knew of it", name(newcomer.Member), name(p.Target), u.name(w, i))
				}
			}
		}
	}
	return ""
}

func (u *universe) stays(p peer, all View) bool {
	m, _ := all.member(u.membership(p).Member)
	return p.running && !m.Left && m.Peer == peerID(p) && !all.revoked().ShutsOut(u.membership(p))
}

// checkAdmin wants an admin that is not shut out. One that has left counts, since its kit brings it back.
func (u *universe) checkAdmin(_ world, all View) string {
	if slices.ContainsFunc(all.Members, func(m Member) bool { return m.Admin && !all.revoked().ShutsOut(m.Membership) }) {
		return ""
	}
	return "no admin is left"
}

// checkHolds finds a REVOKE that exited 0, and that a holder which stays does not obey or whose target struck back.
// An admin that another one revokes may take its own revocations with it, if all who had heard of them are revoked too.
func (u *universe) checkHolds(w world, all View) string {
	acknowledged := w.acknowledged
	for _, p := range all.Proposals {
		if w.acknowledged>>p.Nonce&1 == 0 {
			continue
		}
		acknowledged &^= 1 << p.Nonce
		for _, r := range all.Revocations {
			if r.Author.Member == p.Target && shuts(all, r.Target, p.Author) {
				return fmt.Sprintf("%s is shut out by %s, whom it had revoked with exit 0", name(p.Author.Member), name(p.Target))
			}
		}
		for i, holder := range w.peers {
			if u.stays(holder, all) && u.holds(holder) && !u.view(holder).Final(p.Target) && !all.revoked().ShutsOut(p.Author) {
				return fmt.Sprintf("REVOKE %s exited 0, but %s never learns of it", name(p.Target), u.name(w, i))
			}
		}
	}
	if acknowledged != 0 {
		return "a REVOKE exited 0, but no peer knows of it"
	}
	return ""
}

// checkFinished finds an admin that stays, and that still waits for its own proposal or is held up by another's.
func (u *universe) checkFinished(w world, all View) string {
	var admins []int
	for i, p := range w.peers {
		if !u.stays(p, all) || !u.role(p).admin {
			continue
		}
		// A holder whose LEAVE reached only members that are shut out is, to the others, one that is gone for good.
		// That takes another REVOKE, or --force, and so does a ring without holders.
		holders := u.view(p).holders()
		if len(holders) == 0 || slices.ContainsFunc(holders, func(m Member) bool { return !w.peers[m.Member[0]].running }) {
			return ""
		}
		admins = append(admins, i)
	}
	for _, i := range admins {
		if v := u.view(w.peers[i]); len(v.pending) > 0 {
			return fmt.Sprintf("the proposal of %s against %s waits for ever", u.name(w, i), name(v.pending[0].Target))
		} else if v.CheckStanding() != nil {
			return u.name(w, i) + " is refused as an admin for ever"
		}
	}
	return ""
}
