package admission

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/plural"
	"github.com/ringvault/ringvault/peer/internal/member/revocation"
	"github.com/ringvault/ringvault/peer/internal/member/roster"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/protocol"
)

// maxNamed bounds the members that one message names.
const maxNamed = 10

// report says what has become of a proposal after a round.
func (rv *Revoker) report(ctx context.Context, p revocation.Proposal, r *round) (result Result, err error) {
	view, name := rv.view(), nameOf(rv.cfg.Roster, p.Target)
	if view.Final(p.Target) {
		reached, published := r.reached[p.Target]
		if !published {
			reached = rv.share(ctx)
		}
		return rv.reportFinal(p.Target, reached, view.Durable(reached)), nil
	}
	if r.refused {
		return result, &client.Error{Message: name + " is still a member: another peer says that this member was revoked", Hint: "MEMBERS on another peer shows whether that is so"}
	}
	if !hasNonce(view.Pending(), p.Nonce) {
		if err := mustBeAdmin(rv.cfg.Roster, "revoke"); err != nil {
			return result, fmt.Errorf("%s is still a member: %w", name, err)
		}
		if _, err := view.Propose(p.Target, p.Nonce); err != nil {
			return result, fmt.Errorf("%s is still a member: %w", name, explain(rv.cfg.Roster, err))
		}
		return result, &client.Error{
			Message: fmt.Sprintf("%s is still a member: it may have revoked an admin that leads back to this one, and admins must not all shut each other out", name),
			Hint:    "start all peers, check MEMBERS, and use REVOKE --force if it must go",
		}
	}
	result.Missing = []string{rv.waiting(p) + "; it finishes by itself while this peer runs"}
	result.Notices = []string{"if a holder is gone for good, REVOKE it too; if half of the holders are, or " + name + " must be shut out now, use REVOKE --force"}
	result.TargetUp = rv.answers(ctx, p.Target)
	return result, nil
}

// answers reports whether a member's peer answers a PING promptly.
func (rv *Revoker) answers(ctx context.Context, member protocol.MemberID) bool {
	m, _ := rv.cfg.Roster.Member(member)
	if !m.Holds() {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, rv.cfg.Timing.StatusWait)
	defer cancel()
	_, err := rpc.Call(ctx, rv.cfg.Endpoint, protocol.Ping, m.Peer, protocol.None{})
	return err == nil
}

// reportFinal describes a revocation that has taken effect, and that so many other holders were told of.
func (rv *Revoker) reportFinal(target protocol.MemberID, reached int, enough bool) Result {
	result := Result{Final: true}
	result.Notices = append(result.Notices, "its kit no longer works, so its own backups cannot be restored")
	if promoted := rv.promotedBy(target); len(promoted) > 0 {
		result.Notices = append(result.Notices, "those whom it promoted stay admins until you DEMOTE them: "+plural.List(promoted, maxNamed))
	}
	rv.reportSpread(&result.Outcome, reached, enough)
	return result
}

// promotedBy names the admins that owe their role to a member.
func (rv *Revoker) promotedBy(promoter protocol.MemberID) []string {
	roles := rv.view().Roles
	return rv.names(func(m roster.Member) bool {
		latest, changed := roles.Latest(m.Member)
		return m.Admin && changed && latest.Author.Member == promoter
	})
}

// names lists, in order, the members that are still in the ring and match.
func (rv *Revoker) names(match func(roster.Member) bool) (names []string) {
	for _, m := range rv.cfg.Roster.Members() {
		if !m.Left && !m.Revoked && match(m) {
			names = append(names, m.Name)
		}
	}
	slices.Sort(names)
	return names
}

// reportSpread says how many other holders have a change to the roster, and whether those are enough.
func (rv *Revoker) reportSpread(result *client.Outcome, reached int, enough bool) {
	switch others := len(rv.view().Voters()); {
	case !enough && reached == 0:
		result.Missing = append(result.Missing, "no other peer could be told yet; keep this one running until they are back")
	case !enough:
		result.Missing = append(result.Missing, fmt.Sprintf("only %d of %d other peers could be told yet; keep this one running until more are back", reached, others))
	case reached < others:
		result.Notices = append(result.Notices, fmt.Sprintf("%d of %d peers are off, and learn of it when they return", others-reached, others))
	}
}

func (rv *Revoker) reportForced(target protocol.MemberID, reached int) Result {
	result := rv.reportFinal(target, reached, reached > 0 || len(rv.view().Voters()) == 0)
	risk := "--force asked no other peer first, so it has taken effect even if another admin has revoked this one"
	if m, _ := rv.cfg.Roster.Member(target); rv.view().Certified(target) {
		risk = fmt.Sprintf("--force asked no other peer first: any member that %s has admitted unknown to this peer is shut out too, and so is this member if %[1]s revokes it on peers that have not heard", m.Name)
	}
	result.Notices = append(result.Notices, risk)
	return result
}

// Underway is a revocation or demotion that has not taken effect.
type Underway struct {
	Target protocol.MemberID
	// Member names the other party, and Text says what is happening.
	Member, Text string
}

// Underway lists the revocations that would shut this member out, and as proposals its own demotion and all that it has
// proposed.
func (rv *Revoker) Underway() (threats, proposals []Underway) {
	view, members := rv.view(), rv.cfg.Roster
	if proposed, ok := errors.AsType[*revocation.ProposedError](view.CheckStanding()); ok && !proposed.Resigns() {
		u := Underway{proposed.Target, nameOf(members, proposed.Author.Member), threat(members, proposed.Proposal, rv.cfg.Self.Member, "this member")}
		if proposed.Demotion {
			u.Text += ", which can no longer invite or revoke"
			proposals = append(proposals, u)
		} else {
			u.Text += ", which can then no longer restore its backups"
			threats = append(threats, u)
		}
	}
	for _, p := range view.Pending() {
		proposals = append(proposals, Underway{p.Target, nameOf(members, p.Target), rv.waiting(p)})
	}
	return threats, proposals
}

// waiting says what one of this admin's proposals waits for.
func (rv *Revoker) waiting(p revocation.Proposal) string {
	step, _ := rv.next(p)
	var awaited []string
	if each := step.Shortfall.Each; len(each) > 0 {
		awaited = append(awaited, rv.list(each))
	}
	switch more, among := step.Shortfall.More, step.Shortfall.Among; {
	case more == 0:
	case more == len(among):
		awaited = append(awaited, rv.list(among))
	default:
		awaited = append(awaited, fmt.Sprintf("%d of %s", more, rv.list(among)))
	}
	subject := "the " + kindOf(p) + " of " + nameOf(rv.cfg.Roster, p.Target)
	if len(awaited) > 0 {
		return subject + " waits for " + strings.Join(awaited, ", and for ")
	}
	if proposed, ok := errors.AsType[*revocation.ProposedError](rv.view().CheckStanding()); ok {
		return fmt.Sprintf("%s waits until %s has finished or withdrawn its own", subject, nameOf(rv.cfg.Roster, proposed.Author.Member))
	}
	if obstacle := rv.cfg.Guard.Obstacle(p.Target); obstacle != "" {
		return subject + " waits, because " + obstacle
	}
	return subject + " is not finished yet"
}

func kindOf(p revocation.Proposal) string {
	if p.Demotion {
		return "demotion"
	}
	return "revocation"
}

func (rv *Revoker) list(voters []revocation.Voter) string {
	var names []string
	for _, v := range voters {
		names = append(names, nameOf(rv.cfg.Roster, v.Member))
	}
	slices.Sort(names)
	return plural.List(names, maxNamed)
}

// explain turns a refusal of package revocation into an error for the user, and passes any other value on.
func explain(members *roster.Roster, err error) error {
	if proposed, ok := errors.AsType[*revocation.ProposedError](err); ok {
		if proposed.Resigns() {
			return &client.Error{Message: "this admin is giving up its role or leaving, so it may neither invite nor revoke", Hint: "use another admin's peer"}
		}
		author := nameOf(members, proposed.Author.Member)
		return &client.Error{
			Message: threat(members, proposed.Proposal, members.Self(), "this admin") + ", so it may neither invite nor revoke",
			Hint:    fmt.Sprintf("use another admin's peer; if %s is stolen or gone for good, REVOKE it there, or here with --force", author),
		}
	}
	switch {
	case errors.Is(err, revocation.ErrSelf):
		return &client.Error{Code: client.Usage, Message: err.Error(), Hint: "LEAVE takes a peer out of the ring, and DEMOTE gives up the admin role"}
	case errors.Is(err, revocation.ErrSuperseded):
		return &client.Error{Message: err.Error(), Hint: "run the command on the recovered peer"}
	}
	return err
}

// threat says how a proposal would demote a member, or shut it out.
func threat(members *roster.Roster, p revocation.Proposal, member protocol.MemberID, called string) string {
	author := nameOf(members, p.Author.Member)
	if p.Demotion {
		return fmt.Sprintf("%s is demoting %s", author, called)
	}
	if p.Target == member {
		return fmt.Sprintf("%s is revoking %s", author, called)
	}
	return fmt.Sprintf("%s is revoking %s, and may shut out with it %s", author, nameOf(members, p.Target), called)
}

func nameOf(members *roster.Roster, id protocol.MemberID) string {
	if m, listed := members.Member(id); listed {
		return m.Name
	}
	return client.ID(id).Short()
}
