package transfer

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/placement"
	"github.com/ringvault/ringvault/peer/internal/ring/overlay"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/protocol"
)

// maxRounds bounds how often targets that fail are replaced.
const maxRounds = 24

// Upload is a chunk whose bodies are to be sent to holders.
type Upload struct {
	Descriptor protocol.Descriptor
	// Bodies gives the distinct bodies by shard. It is called only once targets are found.
	Bodies func(ctx context.Context) ([][]byte, error)
	Held   []protocol.Holding
	Avoid  []chord.ID
	// Only asks for one body of this shard to be placed, however many are missing.
	Only *protocol.Shard
}

// Placed is the outcome of an Upload.
type Placed struct {
	// Held lists all holders known, and Fresh those that gained their body straight from this peer.
	Held, Fresh []protocol.Holding
	// Tombstone says that the owner has deleted the chunk.
	Tombstone *protocol.Record
	// Willing counts the peers that hold a body or would take one, and Full those without room.
	Willing, Full int
	// Fault is why the last target failed, if one did.
	Fault error
	Sent  int64
}

// Place sends PUTCHUNK and then the bodies, until the chunk is at its degree or no target is left. It sends nothing if
// the chunk would still be unrestorable. A shortfall is no error.
func (tc *Client) Place(ctx context.Context, up Upload) (Placed, error) {
	desc, placed := up.Descriptor, Placed{Held: up.Held}
	ask := protocol.Placement{Chunk: desc.ID(), Owner: desc.Owner, Degree: desc.Degree, Size: uint32(desc.BodyLength()), Only: up.Only}
	avoid, failing := slices.Clone(up.Avoid), append(tc.backedOff(), tc.Departing()...)
	for range maxRounds {
		ask.Held, ask.Avoid = placed.Held, slices.Concat(avoid, failing)
		answer, err := overlay.SendOne(ctx, tc.cfg.Router, protocol.PutChunk, ask)
		if err != nil {
			return placed, err
		}
		if answer.Tombstone != nil && !answer.Tombstone.Buries(desc) {
			return placed, errors.New("a peer answered PUTCHUNK with a false tombstone")
		}
		if placed.Tombstone = answer.Tombstone; placed.Tombstone != nil {
			return placed, nil
		}
		placed.Held = placement.With(placed.Held, answer.Held...)
		plan := ask
		plan.Held, plan.Offers, plan.Zones = placed.Held, answer.Offers, answer.Zones
		targets, _ := placement.Choose(plan)
		if len(targets) < len(placement.Wanted(plan)) && len(failing) > 0 {
			failing = nil // a target that failed lately, or is being revoked, is better than none
			continue
		}
		placed.Willing, placed.Full = placement.Perceived(desc.Degree, placed.Held)+len(targets), answer.Full
		if len(targets) == 0 || up.Only == nil && placed.Willing < int(desc.Degree.Data) {
			break
		}
		failed, missed, err := tc.upload(ctx, up, targets, &placed)
		if err != nil || len(failed)+len(missed) == 0 {
			return placed, err
		}
		// A target that the chain missed is only tried last, not excluded: the one before it may be at fault.
		avoid, failing = append(avoid, failed...), append(failing, missed...)
	}
	return placed, nil
}

// upload sends each shard to its target, or one copy to a target that passes it down the chain of the others. failed
// has the targets that did not take a body, and missed those that the chain did not reach.
func (tc *Client) upload(ctx context.Context, up Upload, targets []protocol.Holding, placed *Placed) (failed, missed []chord.ID, err error) {
	bodies, err := up.Bodies(ctx)
	if err != nil {
		return nil, nil, err
	}
	var onward []chord.Peer
	if up.Descriptor.Degree.Replicated() {
		head, done := tc.leastBusy(targets)
		defer done()
		for _, t := range slices.Concat(targets[head+1:], targets[:head]) {
			onward = append(onward, t.Peer)
		}
		targets = targets[head : head+1]
	}
	rpc.Each(targets, len(targets), func(t protocol.Holding) (protocol.Uploaded, error) {
		return tc.Store(ctx, t.Peer, protocol.Upload{Descriptor: up.Descriptor, Shard: t.Shard, Onward: onward}, bodies[t.Shard])
	}, func(t protocol.Holding, stored protocol.Uploaded, err error) {
		if err != nil {
			failed, placed.Fault = append(failed, t.Peer.ID), err
			return
		}
		placed.Held = placement.With(placed.Held, stored.Held...)
		if stored.Fresh {
			placed.Fresh, placed.Sent = append(placed.Fresh, stored.Held[0]), placed.Sent+int64(len(bodies[t.Shard]))
		}
		for _, p := range onward {
			if !placement.Has(stored.Held, p.ID) {
				missed, placed.Fault = append(missed, p.ID), fmt.Errorf("a copy was not passed on: %q", stored.Faults)
			}
		}
	})
	return failed, missed, context.Cause(ctx)
}

// Store sends one body to one target, and returns when it is on disk there.
func (tc *Client) Store(ctx context.Context, to chord.Peer, up protocol.Upload, body []byte) (protocol.Uploaded, error) {
	reply, err := protocol.Store.Exchange(ctx, tc.cfg.Endpoint.Transport, to, up, body, nil)
	done := reply.Value
	if err == nil && (len(done.Held) == 0 || len(done.Held) > 1+len(up.Onward) || done.Held[0].Peer.ID != to.ID || done.Held[0].Member != reply.From.Member) {
		err = errors.New("its receipt names other holders")
	}
	if err != nil {
		if ctx.Err() == nil && errors.Is(err, protocol.ErrUnreachable) {
			tc.backOff(to, err)
		}
		return protocol.Uploaded{}, fmt.Errorf("%s did not take the chunk: %w", tc.cfg.NameOf(to.ID), err)
	}
	if done.Fresh {
		tc.Sent.Add(int64(len(body)))
	}
	return done, nil
}
