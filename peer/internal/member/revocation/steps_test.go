package revocation

import (
	"fmt"
	"slices"
	"strings"

	"github.com/ringvault/ringvault/protocol"
)

// visit receives a world that one step leads to. Its story puts the step into words, and may be called only at once.
type visit func(next world, story func() string)

// steps visits every world that one step leads to.
func (u *universe) steps(w world, visit visit) {
	for i, p := range w.peers {
		if !p.running {
			continue
		}
		if !u.noGossip {
			u.gossip(w, i, visit)
		}
		u.invite(w, i, visit)
		u.propose(w, i, visit)
		for _, proposal := range u.view(p).pending {
			u.advance(w, i, proposal, visit)
		}
		u.leave(w, i, visit)
		u.fail(w, i, visit)
		if p.tallies != [maxProposals]tallyID{} {
			next := w
			next.peers[i].tallies = [maxProposals]tallyID{}
			visit(next, func() string { return u.name(w, i) + " restarts" })
		}
	}
}

// name calls a peer by its member's letter, and marks a member's second peer.
func (u *universe) name(w world, i int) string {
	m := u.membership(w.peers[i]).Member
	if int(m[0]) != i {
		return "the second " + name(m)
	}
	return name(m)
}

// gossip passes a roster one way, as a comparison does that is cut off. Two such steps make a whole one.
func (u *universe) gossip(w world, from int, visit visit) {
	for to := range w.peers {
		if u.connected(&w, from, to) {
			next := w
			u.learn(&next.peers[to], w.peers[from].roster)
			visit(next, func() string {
				return fmt.Sprintf("%s gets the roster of %s by gossip", u.name(w, to), u.name(w, from))
			})
		}
	}
}

// broadcast has a peer store records, and send them to each subset of the holders that it can reach.
func (u *universe) broadcast(w world, from int, sent rosterID, visit func(next world, reached int, names func() string)) {
	u.learn(&w.peers[from], sent)
	var others []int
	for to, p := range w.peers {
		if u.connected(&w, from, to) && p.member != w.peers[from].member && slices.ContainsFunc(u.view(w.peers[from]).holders(), func(m Member) bool { return m.Peer == peerID(p) }) {
			others = append(others, to)
		}
	}
	for subset := range 1 << len(others) {
		next, reached := w, map[uint8]bool{}
		for bit, to := range others {
			if subset>>bit&1 == 1 {
				u.learn(&next.peers[to], sent)
				reached[w.peers[to].member] = true
			}
		}
		visit(next, len(reached), func() string {
			var names []string
			for bit, to := range others {
				if subset>>bit&1 == 1 {
					names = append(names, u.name(w, to))
				}
			}
			if names == nil {
				return "nobody"
			}
			return strings.Join(names, " and ")
		})
	}
}

// invite admits the next newcomer. An admin of the first release is stopped only by a final revocation.
func (u *universe) invite(w world, i int, visit visit) {
	inviter := w.peers[i]
	if int(w.joins) == len(u.newcomers) || !u.role(inviter).admin || !u.holds(inviter) || u.refuses(inviter, inviter) ||
		!u.role(inviter).old && u.view(inviter).CheckStanding() != nil {
		return
	}
	place, role, sponsor := len(u.ring)+int(w.joins), u.newcomers[w.joins], u.membership(inviter)
	m := protocol.Membership{Member: id(place), Admin: role.admin, Sponsors: append([]protocol.MemberID{sponsor.Member}, sponsor.Sponsors...)}
	w.joins++
	w.peers[place] = peer{running: true, member: u.member(m), roster: inviter.roster}
	listing := u.listing(Member{Membership: m, Peer: peerID(w.peers[place]), ClientOnly: role.client})
	u.learn(&w.peers[i], listing)
	u.broadcast(w, place, listing, func(next world, _ int, names func() string) {
		visit(next, func() string {
			return fmt.Sprintf("%s invites %s, which joins as %s and announces itself to %s", u.name(w, i), name(m.Member), role, names())
		})
	})
}

// propose starts a REVOKE of each member that the admin knows.
func (u *universe) propose(w world, i int, visit visit) {
	admin := w.peers[i]
	if int(w.proposals) == u.revokes || !u.role(admin).admin || u.role(admin).old {
		return
	}
	v := u.view(admin)
	for _, target := range v.Members {
		if !u.planned(w, name(v.Self.Member)+name(target.Member)) {
			continue
		}
		p, err := v.Propose(target.Member, uint64(w.proposals))
		if err != nil || p.Nonce != uint64(w.proposals) || v.Final(target.Member) {
			continue
		}
		next := w
		next.proposals++
		for j, witness := range w.peers {
			for n := range int(w.joins) {
				if _, known := u.view(witness).member(id(len(u.ring) + n)); known && witness.running {
					next.knew[p.Nonce][n] |= 1 << j
				}
			}
		}
		u.learn(&next.peers[i], u.proposal(p))
		visit(next, func() string { return fmt.Sprintf("%s runs REVOKE %s", u.name(w, i), name(target.Member)) })
	}
}

// planned reports whether the scenario lets a REVOKE start now.
func (u *universe) planned(w world, pair string) bool {
	if u.inTurn {
		return w.finished == 1<<w.proposals-1 && u.plan[w.proposals] == pair
	}
	return u.plan == nil || slices.Contains(u.plan, pair)
}

// advance carries out the step that the package decides on. A write and a read each pass a roster one way only, which
// is the least that a comparison of rosters ensures.
func (u *universe) advance(w world, i int, p Proposal, visit visit) {
	d := u.decide(w.peers[i], p)
	switch d.Action {
	case Write, Read:
		for _, voter := range d.Ask {
			for j := range w.peers {
				if peerID(w.peers[j]) != voter.Peer || !u.connected(&w, i, j) {
					continue
				}
				next, from, to, story := w, i, j, "%s writes its proposal against %s to %s"
				if d.Action == Read {
					from, to, story = j, i, "%s, for its proposal against %s, reads the roster of %s"
				}
				next.peers[i].tallies[p.Nonce] = u.answered(d, voter)
				u.learn(&next.peers[to], w.peers[from].roster)
				visit(next, func() string { return fmt.Sprintf(story, u.name(w, i), name(p.Target), u.name(w, j)) })
			}
		}
	case Withdraw:
		p.Withdrawn = true
		u.broadcast(w, i, u.proposal(p), func(next world, _ int, names func() string) {
			visit(next, func() string {
				return fmt.Sprintf("%s withdraws its proposal against %s, and tells %s", u.name(w, i), name(p.Target), names())
			})
		})
	case Finish:
		w.finished |= 1 << p.Nonce
		u.broadcast(w, i, u.revocation(d.Revocation), func(next world, reached int, names func() string) {
			exit := 3
			if u.view(next.peers[i]).Durable(reached) {
				exit = 0
			}
			// What the last holder of a ring forgets, nobody can know.
			if exit == 0 && (reached > 0 || u.role(w.peers[i]).faults == 0) {
				next.acknowledged |= 1 << p.Nonce
			}
			visit(next, func() string {
				return fmt.Sprintf("%s revokes %s, tells %s, and exits %d", u.name(w, i), name(p.Target), names(), exit)
			})
		})
	case Wait:
	}
}

// leave takes a holder out of the ring. It hands its roster over, but one of the first release sends only its listing.
func (u *universe) leave(w world, i int, visit visit) {
	leaver := w.peers[i]
	if int(w.leaves) == u.leavers || !u.holds(leaver) {
		return
	}
	w.leaves++
	listing, _ := u.view(leaver).member(u.membership(leaver).Member)
	listing.Left = true
	sent := u.listing(listing)
	if !u.role(leaver).old {
		sent = u.union(sent, leaver.roster)
	}
	u.broadcast(w, i, sent, func(next world, reached int, names func() string) {
		if reached > 0 { // LEAVE fails if no other peer takes the records.
			next.peers[i] = peer{member: leaver.member}
			visit(next, func() string { return fmt.Sprintf("%s leaves, and tells %s", u.name(w, i), names()) })
		}
	})
}

// fault is a set of the ways in which a peer can lose, or come to lack, what it has acknowledged.
type fault uint8

const (
	rollBack fault = 1 << iota
	loseDatabase
	// recovery replaces a peer, and earlyRecovery leaves the old one running.
	recovery
	earlyRecovery
	clone

	forgetting = rollBack | loseDatabase | recovery
	twice      = earlyRecovery | clone
)

// fail lets each fault of the scenario befall a peer. After a loss or a recovery the peer has the ring's first roster,
// which is the least that a contact can give it.
func (u *universe) fail(w world, i int, visit visit) {
	p, first := w.peers[i], u.start.peers[0].roster
	if int(w.faults) == u.faultCount || i >= len(u.ring) || u.role(p).faults == 0 {
		return
	}
	w.faults++
	spare := maxPeers - int(w.faults)
	happen := func(kind fault, place int, after peer, story string) {
		if u.role(p).faults&kind == 0 {
			return
		}
		next := w
		next.peers[place] = after
		for n := range next.knew {
			for newcomer := range next.knew[n] {
				next.knew[n][newcomer] &^= 1 << i
			}
		}
		visit(next, func() string { return u.name(w, i) + story })
	}
	relisted := func(key uint8) peer {
		after := peer{running: true, member: p.member, key: key}
		after.roster = u.union(first, u.listing(Member{Membership: u.membership(p), Peer: peerID(after), Incarnation: uint64(w.faults), ClientOnly: !u.holds(p)}))
		return after
	}
	restarted := func(roster rosterID) peer { return peer{running: true, member: p.member, key: p.key, roster: roster} }
	firstDay := first
	if p.key != 0 { // A recovered peer has had a listing of its own from the start.
		firstDay = u.union(first, u.listing(Member{Membership: u.membership(p), Peer: peerID(p), Incarnation: uint64(p.key), ClientOnly: !u.holds(p)}))
	}
	happen(rollBack, i, restarted(firstDay), " is rolled back to its first day")
	happen(rollBack, i, restarted(u.undecided(p.roster)), " is rolled back to before any proposal was decided")
	happen(loseDatabase, i, relisted(p.key), " loses state.db")
	happen(recovery, i, relisted(w.faults), " is lost, and recovered from its kit")
	happen(earlyRecovery, spare, relisted(w.faults), " is recovered from its kit, and its old peer runs on")
	happen(clone, spare, restarted(p.roster), " is cloned")
}

// undecided gives a roster without its revocations and withdrawals.
func (u *universe) undecided(roster rosterID) rosterID {
	set := u.rosters.values[roster]
	for n, r := range u.records.values {
		if r.revocation != nil || r.proposal != nil && r.proposal.Withdrawn {
			set[n/64] &^= 1 << (n % 64)
		}
	}
	return u.roster(set)
}
