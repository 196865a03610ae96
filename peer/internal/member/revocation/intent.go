package revocation

import (
	"maps"
	"slices"

	"github.com/ringvault/ringvault/protocol"
)

// Targets lists the members that any admin's open proposal names.
func (v View) Targets() []protocol.MemberID {
	ours, theirs := v.targets()
	return union(slices.Collect(maps.Keys(ours)), slices.Collect(maps.Keys(theirs)))
}

// Intent is a revocation that an admin is about to start.
type Intent struct {
	Revocation
	// Forced says that it waits for nobody. Otherwise Quorum says who must answer.
	Forced bool
	Quorum Shortfall
	// Started says that this admin has proposed it already.
	Started bool
	// Certified says that the target of a forced one is or was an admin, and so may have admitted members.
	Certified bool
}

// Intend gives what Propose or Force would lead to, or its error.
func (v View) Intend(target protocol.MemberID, force bool) (Intent, error) {
	if force {
		r, err := v.Force(target)
		return Intent{Revocation: r, Forced: true, Certified: v.Certified(target)}, err
	}
	p, err := v.Propose(target, 0)
	if err != nil {
		return Intent{}, err
	}
	intent := Intent{Revocation: p.Revocation, Started: slices.ContainsFunc(v.Pending(), func(own Proposal) bool { return own.Target == target && !own.Demotion })}
	intent.Spared = union(p.Spared, v.invitees(target))
	v.Proposals = append(slices.Clip(v.Proposals), p)
	intent.Quorum = v.shortfall(p, nil)
	return intent, nil
}

// MetBy reports whether the quorum is complete once the members for which answers is true have answered.
func (s Shortfall) MetBy(answers func(protocol.MemberID) bool) bool {
	silent := func(v Voter) bool { return !answers(v.Member) }
	return !slices.ContainsFunc(s.Each, silent) && len(slices.DeleteFunc(slices.Clone(s.Among), silent)) >= s.More
}
