package holder

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/placement"
	"github.com/ringvault/ringvault/peer/internal/transfer"
	"github.com/ringvault/ringvault/protocol"
)

// maxReplacements bounds the takers that one handover tries to confirm.
const maxReplacements = 6

var (
	errNeeded  = errors.New("the chunk needs this copy")
	errNoTaker = errors.New("no other peer can take it")
)

// release gives a body up on the responsible peer's order. The order is only
// advice, and the checks here hold even if that peer lies about its own bodies.
func (h *Holder) release(ctx context.Context, from protocol.Identity, order protocol.Order) (protocol.None, error) {
	arc, err := h.Ring.Lookup(ctx, order.Chunk)
	if err == nil && arc.Peer.ID != from.Peer {
		err = errors.New("only the responsible peer may order that")
	}
	if err != nil {
		return protocol.None{}, err
	}
	return protocol.None{}, h.handOver(ctx, order.Chunk, func(ctx context.Context, d *departure) error {
		if order.To != nil && d.needed() {
			done, err := h.Mover.Store(ctx, *order.To, protocol.Upload{Descriptor: d.desc, Shard: d.shard}, d.body)
			if err != nil {
				return err
			}
			d.confirm(ctx, done.Held)
		}
		// A chunk that lacks a shard may need the place of one that it has twice.
		if order.To == nil && !d.desc.Degree.Replicated() && slices.ContainsFunc(d.others, func(twin protocol.Holding) bool {
			return twin.Shard == d.shard && (twin.Member != from.Member || from.Member == h.Ring.Self.Member)
		}) {
			return nil
		}
		return onlyIfWhole(ctx, d)
	})
}

// onlyIfWhole lets a body go if the chunk is at its degree without it.
func onlyIfWhole(_ context.Context, d *departure) error {
	if len(placement.Missing(d.desc.Degree, d.others)) > 0 {
		return errNeeded
	}
	return nil
}

// departure is one body on its way out.
type departure struct {
	h     *Holder
	desc  protocol.Descriptor
	shard protocol.Shard
	body  []byte
	// others have confirmed that they keep a body, and doubted have not.
	others  []protocol.Holding
	doubted []chord.ID
}

// handOver marks a body as leaving, asks the other holders, and drops it unless permit fails.
func (h *Holder) handOver(ctx context.Context, id chord.ID, permit func(context.Context, *departure) error) error {
	held, has, err := h.Chunks.Get(id)
	if err != nil || !has {
		return err
	}
	buf, err := h.mending.Take(ctx, int(held.Size))
	if err != nil {
		return err
	}
	defer buf.Release()
	unmark, err := h.markLeaving(id)
	if err != nil {
		return err
	}
	defer unmark()
	d := &departure{h: h, doubted: []chord.ID{h.Ring.Self.Peer.ID}}
	if d.desc, d.shard, d.body, err = h.read(ctx, id, buf.Bytes); errors.Is(err, protocol.ErrNotHeld) {
		return nil
	} else if err != nil {
		return err
	}
	found, err := h.Mover.Locate(ctx, []transfer.Chunk{{ID: id, Degree: d.desc.Degree}}, false)
	if err != nil {
		return err
	}
	d.confirm(ctx, found[0].Held)
	if err := permit(ctx, d); err != nil {
		return err
	}
	return h.drop(ctx, id)
}

func (h *Holder) drop(ctx context.Context, ids ...chord.ID) error {
	if err := h.Chunks.Drop(ids...); err != nil {
		return err
	}
	h.dropped.Ring()
	h.reportRemoved(ctx, ids...)
	return nil
}

// markLeaving must come before any other holder is asked.
func (h *Holder) markLeaving(id chord.ID) (unmark func(), err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.leaving[id] {
		return nil, errors.New("the copy is being handed over already")
	}
	h.leaving[id] = true
	return func() {
		h.mu.Lock()
		defer h.mu.Unlock()
		delete(h.leaving, id)
	}, nil
}

func (d *departure) needed() bool {
	return slices.Contains(placement.Missing(d.desc.Degree, d.others), d.shard)
}

// confirm asks holders that were not yet asked. Those that claim the same body
// as this peer must prove it by hashing it under a new key.
func (d *departure) confirm(ctx context.Context, claimed []protocol.Holding) {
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
func (d *departure) poll(ctx context.Context, claimed []protocol.Holding, challenge *[32]byte) (keepers []protocol.Holding) {
	var mu sync.Mutex // guards keepers and d.doubted
	var all sync.WaitGroup
	for _, c := range claimed {
		all.Go(func() {
			confirmed, err := d.ask(ctx, c, challenge)
			mu.Lock()
			defer mu.Unlock()
			if err != nil {
				d.h.Ring.Log.Debug("a holder does not count", "peer", d.h.Ring.Roster.Name(c.Peer.ID), "cause", err)
				d.doubted = append(d.doubted, c.Peer.ID)
				return
			}
			keepers = append(keepers, confirmed)
		})
	}
	all.Wait()
	return keepers
}

func (d *departure) ask(ctx context.Context, c protocol.Holding, challenge *[32]byte) (protocol.Holding, error) {
	q := protocol.Question{Chunks: []chord.ID{d.desc.ID()}}
	if c.Shard == d.shard {
		q.Challenge = challenge
	}
	holder, answers, err := d.h.Mover.Ask(ctx, c.Peer, q)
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
func (d *departure) replaced(fresh []protocol.Holding) bool {
	counted := placement.Counted(d.desc.Degree, d.others)
	return !d.needed() || slices.ContainsFunc(fresh, func(f protocol.Holding) bool { return placement.Has(counted, f.Peer.ID) })
}

// replaceAnywhere puts the body on the next peer that will take it, unless the chunk can do without.
func replaceAnywhere(ctx context.Context, d *departure) error {
	if !d.needed() {
		return nil
	}
	bodies := make([][]byte, d.desc.Degree.Distinct())
	bodies[d.shard] = d.body
	for range maxReplacements {
		delivery, err := d.h.Mover.Place(ctx, transfer.Shipment{
			Descriptor: d.desc, Held: d.others, Avoid: d.doubted, Only: &d.shard,
			Bodies: func(context.Context) ([][]byte, error) { return bodies, nil },
		})
		if err != nil || delivery.Tombstone != nil {
			return err
		}
		asked := len(d.others) + len(d.doubted)
		if d.confirm(ctx, delivery.Held); d.replaced(delivery.Fresh) {
			return nil
		}
		if len(d.others)+len(d.doubted) > asked {
			continue
		}
		if delivery.Fault != nil {
			return fmt.Errorf("%w (%w)", errNoTaker, delivery.Fault)
		}
		break
	}
	return errNoTaker
}
