package holder

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/events"
	"github.com/ringvault/ringvault/peer/internal/placement"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/peer/internal/transfer"
	"github.com/ringvault/ringvault/protocol"
)

// maxReplacements bounds the targets that one handover tries to confirm.
const maxReplacements = 6

var (
	errNeeded   = errors.New("the chunk needs this copy")
	errNoTarget = errors.New("no other peer can take it")
)

// Release answers RELEASE. It gives a body up on the responsible peer's order. The order is only
// advice, and the checks here hold even if that peer lies about its own bodies.
func (r *Replicator) Release(ctx context.Context, from protocol.Identity, order protocol.Order) (protocol.None, error) {
	arc, err := r.router.Lookup(ctx, order.Chunk)
	if err == nil && arc.Peer.ID != from.Peer {
		err = errors.New("only the responsible peer may order that")
	}
	if err != nil {
		return protocol.None{}, err
	}
	why := events.Surplus
	if order.To != nil {
		why = events.HandedOver
	}
	return protocol.None{}, r.handOver(ctx, order.Chunk, why, func(ctx context.Context, d *handover) error {
		if order.To != nil && d.needed() {
			done, err := r.transfer.Store(ctx, *order.To, protocol.Upload{Descriptor: d.desc, Shard: d.shard}, d.body)
			if err != nil {
				return err
			}
			d.confirm(ctx, done.Held)
		}
		// A peer holds one shard of a chunk at most. So a shard that another holder has too
		// may go even from a degraded chunk, to make room here for a shard that is missing.
		if order.To == nil && !d.desc.Degree.Replicated() && slices.ContainsFunc(d.others, func(other protocol.Holding) bool {
			return other.Shard == d.shard && (other.Member != from.Member || from.Member == r.self.Member)
		}) {
			return nil
		}
		return onlyIfWhole(ctx, d)
	})
}

// onlyIfWhole lets a body go if the chunk is at its degree without it.
func onlyIfWhole(_ context.Context, d *handover) error {
	if len(placement.Missing(d.desc.Degree, d.others)) > 0 {
		return errNeeded
	}
	return nil
}

// handover is one body on its way out.
type handover struct {
	r     *Replicator
	desc  protocol.Descriptor
	shard protocol.Shard
	body  []byte
	// others have confirmed that they keep a body, and doubted have not.
	others  []protocol.Holding
	doubted []chord.ID
}

// handOver marks a body as leaving, asks the other holders, and drops it unless permit fails.
func (r *Replicator) handOver(ctx context.Context, id chord.ID, why events.Reason, permit func(context.Context, *handover) error) error {
	held, has, err := r.chunks.Get(id)
	if err != nil || !has {
		return err
	}
	buf, err := r.buffers.Take(ctx, int(held.Size))
	if err != nil {
		return err
	}
	defer buf.Release()
	unmark, err := r.store.markLeaving(id)
	if err != nil {
		return err
	}
	defer unmark()
	d := &handover{r: r, doubted: []chord.ID{r.self.Peer.ID}}
	if d.desc, d.shard, d.body, err = r.store.read(ctx, id, buf.Bytes); errors.Is(err, protocol.ErrNotHeld) {
		return nil
	} else if err != nil {
		return err
	}
	found, err := r.transfer.Locate(ctx, []transfer.Chunk{{ID: id, Degree: d.desc.Degree}}, false)
	if err != nil {
		return err
	}
	d.confirm(ctx, found[0].Held)
	if err := permit(ctx, d); err != nil {
		return err
	}
	return r.store.remove(ctx, why, id)
}

func (d *handover) needed() bool {
	return slices.Contains(placement.Missing(d.desc.Degree, d.others), d.shard)
}

// confirm asks holders that were not yet asked. Those that claim the same body
// as this peer must prove it by hashing it under a new key.
func (d *handover) confirm(ctx context.Context, claimed []protocol.Holding) {
	var challenge [32]byte
	rand.Read(challenge[:])
	claimed = slices.DeleteFunc(placement.With(nil, claimed...), func(c protocol.Holding) bool {
		return placement.Has(d.others, c.Peer.ID) || slices.Contains(d.doubted, c.Peer.ID)
	})
	d.others = append(d.others, d.poll(ctx, claimed, &challenge)...)
	// A copy that moved between two answers would count at both its places. Those
	// that are still there once all have answered were there at the same time.
	if d.desc.Degree.Replicated() && len(claimed) > 0 && len(d.others) > 1 {
		d.others = d.poll(ctx, d.others, nil)
	}
}

// poll gives the holders that keep their bodies, and doubts the rest.
func (d *handover) poll(ctx context.Context, claimed []protocol.Holding, challenge *[32]byte) (confirmed []protocol.Holding) {
	rpc.Each(claimed, len(claimed), func(c protocol.Holding) (protocol.Holding, error) { return d.ask(ctx, c, challenge) }, func(c, holding protocol.Holding, err error) {
		if err != nil {
			d.r.log.Debug("a holder does not count", "peer", d.r.nameOf(c.Peer.ID), "cause", err)
			d.doubted = append(d.doubted, c.Peer.ID)
			return
		}
		confirmed = append(confirmed, holding)
	})
	return confirmed
}

func (d *handover) ask(ctx context.Context, c protocol.Holding, challenge *[32]byte) (protocol.Holding, error) {
	q := protocol.Question{Chunks: []chord.ID{d.desc.ID()}}
	if c.Shard == d.shard {
		q.Challenge = challenge
	}
	holder, answers, err := d.r.transfer.Ask(ctx, c.Peer, q)
	if err != nil {
		return c, err
	}
	a := answers[0]
	if !a.Held || a.Leaving || a.Shard != c.Shard || holder.Member == d.desc.Owner {
		return c, errors.New("it does not keep the body")
	}
	if q.Challenge != nil {
		want, err := proof(*challenge, c.Peer.ID, d.body)
		if err != nil || a.Proof == nil || *a.Proof != *want {
			return c, errors.Join(errors.New("it cannot prove that it has the body"), err)
		}
	}
	return protocol.Holding{Holder: holder, Shard: a.Shard}, nil
}

// replaced reports whether a peer that gained the body from this one now adds to the degree.
// A body that it had already may be what another leaver relies on.
func (d *handover) replaced(fresh []protocol.Holding) bool {
	counted := placement.Counted(d.desc.Degree, d.others)
	return !d.needed() || slices.ContainsFunc(fresh, func(f protocol.Holding) bool { return placement.Has(counted, f.Peer.ID) })
}

// replaceAnywhere puts the body on the next peer that will take it, unless the chunk can do without.
func replaceAnywhere(ctx context.Context, d *handover) error {
	if !d.needed() {
		return nil
	}
	bodies := make([][]byte, d.desc.Degree.Distinct())
	bodies[d.shard] = d.body
	for range maxReplacements {
		placed, err := d.r.transfer.Place(ctx, transfer.Upload{
			Descriptor: d.desc, Held: d.others, Avoid: d.doubted, Only: &d.shard,
			Bodies: func(context.Context) ([][]byte, error) { return bodies, nil },
		})
		if err != nil || placed.Tombstone != nil {
			return err
		}
		asked := len(d.others) + len(d.doubted)
		if d.confirm(ctx, placed.Held); d.replaced(placed.Fresh) {
			return nil
		}
		if len(d.others)+len(d.doubted) > asked {
			continue
		}
		if placed.Fault != nil {
			return fmt.Errorf("%w (%w)", errNoTarget, placed.Fault)
		}
		break
	}
	return errNoTarget
}
