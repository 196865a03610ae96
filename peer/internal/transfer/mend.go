package transfer

import (
	"context"
	"time"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/ring/overlay"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/protocol"
)

// mendPatience is how long AwaitRepair waits when no chunk gains a body.
const mendPatience = 5 * time.Minute

// Keys turns chunk IDs into the items of a routed message.
func Keys(chunks []chord.ID) []protocol.Key {
	keys := make([]protocol.Key, len(chunks))
	for i, id := range chunks {
		keys[i] = protocol.Key(id)
	}
	return keys
}

// StartRepair has the responsible peers repair the chunks without waiting for absent holders.
func (m *Mover) StartRepair(ctx context.Context, chunks []chord.ID) ([]protocol.Count, error) {
	return overlay.Send(ctx, m.ring, protocol.RepairNow, Keys(chunks))
}

// AwaitRepair is StartRepair, and returns once nothing more can be done for now.
func (m *Mover) AwaitRepair(ctx context.Context, chunks []chord.ID) ([]protocol.Count, error) {
	best, progressed := 0, time.Now()
	for pause := 20 * time.Millisecond; ; pause = min(2*pause, m.ring.Timing.Round) {
		counts, err := m.StartRepair(ctx, chunks)
		if err != nil {
			return counts, err
		}
		bodies, mending := 0, false
		for _, c := range counts {
			bodies, mending = bodies+int(c.Perceived), mending || c.Mending
		}
		if bodies > best {
			best, progressed = bodies, time.Now()
		}
		if !mending || time.Since(progressed) > mendPatience || !timing.Pause(ctx, pause, nil) {
			return counts, context.Cause(ctx)
		}
	}
}
