package revocation

import (
	"fmt"
	"slices"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/protocol"
)

// Limits of the search's world.
const (
	maxPeers     = 8
	maxProposals = 4
	maxJoins     = 2
)

// record is one record of the roster. Exactly one field is set.
type record struct {
	listing    *Member
	proposal   *Proposal
	revocation *Revocation
}

// records is a set of records, each given by its number in the universe.
type records [4]uint64

func (a records) with(b records) records {
	for i := range a {
		a[i] |= b[i]
	}
	return a
}

func (a records) has(n int) bool { return a[n/64]>>(n%64)&1 == 1 }

// Rosters and tallies are numbered as they turn up, so that a world is small and can be compared.
type (
	rosterID uint32
	tallyID  uint16
)

// peer is one machine. A clone or a recovery gives a member a second one.
type peer struct {
	running bool
	// member numbers the peer's member, and key the peer's own key among that member's.
	member, key uint8
	roster      rosterID
	// tallies has the peer's answers for each proposal, by its nonce.
	tallies [maxProposals]tallyID
}

// world is the state of a whole ring. Which peers are on is no part of it: any peers may take part in a step, and all
// the others may as well be off.
type world struct {
	peers [maxPeers]peer
	// The steps that are rationed are counted here.
	proposals, joins, leaves, faults uint8

	// The fields below are known to the checks only. finished and acknowledged have a bit for each proposal that led to
	// a revocation, and for each whose REVOKE exited 0.
	finished, acknowledged uint8
	// knew has, for each proposal and newcomer, a bit for each peer that has known the newcomer since before the proposal.
	knew [maxProposals][maxJoins]uint8
}

// table numbers values by a key, in the order in which they turn up.
type table[K comparable, V any] struct {
	numbers map[K]int
	values  []V
}

func (t *table[K, V]) number(key K, value V, limit int) int {
	n, known := t.numbers[key]
	if !known {
		if t.numbers == nil {
			t.numbers = map[K]int{}
		}
		if n = len(t.values); n >= limit {
			panic(fmt.Sprintf("the search needs more than %d values of type %T", limit, value))
		}
		t.numbers[key], t.values = n, append(t.values, value)
	}
	return n
}

// memo remembers the results of a pure function.
type memo[K comparable, V any] map[K]V

func (m *memo[K, V]) get(key K, compute func() V) V {
	v, known := (*m)[key]
	if !known {
		if *m == nil {
			*m = memo[K, V]{}
		}
		v = compute()
		(*m)[key] = v
	}
	return v
}

// universe has all that the worlds of one search refer to by number. It takes every decision by calling the package's
// own code, and remembers the result, since that code is pure.
type universe struct {
	scenario
	start   world
	members table[string, protocol.Membership]
	records table[string, record]
	rosters table[records, records]
	tallies table[string, Tally]

	unions    memo[[2]rosterID, rosterID]
	views     memo[peer, *knowledge]
	decisions memo[question, *decision]
	answers   memo[answer, tallyID]
	verdicts  memo[world, string]
}

// knowledge is a peer's view, with what the search often asks of it.
type knowledge struct {
	View
	pending []Proposal
	// shutOut has a bit for each place in the list of members whose member the peer refuses to talk to.
	shutOut uint8
}

type question struct {
	asker peer
	nonce uint64
}

type decision struct {
	Step
	tally tallyID
}

type answer struct {
	to    *decision
	voter Voter
}

func id(place int) protocol.MemberID { return protocol.MemberID{byte(place)} }

func name(m protocol.MemberID) string { return string(rune('A' + m[0])) }

func peerID(p peer) chord.ID { return chord.ID{p.member, p.key} }

// newUniverse makes a ring whose members all know each other. The first is the founder, and has admitted the others.
func newUniverse(s scenario) *universe {
	u := &universe{scenario: s}
	u.tally(Tally{})
	all := u.roster(records{})
	for i, role := range s.ring {
		m := protocol.Membership{Member: id(i), Admin: role.admin}
		if i > 0 {
			m.Sponsors = []protocol.MemberID{id(0)}
		}
		u.start.peers[i] = peer{running: true, member: u.member(m)}
		all = u.union(all, u.listing(Member{Membership: m, Peer: peerID(u.start.peers[i]), ClientOnly: role.client}))
	}
	for i := range s.ring {
		u.start.peers[i].roster = all
	}
	return u
}

func (u *universe) member(m protocol.Membership) uint8 {
	return uint8(u.members.number(fmt.Sprint(m), m, 1<<8))
}

func (u *universe) membership(p peer) protocol.Membership { return u.members.values[p.member] }

func (u *universe) tally(t Tally) tallyID { return tallyID(u.tallies.number(fmt.Sprint(t), t, 1<<16)) }

func (u *universe) roster(set records) rosterID { return rosterID(u.rosters.number(set, set, 1<<30)) }

// only gives the roster that has nothing but one record.
func (u *universe) only(content any, r record) rosterID {
	var set records
	n := u.records.number(fmt.Sprintf("%T%v", content, content), r, 64*len(set))
	set[n/64] = 1 << (n % 64)
	return u.roster(set)
}

func (u *universe) listing(m Member) rosterID        { return u.only(m, record{listing: &m}) }
func (u *universe) proposal(p Proposal) rosterID     { return u.only(p, record{proposal: &p}) }
func (u *universe) revocation(r Revocation) rosterID { return u.only(r, record{revocation: &r}) }

func (u *universe) union(a, b rosterID) rosterID {
	if a == b {
		return a
	}
	return u.unions.get([2]rosterID{a, b}, func() rosterID { return u.roster(u.rosters.values[a].with(u.rosters.values[b])) })
}

// view reads a peer's records as the roster does: the newest listing of each member, and the newest form of each proposal.
func (u *universe) view(p peer) *knowledge {
	return u.views.get(peer{member: p.member, key: p.key, roster: p.roster}, func() *knowledge {
		v := View{Self: u.membership(p), Peer: peerID(p)}
		for n, r := range u.records.values {
			switch {
			case !u.rosters.values[p.roster].has(n):
			case r.listing != nil:
				v.Members = keepNewest(v.Members, *r.listing, func(m Member) bool { return m.Member == r.listing.Member },
					func(m Member) bool {
						return m.Incarnation < r.listing.Incarnation || m.Incarnation == r.listing.Incarnation && r.listing.Left
					})
			case r.proposal != nil:
				v.Proposals = keepNewest(v.Proposals, *r.proposal, func(q Proposal) bool { return q.Nonce == r.proposal.Nonce },
					func(Proposal) bool { return r.proposal.Withdrawn })
			default:
				v.Revocations = append(v.Revocations, *r.revocation)
			}
		}
		return &knowledge{View: v, pending: v.Pending(), shutOut: shutOutIn(v)}
	})
}

func shutOutIn(v View) (places uint8) {
	for _, m := range v.Members {
		if v.revoked().ShutsOut(m.Membership) {
			places |= 1 << m.Member[0]
		}
	}
	return places
}

func keepNewest[T any](list []T, added T, same, older func(T) bool) []T {
	switch i := slices.IndexFunc(list, same); {
	case i < 0:
		return append(list, added)
	case older(list[i]):
		list[i] = added
	}
	return list
}

// refuses reports whether a peer knows that another's member is shut out. The other's listing need not have reached it.
func (u *universe) refuses(p, other peer) bool {
	v, m := u.view(p), u.membership(other)
	if int(m.Member[0]) < len(u.ring) || len(v.Revocations) == 0 {
		return v.shutOut>>m.Member[0]&1 == 1
	}
	return v.revoked().ShutsOut(m)
}

// connected reports whether two different peers run and admit each other, and one of them can be dialled.
func (u *universe) connected(w *world, i, j int) bool {
	a, b := w.peers[i], w.peers[j]
	return i != j && a.running && b.running && (u.holds(a) || u.holds(b)) && !u.refuses(a, b) && !u.refuses(b, a)
}

func (u *universe) role(p peer) role {
	place := int(u.membership(p).Member[0])
	if place < len(u.ring) {
		return u.ring[place]
	}
	return u.newcomers[place-len(u.ring)]
}

func (u *universe) holds(p peer) bool { return !u.role(p).client }

func (u *universe) decide(p peer, proposal Proposal) *decision {
	asker := peer{member: p.member, key: p.key, roster: p.roster}
	asker.tallies[proposal.Nonce] = p.tallies[proposal.Nonce]
	return u.decisions.get(question{asker, proposal.Nonce}, func() *decision {
		step, t := u.view(p).Next(proposal, u.tallies.values[p.tallies[proposal.Nonce]])
		return &decision{step, u.tally(t)}
	})
}

func (u *universe) answered(d *decision, voter Voter) tallyID {
	return u.answers.get(answer{d, voter}, func() tallyID { return u.tally(u.tallies.values[d.tally].Answered(d.Step, voter)) })
}

// learn merges records into a peer's roster. The peer drops the tallies of proposals that have ended.
func (u *universe) learn(p *peer, more rosterID) {
	if p.roster = u.union(p.roster, more); p.tallies == [maxProposals]tallyID{} {
		return
	}
	var kept [maxProposals]tallyID
	for _, proposal := range u.view(*p).pending {
		kept[proposal.Nonce] = p.tallies[proposal.Nonce]
	}
	p.tallies = kept
}
