package peer

import (
	"context"
	"crypto/ed25519"

	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/peer/internal/ring/overlay"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/state"
)

// Insides are what a test needs to make a peer misbehave.
type Insides struct {
	*overlay.Overlay
	DB  *state.DB
	Key ed25519.PrivateKey
}

// RunAltered lets a test shorten what takes hours, and replace handlers.
func RunAltered(ctx context.Context, opts Options, t timing.Timing, rewire func(Insides)) error {
	s := &site{Options: opts, timing: t}
	s.rewire = func(p *parts) { rewire(Insides{p.ring, p.db, chunker.NewKeys(p.id.Secret).Signing()}) }
	return s.run(ctx)
}
