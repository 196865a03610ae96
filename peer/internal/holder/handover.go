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

// Release answers RELEASE, the responsible peer's order to give a body up. The order is only advice: the body stays
// unless other holders confirm theirs, even if the responsible peer lies about its own bodies.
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
	return protocol.None{}, r.handOver(ctx, order.Chunk, why, func(ctx context.Context, h *handover) error {
		if order.To != nil && h.needed() {
			done, err := r.transfer.Store(ctx, *order.To, protocol.Upload{Descriptor: h.desc, Shard: h.shard}, h.body)
			if err != nil {
				return err
			}
			h.confirm(ctx, done.Held)
		}
		// A peer holds one shard of a chunk at most. So a shard that another holder has too may go even from a degraded
		// chunk, to make room here for a shard that is missing.
		if order.To == nil && !h.desc.Degree.Replicated() && slices.ContainsFunc(h.others, func(other protocol.Holding) bool {
			return other.Shard == h.shard && (other.Member != from.Member || from.Member == r.self.Member)
		}) {
			return nil
		}
		return onlyIfWhole(ctx, h)
	})
}

// onlyIfWhole lets a body go if the chunk is at its degree without it.
func onlyIfWhole(_ context.Context, h *handover) error {
	if len(placement.Missing(h.desc.Degree, h.others)) > 0 {
		return errNeeded
	}
	return nil
}

// handover is the state of one attempt to give up a body.
type handover struct {
	r     *Replicator
	desc  protocol.Descriptor
	shard protocol.Shard
	body  []byte
	// others have confirmed that they keep a body. unconfirmed failed to, are being revoked or are this peer, and are
	// not asked again.
	others      []protocol.Holding
	unconfirmed []chord.ID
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
	// The mark comes first, so an admin that proposes a revocation unseen here finds this body leaving.
	h := &handover{r: r, unconfirmed: append(r.transfer.Departing(), r.self.Peer.ID)}
	if h.desc, h.shard, h.body, err = r.store.read(ctx, id, buf.Bytes); errors.Is(err, protocol.ErrNotHeld) {
		return nil
	} else if err != nil {
		return err
	}
	found, err := r.transfer.Locate(ctx, []transfer.Chunk{{ID: id, Degree: h.desc.Degree}}, false)
	if err != nil {
		return err
	}
	h.confirm(ctx, found[0].Held)
	if err := permit(ctx, h); err != nil {
		return err
	}
	return r.store.remove(ctx, why, id)
}

// needed reports whether the confirmed holders lack the body that is being given up.
func (h *handover) needed() bool {
	return slices.Contains(placement.Missing(h.desc.Degree, h.others), h.shard)
}

// confirm asks holders that were not yet asked. Those that claim the same body as this peer must prove it by hashing it
// under a new key.
func (h *handover) confirm(ctx context.Context, claimed []protocol.Holding) {
	var challenge [32]byte
	rand.Read(challenge[:])
	claimed = slices.DeleteFunc(placement.With(nil, claimed...), func(c protocol.Holding) bool {
		return placement.Has(h.others, c.Peer.ID) || slices.Contains(h.unconfirmed, c.Peer.ID)
	})
	h.others = append(h.others, h.poll(ctx, claimed, &challenge)...)
	// A copy that moved between two answers would be counted at both places, so the holders are asked again. Those that
	// confirm twice all had their copies at the same time.
	if h.desc.Degree.Replicated() && len(claimed) > 0 && len(h.others) > 1 {
		h.others = h.poll(ctx, h.others, nil)
	}
}

// poll gives the holders that keep their bodies, and adds the rest to h.unconfirmed.
func (h *handover) poll(ctx context.Context, claimed []protocol.Holding, challenge *[32]byte) (confirmed []protocol.Holding) {
	rpc.Each(claimed, len(claimed), func(c protocol.Holding) (protocol.Holding, error) { return h.ask(ctx, c, challenge) }, func(c, holding protocol.Holding, err error) {
		if err != nil {
			h.r.log.Debug("a holder does not count", "peer", h.r.nameOf(c.Peer.ID), "cause", err)
			h.unconfirmed = append(h.unconfirmed, c.Peer.ID)
			return
		}
		confirmed = append(confirmed, holding)
	})
	return confirmed
}

func (h *handover) ask(ctx context.Context, c protocol.Holding, challenge *[32]byte) (protocol.Holding, error) {
	q := protocol.Question{Chunks: []chord.ID{h.desc.ID()}}
	if c.Shard == h.shard {
		q.Challenge = challenge
	}
	holder, answers, err := h.r.transfer.Ask(ctx, c.Peer, q)
	if err != nil {
		return c, err
	}
	a := answers[0]
	if !a.Held || a.Leaving || a.Shard != c.Shard || holder.Member == h.desc.Owner {
		return c, errors.New("it does not keep the body")
	}
	if q.Challenge != nil {
		want, err := proof(*challenge, c.Peer.ID, h.body)
		if err != nil || a.Proof == nil || *a.Proof != *want {
			return c, errors.Join(errors.New("it cannot prove that it has the body"), err)
		}
	}
	return protocol.Holding{Holder: holder, Shard: a.Shard}, nil
}

// replaced reports whether the body may go: the chunk no longer needs it, or a peer that has just got it from this one
// adds to the degree. A peer that had it already is no replacement, since another handover may rely on that body.
func (h *handover) replaced(fresh []protocol.Holding) bool {
	counted := placement.Counted(h.desc.Degree, h.others)
	return !h.needed() || slices.ContainsFunc(fresh, func(f protocol.Holding) bool { return placement.Has(counted, f.Peer.ID) })
}

// replaceAnywhere puts the body on the next peer that will take it, unless the chunk can do without.
func replaceAnywhere(ctx context.Context, h *handover) error {
	if !h.needed() {
		return nil
	}
	bodies := make([][]byte, h.desc.Degree.Distinct())
	bodies[h.shard] = h.body
	for range maxReplacements {
		placed, err := h.r.transfer.Place(ctx, transfer.Upload{
			Descriptor: h.desc, Held: h.others, Avoid: h.unconfirmed, Only: &h.shard,
			Bodies: func(context.Context) ([][]byte, error) { return bodies, nil },
		})
		if err != nil || placed.Tombstone != nil {
			return err
		}
		asked := len(h.others) + len(h.unconfirmed)
		if h.confirm(ctx, placed.Held); h.replaced(placed.Fresh) {
			return nil
		}
		if len(h.others)+len(h.unconfirmed) > asked {
			continue
		}
		if placed.Fault != nil {
			return fmt.Errorf("%w (%w)", errNoTarget, placed.Fault)
		}
		break
	}
	return errNoTarget
}
