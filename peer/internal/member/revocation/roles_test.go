package revocation

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/protocol"
)

// fact is a record of the roster in a history of roles. A later fact with the same nonce replaces a proposal.
type fact struct {
	proposal   Proposal
	change     *RoleChange
	final      *Revocation
	authorLeft bool
}

// command is a REVOKE, DEMOTE or LEAVE that is under way.
type command struct {
	proposal Proposal
	tally    Tally
	// leaves, written and read are those of a resignation. reading says that its writing has ended.
	leaves, reading bool
	written, read   []Voter
}

// roleRing runs the package's decisions for members that are split into two sides, which change now and then.
type roleRing struct {
	random   *rand.Rand
	members  []Member
	facts    []fact
	knows    []uint64 // for each member, a bit for each fact
	side     int      // a bit for each member
	commands []*command
	story    []string
}

func (r *roleRing) view(place int, knows uint64) View {
	v := View{Self: r.members[place].Membership, Peer: r.members[place].Peer, Members: slices.Clone(r.members), Roles: Roles{}}
	for n, f := range r.facts {
		if knows>>n&1 == 0 {
			continue
		}
		switch p := f.proposal; {
		case f.authorLeft:
			v.Members[p.Author.Member[0]].Left = true
		case f.final != nil:
			v.Revocations = append(v.Revocations, *f.final)
		default:
			v.Proposals = slices.DeleteFunc(v.Proposals, func(q Proposal) bool { return q.Nonce == p.Nonce })
			if f.change == nil {
				v.Proposals = append(v.Proposals, p)
			} else {
				v.Roles[p.Target] = append(v.Roles[p.Target], *f.change)
			}
		}
	}
	return v
}

func (r *roleRing) publish(place int, f fact, verb string) {
	r.knows[place] |= 1 << len(r.facts)
	r.facts = append(r.facts, f)
	r.story = append(r.story, fmt.Sprintf("%s %s %s (demotion: %v)", name(id(place)), verb, name(f.proposal.Target), f.proposal.Demotion))
}

// pass gives one member's roster to another, if the two can talk.
func (r *roleRing) pass(from, to int) bool {
	a, b := r.view(from, r.knows[from]), r.view(to, r.knows[to])
	if r.side>>from&1 != r.side>>to&1 || a.Members[from].Left || b.Members[to].Left || a.revoked().ShutsOut(b.Self) || b.revoked().ShutsOut(a.Self) {
		return false
	}
	r.knows[to] |= r.knows[from]
	return true
}

func (r *roleRing) begin(place int) {
	v, nonce, target := r.view(place, r.knows[place]), uint64(len(r.facts)), id(r.random.IntN(len(r.members)))
	if !v.Admin() || v.Members[place].Left || !v.Roles.Admin(r.members[target[0]].Membership, v.revoked()) {
		return
	}
	c := &command{proposal: v.Resignation(nonce), leaves: r.random.IntN(2) == 0}
	var err error
	switch {
	case target == v.Self.Member:
	// A client can carry the last act of a revoked admin past all holders. docs/protocol.md names that limit.
	case c.leaves && !slices.ContainsFunc(r.members, func(m Member) bool { return m.ClientOnly }):
		c.proposal, err = v.Propose(target, nonce)
	default:
		c.proposal, err = v.ProposeDemotion(target, nonce)
	}
	if err == nil && c.proposal.Nonce == nonce {
		r.commands = append(r.commands, c)
		r.publish(place, fact{proposal: c.proposal}, "proposes against")
	}
}

// advance takes a step with a command, and reports whether that has ended.
func (r *roleRing) advance(c *command) (ended bool) {
	p, place := c.proposal, int(c.proposal.Author.Member[0])
	v := r.view(place, r.knows[place])
	if v.Members[place].Left {
		return true
	}
	if p.Resigns() {
		return r.resign(c, v, place)
	}
	if !slices.ContainsFunc(v.Pending(), func(q Proposal) bool { return q.Nonce == p.Nonce }) {
		return true
	}
	var step Step
	switch step, c.tally = v.Next(p, c.tally); {
	case step.Action == Withdraw:
		p.Withdrawn = true
		r.publish(place, fact{proposal: p}, "withdraws against")
	case step.Action == Finish && p.Demotion:
		r.publish(place, fact{proposal: p, change: new(v.Change(p.Target, false))}, "demotes")
	case step.Action == Finish:
		r.publish(place, fact{proposal: p, final: &step.Revocation}, "revokes")
	}
	for _, voter := range step.Ask {
		if other := int(voter.Member[0]); step.Action == Write && r.pass(place, other) || step.Action == Read && r.pass(other, place) {
			c.tally = c.tally.Answered(step, voter)
		}
	}
	return step.Action == Withdraw || step.Action == Finish
}

func (r *roleRing) resign(c *command, v View, place int) (ended bool) {
	p := c.proposal
	switch {
	case c.written == nil:
		c.written = append([]Voter{}, slices.DeleteFunc(v.Voters(), func(o Voter) bool { return !r.pass(place, int(o.Member[0])) })...)
		return false
	case !c.reading:
		c.reading, c.read = true, slices.DeleteFunc(c.written, func(o Voter) bool { return !r.pass(int(o.Member[0]), place) })
		return false
	case v.CheckResignation(c.read) != nil:
		p.Withdrawn = true
		r.publish(place, fact{proposal: p}, "withdraws against")
	case c.leaves:
		r.publish(place, fact{proposal: p, authorLeft: true}, "leaves as")
	default:
		r.publish(place, fact{proposal: p, change: new(v.Change(p.Target, false))}, "demotes")
	}
	return true
}

// run plays a history, and counts the admins that are left at its end.
func (r *roleRing) run() (admins int) {
	const commands, steps = 5, 70
	for begun, step := 0, 0; step < steps; step++ {
		place := r.random.IntN(len(r.members))
		switch dice := r.random.IntN(20); {
		case dice == 0 || step == 0:
			r.side = r.random.IntN(1 << len(r.members))
			r.story = append(r.story, fmt.Sprintf("the sides are %05b", r.side))
		case dice < 3:
			r.pass(place, r.random.IntN(len(r.members)))
		case begun < commands && (dice < 7 || len(r.commands) == 0):
			before := len(r.commands)
			r.begin(place)
			begun += len(r.commands) - before
		case len(r.commands) > 0:
			if i := r.random.IntN(len(r.commands)); r.advance(r.commands[i]) {
				r.commands = slices.Delete(r.commands, i, i+1)
			}
		}
	}
	r.side = 0
	for range 20 {
		r.pass(r.random.IntN(len(r.members)), r.random.IntN(len(r.members)))
	}
	// What only revoked members know has no effect.
	var known uint64
	revoked := r.view(0, ^known).revoked()
	for i, m := range r.members {
		if !revoked.ShutsOut(m.Membership) {
			known |= r.knows[i]
		}
	}
	if known == 0 {
		known = ^known
	}
	all := r.view(0, known)
	for _, m := range all.Members {
		if !m.Left && !all.revoked().ShutsOut(m.Membership) && all.Roles.Admin(m.Membership, all.revoked()) {
			admins++
		}
	}
	return admins
}

func TestRingKeepsAnAdmin(t *testing.T) {
	client := role{admin: true, client: true}
	for _, ring := range [][]role{
		{admin, admin}, {admin, admin, holder}, {admin, admin, admin}, {admin, admin, holder, holder},
		{admin, admin, admin, holder, holder}, {admin, client, holder}, {admin, admin, client, holder, holder},
	} {
		downToOne := 0
		for seed := range uint64(*walks * 2) {
			r := &roleRing{random: rand.New(rand.NewPCG(seed, 0)), knows: make([]uint64, len(ring))}
			for i, role := range ring {
				m := Member{Membership: protocol.Membership{Member: id(i), Admin: role.admin}, Peer: chord.ID{byte(i)}, ClientOnly: role.client}
				if i > 0 {
					m.Sponsors = []protocol.MemberID{id(0)}
				}
				r.members = append(r.members, m)
			}
			switch r.run() {
			case 0:
				t.Fatalf("with %v and seed %d, no admin is left:\n%s", ring, seed, strings.Join(r.story, "\n"))
			case 1:
				downToOne++
			}
		}
		if downToOne == 0 {
			t.Errorf("with %v, no history comes down to one admin", ring)
		}
	}
}

func TestResignationNeedsAnAdminThatIsSureToStay(t *testing.T) {
	// A resigns. B is the other admin, C was one until it was revoked, and D and E are plain holders.
	var members []Member
	for i := range 5 {
		members = append(members, Member{Membership: protocol.Membership{Member: id(i), Admin: i < 3}, Peer: chord.ID{byte(i)}})
	}
	for name, c := range map[string]struct {
		client, lapsed bool
		read           string
		want           error
	}{
		"nobody answers":                {want: ErrUnconfirmed},
		"the other admin answers":       {read: "B"},
		"half of the holders answer":    {read: "D", want: ErrUnconfirmed},
		"a quorum answers":              {read: "DE"},
		"a client needs a quorum":       {client: true, read: "B", want: ErrUnconfirmed},
		"C may have revoked B":          {lapsed: true, read: "BD", want: ErrUnconfirmed},
		"no holder knows that C did so": {lapsed: true, read: "BDE"},
	} {
		v := View{Self: members[0].Membership, Members: slices.Clone(members), Revocations: []Revocation{{Author: members[0].Membership, Target: id(2)}}}
		if v.Members[0].ClientOnly = c.client; c.lapsed {
			v.Proposals = []Proposal{{Revocation: Revocation{Author: members[2].Membership, Target: id(1)}}}
		}
		var read []Voter
		for _, letter := range c.read {
			read = append(read, members[letter-'A'].voter())
		}
		if err := v.CheckResignation(read); !errors.Is(err, c.want) {
			t.Errorf("%s: %v, want %v", name, err, c.want)
		}
	}
}

func TestLatestChangeDecidesInAnyOrder(t *testing.T) {
	promoter, plain := protocol.Membership{Member: id(0), Admin: true}, protocol.Membership{Member: id(1)}
	grant := &Grant{Membership: protocol.Membership{Member: plain.Member, Admin: true, Sponsors: []protocol.MemberID{promoter.Member}}}
	up, down, again := RoleChange{Sequence: 1, Admin: true, Grant: grant}, RoleChange{Sequence: 2}, RoleChange{Sequence: 3, Admin: true, Grant: grant}
	for name, c := range map[string]struct {
		changes []RoleChange
		revoked Revoked
		admin   bool
	}{
		"promoted":                  {[]RoleChange{up}, nil, true},
		"demoted":                   {[]RoleChange{up, down}, nil, false},
		"promoted again":            {[]RoleChange{up, down, again}, nil, true},
		"a tie":                     {[]RoleChange{again, {Sequence: 3}}, nil, false},
		"no grant":                  {[]RoleChange{{Sequence: 1, Admin: true}}, nil, false},
		"spared with its promoter":  {[]RoleChange{up}, Revoked{promoter.Member: {plain.Member}}, true},
		"unknown to the revocation": {[]RoleChange{up}, Revoked{promoter.Member: nil}, false},
	} {
		for range 2 {
			if slices.Reverse(c.changes); (Roles{plain.Member: c.changes}).Admin(plain, c.revoked) != c.admin {
				t.Errorf("%s: admin should be %v", name, c.admin)
			}
		}
	}
}
