package impact

import (
	"cmp"
	"slices"

	"github.com/ringvault/ringvault/peer/internal/placement"
	"github.com/ringvault/ringvault/protocol"
)

// move is a body that needs a new holder.
type move struct {
	*chunk
	from protocol.Holding
	// to is nil if no peer can take the body.
	to *protocol.Holder
}

func (m move) placed() bool { return m.to != nil }

// mayTake reports whether the peer may have a body of the chunk: it is not the owner, and has none yet.
func mayTake(p peer, c *chunk) bool {
	return p.Member != c.Owner && !slices.ContainsFunc(c.kept, func(h protocol.Holding) bool { return h.Member == p.Member })
}

// assign finds a new holder among peers for as many moves as it can. It is pure. It first tries the peers that a
// backup would choose. If that leaves bodies out, it packs them tighter: those with the fewest possible holders go
// first, and each to the peer with the most room.
func assign(moves []move, peers []peer) {
	nearest := func(c *chunk, a, b peer) int { return placement.Clockwise(c.Chunk, a.Peer.ID, b.Peer.ID) }
	emptiest := func(_ *chunk, a, b peer) int { return cmp.Compare(b.room, a.room) }
	order := make([]*move, len(moves))
	for i := range moves {
		order[i] = &moves[i]
	}
	placed := fill(order, peers, nearest)
	if placed == len(moves) {
		return
	}
	choices := map[*chunk]int{}
	for _, m := range moves {
		for _, p := range peers {
			if mayTake(p, m.chunk) && p.room >= int64(m.Size) {
				choices[m.chunk]++
			}
		}
	}
	tight := slices.SortedStableFunc(slices.Values(order), func(a, b *move) int {
		return cmp.Or(cmp.Compare(choices[a.chunk], choices[b.chunk]), cmp.Compare(b.Size, a.Size))
	})
	if fill(tight, peers, emptiest) < placed {
		fill(order, peers, nearest)
	}
}

// fill gives each move in turn to the best peer that has room left, and counts those that found one.
func fill(moves []*move, peers []peer, better func(c *chunk, a, b peer) int) (placed int) {
	peers = slices.Clone(peers)
	type seat struct {
		chunk  *chunk
		member protocol.MemberID
	}
	taken := map[seat]bool{}
	for _, m := range moves {
		var best *peer
		for i, p := range peers {
			if p.room >= int64(m.Size) && mayTake(p, m.chunk) && !taken[seat{m.chunk, p.Member}] && (best == nil || better(m.chunk, p, *best) < 0) {
				best = &peers[i]
			}
		}
		if m.to = nil; best != nil {
			m.to, taken[seat{m.chunk, best.Member}] = &best.Holder, true
			best.room -= int64(m.Size)
			placed++
		}
	}
	return placed
}
