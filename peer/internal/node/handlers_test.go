package node_test

import (
	"slices"
	"testing"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/ring/overlay"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/peer/internal/test/memring"
	"github.com/ringvault/ringvault/protocol"
)

// chunkOnAllThree has a client-only peer store a chunk on each peer of a ring of three.
// It names the chunk's responsible peer and that peer's two neighbours.
func chunkOnAllThree(r *memring.Ring) (chunk chord.ID, predecessor, responsible, successor string) {
	order := r.Running()
	r.Start("laptop", memring.ClientOnly)
	r.Backup("laptop", r.Write("f", []byte("x")), "3").Done()
	id := r.State("laptop").Files[0].Chunks[0].ID
	i := slices.Index(order, r.Lookup("laptop", id).Done().Peer.Name)
	return chord.ID(id), order[(i+2)%3], order[i], order[(i+1)%3]
}

func TestRemovedForADeadSuccessorFromTheFirstReleaseChangesNothing(t *testing.T) {
	t.Parallel()
	memring.Run(t, 3, func(t *testing.T, r *memring.Ring) {
		chunk, sender, _, holder := chunkOnAllThree(r)
		router := r.Parts(sender).Router
		perceivedAfter := func(removal protocol.Removal) int {
			if _, err := overlay.SendOne(t.Context(), router, protocol.Removed, removal); err != nil {
				t.Fatal("REMOVED was refused:", err)
			}
			count, err := overlay.SendOne(t.Context(), router, protocol.CountChunk, protocol.Key(chunk))
			if err != nil {
				t.Fatal(err)
			}
			return int(count.Perceived)
		}
		// The cut keeps the holder from announcing its copy again, which would hide a change.
		r.Cut(holder)
		removal := protocol.Removal{Chunk: chunk, Holder: r.Contact(holder).ID, Died: true}
		if got := perceivedAfter(removal); got != 3 {
			t.Errorf("after REMOVED with Died, %d of 3 copies count", got)
		}
		removal.Died = false
		if got := perceivedAfter(removal); got != 2 {
			t.Errorf("after REMOVED without Died, %d copies count, want 2", got)
		}
	})
}

func TestStoredToThePredecessorFromTheFirstReleaseChangesNothing(t *testing.T) {
	t.Parallel()
	memring.Run(t, 3, func(t *testing.T, r *memring.Ring) {
		_, _, predecessor, sender := chunkOnAllThree(r)
		before := r.State(predecessor).SuccessorChunks
		if _, err := rpc.Call(t.Context(), r.Parts(sender).Endpoint, protocol.StoredNext, r.Contact(predecessor), []protocol.Item{{Chunk: chord.ID{1}}}); err != nil {
			t.Fatal("STORED was refused:", err)
		}
		// The cut keeps STATE from asking the successor again, which would hide a change.
		r.Cut(sender)
		if after := r.State(predecessor).SuccessorChunks; len(before) == 0 || !slices.Equal(after, before) {
			t.Errorf("the successor's chunks went from %v to %v", before, after)
		}
	})
}
