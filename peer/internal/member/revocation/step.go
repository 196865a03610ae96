package revocation

import (
	"maps"
	"slices"
)

// Action is what a proposer has to do next.
type Action int

// The values of Action.
const (
	// Wait means that another admin's proposal must be decided first.
	Wait Action = iota
	// Write means that the voters in Step.Ask should be sent this peer's roster, which has the proposal.
	Write
	// Read means that the rosters of the voters in Step.Ask should be merged into this peer's.
	Read
	// Finish means that Step.Revocation should be signed and published, or the demotion that it stands for.
	Finish
	// Withdraw means that the proposal should be published as withdrawn.
	Withdraw
)

// Step is a decision about one proposal.
type Step struct {
	Action Action
	// Ask has all the voters that have yet to answer a Write or a Read, and Shortfall those without which it cannot end.
	Ask       []Voter
	Shortfall Shortfall
	// Revocation is set for Finish.
	Revocation Revocation
}

// Tally has the answers to one proposal. They may be collected over any length of time. The zero value has none, and is
// always safe to go on from, so a tally is kept only in memory. A Tally is a value: its methods change no copy of it.
type Tally struct {
	// written are the voters that have stored the proposal.
	written map[Voter]bool
	// read are the voters whose rosters were read after all of those in before had stored the proposal.
	read, before map[Voter]bool
	// yielding says that all the answers came after this peer saw that it has to withdraw.
	yielding bool
}

// Answered gives the tally after some voters have answered a step. The step must be the latest that Next gave.
func (t Tally) Answered(step Step, voters ...Voter) Tally {
	set := &t.written
	if step.Action == Read {
		set = &t.read
	}
	grown := map[Voter]bool{}
	maps.Copy(grown, *set)
	for _, voter := range voters {
		grown[voter] = true
	}
	*set = grown
	return t
}

// Next decides what to do about one of the Pending proposals, and gives the tally to go on with.
func (v View) Next(p Proposal, t Tally) (Step, Tally) {
	// A proposal ends when its author has lost the admin role, and a demotion when its target has.
	if latest, changed := v.Roles.Latest(p.Target); !v.Admin() || p.Demotion && changed && !latest.Admin {
		return Step{Action: Withdraw}, t
	}
	// Before this admin withdraws, a quorum must have the proposals that it gives way to. Otherwise it could forget the
	// withdrawal in a rollback, find no rival, and finish a proposal that the rival takes for withdrawn.
	yield := v.closesCycle(p, v.firm())
	if yield && !t.yielding {
		t = Tally{}
	}
	t.yielding = yield
	// A roster that was read before a quorum had the proposal proves nothing. The quorum grows when a read tells of a
	// new holder, and then the reading starts again.
	if !v.shortfall(p, t.before).none() {
		t.before, t.read = t.written, nil
	}
	if s := v.shortfall(p, t.before); !s.none() {
		return Step{Action: Write, Ask: slices.Concat(s.Each, s.Among), Shortfall: s}, t
	}
	if s := v.shortfall(p, t.read); !s.none() {
		return Step{Action: Read, Ask: slices.Concat(s.Each, s.Among), Shortfall: s}, t
	}
	// A withdrawal waits for the reading too. This peer may have finished the proposal before its folder was rolled
	// back or lost, and only the voters can tell it so.
	if yield {
		return Step{Action: Withdraw}, t
	}
	if v.CheckStanding() != nil || v.closesCycle(p, v.possible()) {
		return Step{Action: Wait}, t
	}
	final := p.Revocation
	if !p.Demotion {
		final.Spared = union(p.Spared, v.invitees(p.Target))
	}
	return Step{Action: Finish, Revocation: final}, t
}
