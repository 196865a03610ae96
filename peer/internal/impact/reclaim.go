package impact

import (
	"context"
	"fmt"
	"slices"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/plural"
	"github.com/ringvault/ringvault/peer/internal/holder"
	"github.com/ringvault/ringvault/peer/internal/member/roster"
	"github.com/ringvault/ringvault/peer/internal/placement"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/protocol"
)

// assessOwn counts the other holders' bodies of the chunks of which this peer has a body. As in a handover, the bodies
// of members that are being revoked do not count.
func (r Ring) assessOwn(ctx context.Context, bodies []holder.Body) (*census, []*chunk) {
	departing := r.Roster.Departing()
	cs := r.takeCensus(ctx, r.usualTimeouts(), func(h protocol.Holder) bool {
		return h.Member == r.Self.Member || slices.ContainsFunc(departing, func(m roster.Member) bool { return m.Member == h.Member })
	})
	chunks := make([]*chunk, len(bodies))
	for i, b := range bodies {
		chunks[i] = &chunk{
			ListedChunk: protocol.ListedChunk{Chunk: b.ID, Owner: b.Owner, Degree: b.Degree, Size: b.Size},
			going:       []protocol.Holding{{Holder: r.Self, Shard: b.Shard}},
		}
	}
	cs.count(ctx, chunks, func(c *chunk) bool { return c.restorable() && len(placement.Missing(c.Degree, c.kept)) <= 1 })
	return cs, chunks
}

// ownIsLast reports whether the running peers could not restore the chunk without this peer's body.
func ownIsLast(c *chunk) bool { return !c.restorable() && !c.keeps(c.going[0].Shard) }

// CountLast counts the bodies without which the running peers could not restore their chunks.
func (r Ring) CountLast(ctx context.Context, bodies []holder.Body) int {
	_, chunks := r.assessOwn(ctx, bodies)
	return len(only(chunks, ownIsLast))
}

// ForecastReclaim says what would become of this peer's bodies, which are in the order in which it gives them up, if it
// lent only capacity. Where it cannot tell, it assumes that a body finds a holder, so a body that it expects to stay
// is one that no handover could place now.
func (r Ring) ForecastReclaim(ctx context.Context, bodies []holder.Body, capacity client.Size, force bool) (preview client.ReclaimPreview, err error) {
	for _, b := range bodies {
		preview.Used += int64(b.Size)
	}
	if capacity != client.Unlimited {
		preview.Capacity = new(int64(capacity))
	}
	if capacity == client.Unlimited || preview.Used <= int64(capacity) {
		return preview, nil
	}
	cs, chunks := r.assessOwn(ctx, bodies)
	stuck := cs.withoutHolder(chunks)
	if len(stuck) > 0 && cs.addSurplus(ctx) {
		stuck = cs.withoutHolder(chunks)
	}
	if err := context.Cause(ctx); err != nil {
		return preview, err
	}
	excess := preview.Used - int64(capacity)
	take := func(wanted func(*chunk) bool) (taken []*chunk) {
		for _, c := range chunks {
			if excess > 0 && wanted(c) {
				taken, excess = append(taken, c), excess-int64(c.Size)
			}
		}
		return taken
	}
	handed := take(func(c *chunk) bool { return !stuck[c] })
	preview.Used = int64(capacity) + excess
	unplaced := take(func(c *chunk) bool { return stuck[c] })
	if preview.HandedOver = len(handed); len(handed) > 0 {
		preview.Effects = append(preview.Effects, "other peers take over "+r.copiesOf(handed))
	}
	preview.Owners = r.public(tallyOf(unplaced, ownIsLast))
	switch {
	case len(unplaced) == 0:
	case force:
		cause, _ := cs.whyNoHolder(unplaced)
		preview.Dropped, preview.Used = len(unplaced), int64(capacity)+excess
		preview.Effects = append(preview.Effects, fmt.Sprintf("--force drops %s, which no peer can take: %s", r.copiesOf(unplaced), cause), cs.harmOfDrop(unplaced, "will be"))
	default:
		preview.Kept, preview.Missing = len(unplaced), []string{cs.whyKept(unplaced, nil)}
	}
	return preview, nil
}

// withoutHolder gives the chunks that need this peer's body, and for which no other peer has room.
func (cs *census) withoutHolder(chunks []*chunk) map[*chunk]bool {
	var moves []move
	for _, c := range chunks {
		// What a handover on another holder leaves room for cannot be foreseen.
		if !c.moving && slices.Contains(placement.Missing(c.Degree, c.kept), c.going[0].Shard) {
			moves = append(moves, move{chunk: c, from: c.going[0]})
		}
	}
	assign(moves, cs.staying)
	stuck := map[*chunk]bool{}
	for _, m := range moves {
		if !m.placed() {
			stuck[m.chunk] = true
		}
	}
	return stuck
}

// addSurplus adds to each holder's room what it would free for a handover, and reports whether any has more now.
func (cs *census) addSurplus(ctx context.Context) (more bool) {
	peers := make([]*peer, len(cs.staying))
	for i := range peers {
		peers[i] = &cs.staying[i]
	}
	rpc.Each(peers, maxAsked, func(p *peer) (int64, error) {
		return rpc.Call(ctx, cs.Endpoint, protocol.Surplus, p.Peer, protocol.None{})
	}, func(p *peer, bytes int64, err error) {
		if err != nil {
			cs.Log.Debug("a holder did not give its surplus", "peer", cs.nameOf(p.Member), "cause", err)
		} else if bytes > 0 {
			p.room, more = p.room+bytes, true
		}
	})
	return more
}

// Explain puts into words the bodies that a reclaim has dropped or kept. It asks the other holders, to tell which of
// them were the last.
func (r Ring) Explain(ctx context.Context, done holder.Reclaimed) client.ReclaimResult {
	result := done.ReclaimResult
	if len(done.Unplaced) == 0 {
		return result
	}
	cs, chunks := r.assessOwn(ctx, done.Unplaced)
	result.Owners = r.public(tallyOf(chunks, ownIsLast))
	if result.Dropped > 0 {
		result.Notices = append(result.Notices, "--force dropped "+r.copiesOf(chunks)+" without a replacement", cs.harmOfDrop(chunks, "is"))
		return result
	}
	// If the running peers have room, it was not for want of a holder that the handovers failed.
	fault := done.Cause
	if len(cs.withoutHolder(chunks)) > 0 {
		fault = nil
	}
	result.Missing = append(result.Missing, cs.whyKept(chunks, fault))
	return result
}

// whyKept says whose bodies stay on this peer, why, and what to do. fault, unless nil, is why their handovers failed.
func (cs *census) whyKept(chunks []*chunk, fault error) string {
	cause, remedy := cs.whyNoHolder(chunks)
	if fault != nil {
		cause, remedy = fault.Error(), "try again"
	}
	risk := "which leaves those backups below their degree"
	if last := only(chunks, ownIsLast); len(last) > 0 {
		risk = "which loses data, since " + cs.lastOf(last)
	}
	return fmt.Sprintf("no other peer can take %s: %s; %s; or use --force, %s", cs.copiesOf(chunks), cause, remedy, risk)
}

// harmOfDrop says whether dropping this peer's bodies of the chunks loses data. be is the verb in the right tense.
func (cs *census) harmOfDrop(chunks []*chunk, be string) string {
	last := only(chunks, ownIsLast)
	if len(last) == 0 {
		return fmt.Sprintf("none of that data %s lost, since other peers have enough copies, but those backups stay below their degree until a peer has room", be)
	}
	return cs.lastOf(last) + ": " + cs.lossOf(last, be+" lost")
}

// lastOf gives "2 of them are the last copies of data of desk and nas".
func (cs *census) lastOf(last []*chunk) string {
	var names []string
	for id := range tallyOf(last, always) {
		names = append(names, cs.nameOf(id))
	}
	return plural.Of(len(last), "of them is the last copy", "of them are the last copies") + " of data of " + list(names)
}

func only(chunks []*chunk, wanted func(*chunk) bool) []*chunk {
	return slices.DeleteFunc(slices.Clone(chunks), func(c *chunk) bool { return !wanted(c) })
}
