package impact

import (
	"context"
	"errors"

	"github.com/ringvault/ringvault/peer/internal/directory"
	"github.com/ringvault/ringvault/peer/internal/holder"
	"github.com/ringvault/ringvault/peer/internal/member/roster"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

// maxListed bounds the chunks of one answer to LISTCHUNKS.
const maxListed = 16 << 10

// Lister tells an admin which chunks may depend on a member's bodies. It has no state, so it is safe for concurrent use.
type Lister struct {
	Roster    *roster.Roster
	Directory *directory.Directory
	Store     *holder.Store
	Successor *holder.Successor
	// Own gives the chunks of this member's backups, and whether those are all.
	Own func() (chunks []state.OwnChunk, sure bool)
}

// List answers LISTCHUNKS. Each of the peer's roles knows something that the others may not:
//
//   - The responsible peer knows the member's claims, until it restarts or its arc changes.
//   - The member's predecessor knows what it held, also on the arc for which it was itself responsible.
//   - A holder knows that the chunks of its shards need other shards, and the member itself knows what it holds.
//   - An owner knows all of its chunks, but not who holds them.
func (l Lister) List(_ context.Context, from protocol.Identity, q protocol.ChunkQuery) (protocol.ChunkList, error) {
	if caller, _ := l.Roster.Member(from.Member); !caller.Admin {
		return protocol.ChunkList{}, errors.New("only an admin may ask that")
	}
	list, self := l.Directory.Claims(q, maxListed+1), l.Roster.Self()
	bodies, err := l.Store.List(maxListed+1, func(c state.Copy) bool {
		return q.Buckets.Has(c.ID) && (q.Member == self || !c.Degree.Replicated())
	})
	if err != nil {
		return protocol.ChunkList{}, err
	}
	for _, b := range bodies {
		list.Chunks = append(list.Chunks, protocol.ListedChunk{Chunk: b.ID, Owner: b.Owner, Degree: b.Degree, Size: b.Size, Claimed: q.Member == self})
	}
	if m, listed := l.Roster.Member(q.Member); listed {
		held, err := l.Successor.LastHeld(m.Peer.ID, q.Buckets)
		if err != nil {
			return protocol.ChunkList{}, err
		}
		for _, id := range held {
			list.Chunks = append(list.Chunks, protocol.ListedChunk{Chunk: id, Claimed: true})
		}
	}
	if q.Member != self {
		own, sure := l.Own()
		list.Unsure = !sure
		for _, c := range own {
			if q.Buckets.Has(c.ID) {
				list.Chunks = append(list.Chunks, protocol.ListedChunk{Chunk: c.ID, Owner: self, Degree: c.Degree, Size: uint32(c.Degree.BodyLength(c.Length))})
			}
		}
	}
	if len(list.Chunks) > maxListed {
		return protocol.ChunkList{Cut: true}, nil
	}
	return list, nil
}
