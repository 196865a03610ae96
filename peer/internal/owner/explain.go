package owner

import (
	"context"
	"errors"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue"
	"github.com/ringvault/ringvault/peer/internal/owner/repository"
	"github.com/ringvault/ringvault/peer/internal/ring/overlay"
	"github.com/ringvault/ringvault/peer/internal/ring/rollcall"
	"github.com/ringvault/ringvault/protocol"
)

// revocationCheck asks whether this member was revoked, which is otherwise hard to tell from a ring that is off.
type revocationCheck func(context.Context) bool

// explain adds the next step to errors that have one.
func (revoked revocationCheck) explain(ctx context.Context, err error) error {
	hint := ""
	_, tooFew := errors.AsType[*repository.TooFewError](err)
	switch {
	case err == nil:
		return nil
	case errors.Is(err, protocol.ErrRevoked), errors.Is(err, catalogue.ErrAlone) && revoked(ctx):
		return &client.Error{Message: "this member was revoked, so the ring no longer serves it"}
	case errors.Is(err, catalogue.ErrAlone):
		return unreachable(err, "backups live on other peers: start one, or add one with INVITE and START --join")
	case errors.Is(err, overlay.ErrNoRoute):
		return unreachable(err, startPeers)
	case errors.Is(err, catalogue.ErrSuperseded):
		hint = "use the recovered peer, or recover again with START --recover under a new name"
	case tooFew:
		hint = "start or add peers, lend more space with RECLAIM, or choose a smaller degree"
	default:
		return err
	}
	return &client.Error{Message: err.Error(), Hint: hint}
}

// explainLoss adds the next step to an error that chunks out of reach have caused.
func (revoked revocationCheck) explainLoss(ctx context.Context, loss error) error {
	if revoked(ctx) {
		return revoked.explain(ctx, protocol.ErrRevoked)
	}
	return unreachable(loss, startPeers+"; VERIFY names all that is lost")
}

const startPeers = "if MEMBERS shows peers that are down, start them and try again"

// unreachable gives an error whose hint is replaced by the names of the holders that are off, if any are.
func unreachable(err error, hint string) error {
	return rollcall.UnreachableError{Err: &client.Error{Message: err.Error(), Hint: hint}}
}
