package admission

import (
	"context"

	"github.com/ringvault/ringvault/peer/internal/member/revocation"
	"github.com/ringvault/ringvault/protocol"
)

// Guard keeps a revocation from taking effect while other members' backups cannot do without the target's bodies.
type Guard interface {
	// Clear copies such bodies to other holders, and reports whether none is left.
	Clear(ctx context.Context, target protocol.MemberID) bool
	// Obstacle says why Clear last reported false, or is empty.
	Obstacle(target protocol.MemberID) string
}

// Intend gives the revocation that Revoke or Force would start, or the error with which it would refuse. It changes nothing.
func (rv *Revoker) Intend(target protocol.MemberID, force bool) (revocation.Intent, error) {
	if err := mustBeAdmin(rv.cfg.Roster, "revoke"); err != nil {
		return revocation.Intent{}, err
	}
	intent, err := rv.view().Intend(target, force)
	return intent, explain(rv.cfg.Roster, err)
}

// finish publishes the revocation of a proposal that has its quorum, unless the guard holds it back. It reports whether
// it took a step.
//
// Of two admins that revoke the two holders of a chunk, at least one has read the other's proposal by now, and its guard
// counts neither holder.
func (rv *Revoker) finish(ctx context.Context, p revocation.Proposal, r *round) (stepped bool, err error) {
	// A holder that has the proposal no longer gives up a body on the strength of the target's.
	rv.share(ctx)
	if !rv.cfg.Guard.Clear(ctx, p.Target) {
		return false, nil
	}
	// The guard may have taken hours, in which the roster may have changed.
	if step, _ := rv.next(p); step.Action == revocation.Finish {
		r.reached[p.Target], err = rv.publish(ctx, step.Revocation)
	}
	return true, err
}
