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
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

// Departure makes sure that the ring keeps an admin when this member leaves it. It serves one LEAVE, and is not safe
// for concurrent use.
type Departure struct {
	revoker     *Revoker
	force       bool
	resignation *revocation.Proposal
	postponed   bool
}

// Depart does no I/O. With force, the Departure refuses nothing. A caller of Check must call End.
func (rv *Revoker) Depart(force bool) *Departure { return &Departure{revoker: rv, force: force} }

func (d *Departure) mustResign() bool {
	rv := d.revoker
	others := rv.names(func(m roster.Member) bool { return m.Member != rv.cfg.Self.Member })
	self, _ := rv.cfg.Roster.Member(rv.cfg.Self.Member)
	return !d.force && d.resignation == nil && len(others) > 0 && rv.cfg.Roster.Admin() && !rv.view().Superseded() && !self.Revoked
}

// Foresee refuses the last admin, as Check does, but leaves no record behind.
func (d *Departure) Foresee(ctx context.Context) error {
	if rv := d.revoker; d.mustResign() && len(rv.view().OtherAdmins()) == 0 {
		// This peer may have missed a promotion.
		if rv.share(ctx); len(rv.view().OtherAdmins()) == 0 {
			return rv.refuseResignation(revocation.ErrLastAdmin, "LEAVE")
		}
	}
	return nil
}

// SilentAdmins warns an admin that is about to leave if none of the other admins answers. It is empty otherwise.
func (d *Departure) SilentAdmins(ctx context.Context) string {
	if !d.mustResign() {
		return ""
	}
	rv := d.revoker
	ctx, cancel := context.WithTimeout(ctx, rv.cfg.Timing.Silence)
	defer cancel()
	var silent []string
	others := rv.view().OtherAdmins()
	rpc.Each(others, maxAsked, func(admin revocation.Member) (protocol.None, error) {
		m, _ := rv.cfg.Roster.Member(admin.Member)
		if m.ClientOnly {
			return protocol.None{}, protocol.ErrUnreachable
		}
		return rpc.Call(ctx, rv.cfg.Endpoint, protocol.Ping, m.Peer, protocol.None{})
	}, func(admin revocation.Member, _ protocol.None, err error) {
		if err == nil {
			cancel()
		} else {
			silent = append(silent, nameOf(rv.cfg.Roster, admin.Member))
		}
	})
	if slices.Sort(silent); len(silent) == 0 || len(silent) < len(others) {
		return ""
	}
	return fmt.Sprintf("no other admin (%s) can be reached, and if none is left, nobody can ever invite or revoke; to be sure, first PROMOTE a member that is up", plural.List(silent, maxNamed))
}

// Check refuses unless the member is no admin, is alone in its ring, or has resigned and is sure that another admin
// stays. Call it before any data moves, and again at the end, since the member may be promoted meanwhile.
func (d *Departure) Check(ctx context.Context) error {
	if err := d.Foresee(ctx); err != nil || !d.mustResign() {
		return err
	}
	p, err := d.revoker.resign(ctx, "LEAVE")
	switch {
	case err == nil:
		d.resignation = &p
	case errors.Is(err, state.ErrNoRoom) && !d.postponed:
		// Moving the copies away makes room for the resignation, and the second call insists on it.
		d.postponed, err = true, nil
	}
	return err
}

// End withdraws the resignation, unless the member has left.
func (d *Departure) End(ctx context.Context) {
	if d.resignation != nil {
		d.revoker.endResignation(ctx, *d.resignation)
	}
}

// resign announces that this admin gives up its role, and makes sure that another admin stays. After a success, the
// caller must call endResignation.
func (rv *Revoker) resign(ctx context.Context, verb string) (revocation.Proposal, error) {
	p := rv.view().Resignation(newNonce())
	rv.mu.Lock()
	rv.resigning[p.Nonce] = true
	rv.mu.Unlock()
	err := rv.store(ctx, p)
	if err == nil {
		err = rv.refuseResignation(rv.confirmResignation(ctx), verb)
	}
	if err != nil {
		rv.endResignation(ctx, p)
	}
	return p, err
}

// confirmResignation writes to the voters and then reads them. It waits for those that seem off only if it must.
func (rv *Revoker) confirmResignation(ctx context.Context) (err error) {
	for _, skip := range []func(revocation.Voter) bool{rv.seemsOff, func(revocation.Voter) bool { return false }} {
		r := newRound()
		written := rv.compare(ctx, slices.DeleteFunc(rv.view().Voters(), skip), r)
		read := rv.compare(ctx, written, r)
		if err = rv.view().CheckResignation(read); r.refused && len(read) == 0 {
			return nil // The ring has revoked this member, and so does not count on it.
		}
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		if !errors.Is(err, revocation.ErrUnconfirmed) {
			break
		}
	}
	return err
}

// endResignation withdraws a resignation that is still open. If that fails, Run tries again.
func (rv *Revoker) endResignation(ctx context.Context, p revocation.Proposal) {
	rv.mu.Lock()
	delete(rv.resigning, p.Nonce)
	rv.mu.Unlock()
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), rv.cfg.Timing.Silence)
	defer cancel()
	if err := rv.withdrawAbandoned(ctx); err != nil && ctx.Err() == nil {
		rv.cfg.Log.Warn("cannot yet tell the ring that this member stays an admin", "cause", err)
	}
}

// abandoned lists this member's open resignations that no running command stands behind, as after a crash.
func (rv *Revoker) abandoned() []revocation.Proposal {
	rv.mu.Lock()
	defer rv.mu.Unlock()
	return slices.DeleteFunc(rv.view().Resignations(), func(p revocation.Proposal) bool { return rv.resigning[p.Nonce] })
}

func (rv *Revoker) withdrawAbandoned(ctx context.Context) (err error) {
	for _, p := range rv.abandoned() {
		err = errors.Join(err, rv.withdraw(ctx, p))
	}
	return err
}

// refuseResignation explains the errors of CheckResignation to the user of a verb, and passes any other value on.
func (rv *Revoker) refuseResignation(err error, verb string) error {
	self := rv.cfg.Self.Member
	admins := plural.List(rv.names(func(m roster.Member) bool { return m.Admin && m.Member != self }), maxNamed)
	switch {
	case errors.Is(err, revocation.ErrUnconfirmed):
		return &client.Error{
			Message: fmt.Sprintf("%s is an admin, and %v", rv.cfg.Name, err),
			Hint:    fmt.Sprintf("start the holders that are off, or PROMOTE one that is up; %s --force does not check", verb),
		}
	case errors.Is(err, revocation.ErrLastAdmin):
		message := rv.cfg.Name + " is the ring's last admin, and without one nobody could ever invite or revoke"
		if admins != "" {
			message += fmt.Sprintf("; the ring cannot count on an admin that is leaving, is being demoted or revoked, or must first be upgraded (%s)", admins)
		}
		return &client.Error{Message: message, Hint: fmt.Sprintf("first run: testapp %s PROMOTE MEMBER; %s --force would leave the ring with no admin for good", rv.cfg.Name, verb)}
	}
	return err
}
