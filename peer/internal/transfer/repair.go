package transfer

import (
	"context"
	"time"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/ring/overlay"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/protocol"
)

// repairIdleTimeout is how long AwaitRepair goes on waiting while no chunk gains a body.
const repairIdleTimeout = 5 * time.Minute

func keysOf(chunks []chord.ID) []protocol.Key {
	keys := make([]protocol.Key, len(chunks))
	for i, id := range chunks {
		keys[i] = protocol.Key(id)
	}
	return keys
}

// StartRepair has the responsible peers repair the chunks without waiting for absent holders.
func (tc *Client) StartRepair(ctx context.Context, chunks []chord.ID) ([]protocol.Count, error) {
	return overlay.Send(ctx, tc.cfg.Router, protocol.RepairNow, keysOf(chunks))
}

// AwaitRepair repeats StartRepair until no chunk is being repaired any more, or none gains a body for long.
func (tc *Client) AwaitRepair(ctx context.Context, chunks []chord.ID) ([]protocol.Count, error) {
	best, progressed := 0, time.Now()
	for pause := 20 * time.Millisecond; ; pause = min(2*pause, tc.cfg.Timing.Round) {
		counts, err := tc.StartRepair(ctx, chunks)
		if err != nil {
			return counts, err
		}
		bodies, repairing := 0, false
		for _, c := range counts {
			bodies, repairing = bodies+int(c.Perceived), repairing || c.Mending
		}
		if bodies > best {
			best, progressed = bodies, time.Now()
		}
		if !repairing || time.Since(progressed) > repairIdleTimeout || !timing.Pause(ctx, pause) {
			return counts, context.Cause(ctx)
		}
	}
}

// ReportRemoved sends REMOVED. If that does not arrive, the holder's next announcement or the next VERIFY tells the same.
func (tc *Client) ReportRemoved(ctx context.Context, removals ...protocol.Removal) {
	if _, err := overlay.Send(ctx, tc.cfg.Router, protocol.Removed, removals); err != nil {
		tc.cfg.Log.Debug("REMOVED did not arrive", "cause", err)
	}
}
