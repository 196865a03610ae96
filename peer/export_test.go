package peer

import (
	"context"

	"github.com/ringvault/ringvault/peer/internal/node"
	"github.com/ringvault/ringvault/peer/internal/timing"
)

// RunAltered lets a test shorten what takes hours, and replace handlers.
func RunAltered(ctx context.Context, opts Options, t timing.Timing, wired func(*node.Parts)) error {
	return run(ctx, opts, func(ctx context.Context, cfg node.Config) error {
		cfg.Timing, cfg.Wired = t, wired
		return node.Run(ctx, cfg)
	})
}
