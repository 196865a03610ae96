package owner

import (
	"context"
	"fmt"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"
	"github.com/ringvault/ringvault/peer/internal/owner/retention"
)

// on is the value of a setting that is either set or not.
var on = []byte{1}

// Pin spares a snapshot from every deletion.
func (d *Deleter) Pin(ctx context.Context, id client.SnapshotID) (client.PinResult, error) {
	// The pin is written even if it is known, since another writer may have unpinned the snapshot unseen.
	return d.changePin(ctx, "pin", id, func(h history, at int, _ *client.Outcome) []graph.Setting {
		return []graph.Setting{{Kind: graph.Pin, Key: h.snapshots[at].ID[:], Value: on}}
	})
}

// Unpin ends a snapshot's pin. If it has none, Unpin accepts that what later backups did not see of it is gone.
func (d *Deleter) Unpin(ctx context.Context, id client.SnapshotID) (client.PinResult, error) {
	return d.changePin(ctx, "unpin", id, func(h history, at int, outcome *client.Outcome) (settings []graph.Setting) {
		s := h.snapshots[at]
		for _, last := range retention.LastCopies(h.snapshots) {
			switch {
			case last.Index != at:
			case s.Pinned:
				outcome.Notices = append(outcome.Notices, fmt.Sprintf("retention rules still spare it, since it has the last copy of %s; a second UNPIN ends that too", last.Names()))
			default:
				outcome.Notices = append(outcome.Notices, "retention rules may now take the last copy of "+last.Names())
				for _, m := range last.Missed {
					settings = append(settings, graph.Setting{Kind: graph.Release, Key: m.Key(), Value: on})
				}
			}
		}
		if s.Pinned {
			return []graph.Setting{{Kind: graph.Pin, Key: s.ID[:]}}
		}
		if len(settings) == 0 {
			outcome.Notices = append(outcome.Notices, "it was not pinned")
		}
		return settings
	})
}

// changePin writes the settings that change gives for the named snapshot. It waits for a running deletion, so that a
// pin is never acknowledged for a snapshot that is about to go.
func (d *Deleter) changePin(ctx context.Context, verb string, id client.SnapshotID, change func(history, int, *client.Outcome) []graph.Setting) (result client.PinResult, err error) {
	defer func() {
		if err != nil {
			err = fmt.Errorf("cannot %s the snapshot: %w", verb, d.revoked.explain(ctx, err))
		}
	}()
	if err := d.running.Acquire(ctx, 1); err != nil {
		return result, err
	}
	defer d.running.Release(1)
	if _, err := d.catalogue.Prepare(ctx); err != nil {
		return result, err
	}
	h, at, err := d.paths.find("", id)
	if err != nil {
		return result, err
	}
	short, err := d.catalogue.Set(ctx, change(h, at, &result.Outcome)...)
	if err != nil {
		return result, err
	}
	if short != nil {
		result.Missing = append(result.Missing, fmt.Sprintf("a peer that is recovered from the kit might not learn of this: %v; this peer tells the others when it can", short))
	}
	// Another writer's deletion may have come to light meanwhile.
	if h, at, err = d.paths.find("", client.SnapshotID(h.snapshots[at].ID.String())); err == nil {
		result.Snapshot = h.public()[at]
	}
	return result, err
}
