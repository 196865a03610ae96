package admission

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/plural"
	"github.com/ringvault/ringvault/peer/internal/member/revocation"
	"github.com/ringvault/ringvault/peer/internal/member/roster"
	"github.com/ringvault/ringvault/protocol"
)

// Refresh reads the rosters of the holders that are up. Call it before a change of role, which must follow the latest
// one, and may name a member that has only just joined.
func (rv *Revoker) Refresh(ctx context.Context) { rv.share(ctx) }

// Promote gives a member the admin role, and withdraws a demotion of it that this admin has waiting. It needs no
// quorum, and the member's peer may be off.
func (rv *Revoker) Promote(ctx context.Context, target protocol.MemberID) (result client.Outcome, err error) {
	if err := rv.working.Acquire(ctx, 1); err != nil {
		return result, err
	}
	defer rv.working.Release(1)
	m, err := rv.checkRoleChange(target, "promote")
	if err != nil {
		return result, err
	}
	if err := rv.view().CheckStanding(); err != nil {
		return result, explain(rv.cfg.Roster, err)
	}
	if m.Left {
		return result, &client.Error{Message: m.Name + " has left the ring, so it cannot be promoted"}
	}
	for _, p := range rv.view().Pending() {
		if p.Demotion && p.Target == target {
			if err := rv.withdraw(ctx, p); err != nil {
				return result, fmt.Errorf("cannot withdraw the demotion of %s: %w", m.Name, err)
			}
			result.Notices = append(result.Notices, "the demotion that was waiting is withdrawn")
		}
	}
	if p, threatened := rv.view().Threat(m.Membership); threatened && !p.Resigns() {
		return result, &client.Error{Message: "cannot promote: " + threat(rv.cfg.Roster, p, m.Member, m.Name), Hint: "STATE on that admin's peer says what it waits for"}
	}
	if m.Admin {
		result.Notices = append(result.Notices, m.Name+" was an admin already")
	} else if err := rv.promote(ctx, m); err != nil {
		return result, fmt.Errorf("cannot promote %s: %w", m.Name, err)
	}
	rv.reportRole(ctx, &result, target)
	return result, nil
}

func (rv *Revoker) promote(ctx context.Context, m roster.Member) error {
	view := rv.view()
	change := view.Change(m.Member, true)
	if change.Grant == nil && !certifiedAdmin(m) {
		chain, err := rv.cfg.adminChain(view).Admit(rv.cfg.Key, m.Member, true)
		if err != nil {
			return err
		}
		change.Grant = &revocation.Grant{Chain: chain}
	}
	return rv.publishRole(ctx, m.Member, newNonce(), change)
}

// certifiedAdmin reports whether a member's own certificate is an admin's, which is all that the first release obeys.
func certifiedAdmin(m roster.Member) bool {
	own, err := m.Chain.Check()
	return err == nil && own.Admin
}

// checkRoleChange gives the target, unless this peer may not change its role.
func (rv *Revoker) checkRoleChange(target protocol.MemberID, verb string) (roster.Member, error) {
	m, _ := rv.cfg.Roster.Member(target)
	switch view := rv.view(); {
	case errors.Is(view.CheckStanding(), protocol.ErrRevoked):
		return m, protocol.ErrRevoked
	case view.Superseded():
		return m, explain(rv.cfg.Roster, revocation.ErrSuperseded)
	case m.Revoked:
		return m, &client.Error{Message: fmt.Sprintf("cannot %s %s: it was revoked", verb, m.Name)}
	}
	return m, mustBeAdmin(rv.cfg.Roster, verb)
}

// PlanDemotion changes nothing. It refuses as Demote would before it proposes anything, and has notices only if the
// demotion is one that this member cannot undo.
func (rv *Revoker) PlanDemotion(target protocol.MemberID, force bool) (plan client.Outcome, err error) {
	if err := rv.checkDemotion(target, force); err != nil || target != rv.cfg.Self.Member {
		return plan, err
	}
	plan.Notices = []string{rv.cfg.Name + " gives up its own admin role, and its unspent tickets stop working"}
	var others []string
	for _, m := range rv.view().OtherAdmins() {
		others = append(others, nameOf(rv.cfg.Roster, m.Member))
	}
	if slices.Sort(others); len(others) == 0 {
		plan.Notices = append(plan.Notices, "it is the last admin, so nobody can ever invite, revoke or promote again")
	} else {
		plan.Notices = append(plan.Notices, "only another admin can PROMOTE it again: "+plural.List(others, maxNamed))
	}
	return plan, nil
}

func (rv *Revoker) checkDemotion(target protocol.MemberID, force bool) error {
	_, err := rv.checkRoleChange(target, "demote")
	if err == nil && !force && target == rv.cfg.Self.Member && len(rv.view().OtherAdmins()) == 0 {
		return rv.refuseResignation(revocation.ErrLastAdmin, "DEMOTE")
	}
	return err
}

// Demote takes the admin role from a member, which may be this one. The demotion of another waits for a quorum, and
// Run goes on with it. With force it takes effect at once, even if that leaves the ring with no admin.
func (rv *Revoker) Demote(ctx context.Context, target protocol.MemberID, force bool) (result client.Outcome, err error) {
	if err := rv.working.Acquire(ctx, 1); err != nil {
		return result, err
	}
	defer rv.working.Release(1)
	if err := rv.checkDemotion(target, force); err != nil {
		return result, err
	}
	switch m, _ := rv.cfg.Roster.Member(target); {
	case !m.Admin:
		result.Notices = []string{m.Name + " was no admin"}
	case force:
		err = rv.publishRole(ctx, target, newNonce(), rv.view().Change(target, false))
		result.Notices = []string{"--force did not make sure that the ring keeps an admin; MEMBERS shows whether it has one"}
	case target == rv.cfg.Self.Member:
		err = rv.demoteSelf(ctx)
	default:
		if result, err = rv.demoteOther(ctx, m); len(result.Missing) > 0 {
			return result, nil
		}
	}
	if err != nil {
		return client.Outcome{}, err
	}
	rv.reportRole(ctx, &result, target)
	return result, nil
}

func (rv *Revoker) demoteSelf(ctx context.Context) error {
	p, err := rv.resign(ctx, "DEMOTE")
	if err != nil {
		return err
	}
	defer rv.endResignation(ctx, p)
	return rv.publishRole(ctx, p.Target, p.Nonce, rv.view().Change(p.Target, false))
}

func (rv *Revoker) demoteOther(ctx context.Context, m roster.Member) (result client.Outcome, err error) {
	p, err := rv.view().ProposeDemotion(m.Member, newNonce())
	if err != nil {
		return result, explain(rv.cfg.Roster, err)
	}
	r := newRound()
	if err = rv.store(ctx, p); err == nil {
		err = rv.advanceAll(ctx, r)
	}
	switch now, _ := rv.cfg.Roster.Member(m.Member); {
	case err != nil, !now.Admin:
		return result, err
	case r.refused:
		return result, &client.Error{Message: m.Name + " is still an admin: another peer says that this member was revoked", Hint: "MEMBERS on another peer shows whether that is so"}
	case !hasNonce(rv.view().Pending(), p.Nonce):
		return result, &client.Error{
			Message: m.Name + " is still an admin: another admin is demoting or revoking this one, and the ring must keep an admin",
			Hint:    "start all peers, and check MEMBERS",
		}
	}
	result.Missing = []string{rv.waiting(p) + "; it finishes by itself while this peer runs"}
	result.Notices = []string{"PROMOTE withdraws it, and DEMOTE --force does not wait"}
	return result, nil
}

// publishRole signs a change to a member's role, and sends it to the holders.
func (rv *Revoker) publishRole(ctx context.Context, target protocol.MemberID, nonce uint64, change revocation.RoleChange) error {
	rec, err := roster.SignRoleChange(target, nonce, change, rv.cfg.adminChain(rv.view()), rv.cfg.Key)
	if err != nil {
		return err
	}
	reached, err := rv.cfg.Records.Broadcast(ctx, rec)
	if err == nil {
		rv.cfg.Log.Info("changed a member's role", "member", nameOf(rv.cfg.Roster, target), "admin", change.Admin, "told", reached)
	}
	return err
}

// reportRole says which peers have a member's present role, and which will not obey it.
func (rv *Revoker) reportRole(ctx context.Context, result *client.Outcome, target protocol.MemberID) {
	view := rv.view()
	told := rv.compare(ctx, slices.DeleteFunc(view.Voters(), rv.seemsOff), newRound())
	rv.reportSpread(result, len(told), view.Durable(len(told)))
	m, _ := rv.cfg.Roster.Member(target)
	if m.Admin && m.ClientOnly {
		result.Notices = append(result.Notices, m.Name+" is client-only, so it can revoke, promote and demote, but has no open port at which to invite")
	}
	heard := target == rv.cfg.Self.Member || slices.ContainsFunc(told, func(v revocation.Voter) bool { return v.Member == target })
	if !m.Admin && !heard && !m.Left && view.Certified(target) {
		result.Notices = append(result.Notices, m.Name+" stops acting as an admin within seconds of reaching a peer that knows of this")
	}
	if m.Admin == certifiedAdmin(m) {
		return
	}
	switch {
	case !m.FirstRelease():
	case m.Admin:
		result.Missing = append(result.Missing, m.Name+" runs the first release, and cannot invite or revoke until it is upgraded")
	default:
		result.Missing = append(result.Missing, m.Name+" runs the first release, and can still invite and revoke until it is upgraded; only REVOKE stops it before then")
	}
	if old := rv.names(func(o roster.Member) bool { return o.FirstRelease() && o.Member != target }); len(old) > 0 {
		result.Notices = append(result.Notices, fmt.Sprintf("peers of the first release (%s) go on showing the old role of %s in MEMBERS, and accept any invitation or revocation that its peer makes",
			plural.List(old, maxNamed), m.Name))
	}
	if old := rv.names(func(o roster.Member) bool { return o.FirstRelease() && o.Admin && o.Member != target }); len(old) > 0 && m.Admin {
		result.Notices = append(result.Notices, fmt.Sprintf("if an admin of the first release (%s) revokes %s, then %s loses the role, so upgrade the admins first",
			plural.List(old, maxNamed), rv.cfg.Name, m.Name))
	}
}
