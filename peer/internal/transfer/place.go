package transfer

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/placement"
	"github.com/ringvault/ringvault/peer/internal/ring/overlay"
	"github.com/ringvault/ringvault/protocol"
)

// maxRounds bounds how often takers that fail are replaced.
const maxRounds = 24

// Shipment is a chunk in want of takers.
type Shipment struct {
	Descriptor protocol.Descriptor
	// Bodies gives the distinct bodies by shard. It is called only once takers are found.
	Bodies func(ctx context.Context) ([][]byte, error)
	Held   []protocol.Holding
	Avoid  []chord.ID
	// Only asks for one body of this shard to be placed, however many are missing.
	Only *protocol.Shard
}

// Delivery is what became of a Shipment.
type Delivery struct {
	// Held lists all holders known, and Fresh those that gained their body straight from this peer.
	Held, Fresh []protocol.Holding
	// Tombstone says that the owner has deleted the chunk.
	Tombstone *protocol.Record
	// Willing counts the peers that hold a body or would take one, and Full those without room.
	Willing, Full int
	// Fault is why the last taker failed, if one did.
	Fault error
	Sent  int64
}

// Place sends PUTCHUNK and then the bodies, until the chunk is at its degree or
// no taker is left. It sends nothing if the chunk would still be unrestorable.
// A shortfall is no error.
func (m *Mover) Place(ctx context.Context, s Shipment) (Delivery, error) {
	desc, d := s.Descriptor, Delivery{Held: s.Held}
	ask := protocol.Placement{Chunk: desc.ID(), Owner: desc.Owner, Degree: desc.Degree, Size: uint32(desc.BodyLength()), Only: s.Only}
	avoid, shunned := slices.Clone(s.Avoid), m.allShunned()
	for range maxRounds {
		ask.Held, ask.Avoid = d.Held, slices.Concat(avoid, shunned)
		answer, err := overlay.SendOne(ctx, m.ring, protocol.PutChunk, ask)
		if err != nil {
			return d, err
		}
		if answer.Tombstone != nil && !answer.Tombstone.Buries(desc) {
			return d, errors.New("a peer answered PUTCHUNK with a false tombstone")
		}
		if d.Tombstone = answer.Tombstone; d.Tombstone != nil {
			return d, nil
		}
		d.Held = placement.With(d.Held, answer.Held...)
		plan := ask
		plan.Held, plan.Offers, plan.Zones = d.Held, answer.Offers, answer.Zones
		takers, _ := placement.Choose(plan)
		if len(takers) < len(placement.Wanted(plan)) && len(shunned) > 0 {
			shunned = nil // a doubtful taker is better than none
			continue
		}
		d.Willing, d.Full = placement.Perceived(desc.Degree, d.Held)+len(takers), answer.Full
		if len(takers) == 0 || s.Only == nil && d.Willing < int(desc.Degree.Data) {
			break
		}
		failed, missed, err := m.upload(ctx, s, takers, &d)
		if err != nil || len(failed)+len(missed) == 0 {
			return d, err
		}
		// The fault may lie with the taker that should have passed the copy on, so those it missed get another chance.
		avoid, shunned = append(avoid, failed...), append(shunned, missed...)
	}
	return d, nil
}

// upload sends each shard to its taker, or one copy down the chain of all takers.
// failed has the takers that were sent a body in vain, and missed those that the chain did not reach.
func (m *Mover) upload(ctx context.Context, s Shipment, takers []protocol.Holding, d *Delivery) (failed, missed []chord.ID, err error) {
	bodies, err := s.Bodies(ctx)
	if err != nil {
		return nil, nil, err
	}
	var onward []chord.Peer
	if s.Descriptor.Degree.Replicated() {
		head, done := m.leastBusy(takers)
		defer done()
		for _, t := range slices.Concat(takers[head+1:], takers[:head]) {
			onward = append(onward, t.Peer)
		}
		takers = takers[head : head+1]
	}
	var mu sync.Mutex // guards d, failed and missed
	var all sync.WaitGroup
	for _, t := range takers {
		all.Go(func() {
			up, err := m.Store(ctx, t.Peer, protocol.Upload{Descriptor: s.Descriptor, Shard: t.Shard, Onward: onward}, bodies[t.Shard])
			mu.Lock()
			defer mu.Unlock()
			if err != nil {
				failed, d.Fault = append(failed, t.Peer.ID), err
				return
			}
			d.Held = placement.With(d.Held, up.Held...)
			if up.Fresh {
				d.Fresh, d.Sent = append(d.Fresh, up.Held[0]), d.Sent+int64(len(bodies[t.Shard]))
			}
			for _, p := range onward {
				if !placement.Has(up.Held, p.ID) {
					missed, d.Fault = append(missed, p.ID), fmt.Errorf("a copy was not passed on: %q", up.Faults)
				}
			}
		})
	}
	all.Wait()
	return failed, missed, context.Cause(ctx)
}

// Store sends one body to one taker, and returns when it is on disk there.
func (m *Mover) Store(ctx context.Context, to chord.Peer, up protocol.Upload, body []byte) (protocol.Uploaded, error) {
	reply, err := protocol.Store.Exchange(ctx, m.ring.Transport, to, up, body, nil)
	done := reply.Value
	if err == nil && (len(done.Held) == 0 || len(done.Held) > 1+len(up.Onward) || done.Held[0].Peer.ID != to.ID || done.Held[0].Member != reply.From.Member) {
		err = errors.New("its receipt names other holders")
	}
	if err != nil {
		if ctx.Err() == nil && errors.Is(err, protocol.ErrUnreachable) {
			m.shun(to, err)
		}
		return protocol.Uploaded{}, fmt.Errorf("%s did not take the chunk: %w", m.ring.Roster.Name(to.ID), err)
	}
	if done.Fresh {
		m.Sent.Add(int64(len(body)))
	}
	return done, nil
}
