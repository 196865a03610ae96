package repository_test

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/internal/snapshot"
	"github.com/ringvault/ringvault/internal/test/rig"
	"github.com/ringvault/ringvault/peer/internal/owner/repository"
	"github.com/ringvault/ringvault/peer/internal/test/partring"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

var (
	check = partring.Check

	oneCopy    = protocol.Degree{Data: 1}
	twoCopies  = protocol.Degree{Data: 1, Parity: 1}
	twoPlusOne = protocol.Degree{Data: 2, Parity: 1}

	pieceA, pieceB = rig.Random(1, 5000), rig.Random(2, 5000)
)

// put starts a backup of some pieces. Close it.
func put(t *testing.T, repo *repository.Repository, degree protocol.Degree, pieces ...[]byte) *repository.Packer {
	t.Helper()
	p := repo.NewPacker(t.Context(), protocol.FileID{}, degree)
	for _, data := range pieces {
		_, err := p.Put(t.Context(), snapshot.Data, data)
		check(t, err)
	}
	return p
}

// store backs pieces up, and gives the chunks that they lie in.
func store(t *testing.T, repo *repository.Repository, degree protocol.Degree, pieces ...[]byte) []state.OwnChunk {
	t.Helper()
	p := put(t, repo, degree, pieces...)
	defer p.Close()
	chunks, err := p.Flush()
	check(t, err)
	return chunks
}

func read(t *testing.T, repo *repository.Repository, want []byte) error {
	pieces := repo.Pieces()
	return pieces.NewSource().Fetch(t.Context(), []chunker.PieceID{pieces.Keys.Name(want)}, func(_ int, data []byte, lost error) error {
		if lost == nil && !bytes.Equal(data, want) {
			t.Error("a piece was read with wrong content")
		}
		return lost
	})
}

func same(a, b []state.OwnChunk) bool { return slices.Equal(repository.IDs(a), repository.IDs(b)) }

func TestEqualPiecesAreStoredOnce(t *testing.T) {
	partring.Run(t, 3, func(t *testing.T, r *partring.Ring) {
		_, repo := r.Owner()
		first := store(t, repo, twoCopies, pieceA, pieceA)
		if len(first) != 1 || first[0].Pieces != 1 || first[0].Perceived != 2 || !slices.Equal(r.Holders(first[0].ID), r.Members[1:]) {
			t.Fatalf("got %+v, want one piece in one chunk, on both other members", first)
		}
		if second := store(t, repo, twoCopies, pieceB, pieceA); len(second) != 2 || second[0].ID != first[0].ID || second[1].Pieces != 1 {
			t.Errorf("got %+v, want the first chunk, and a new one with one piece", second)
		}
		check(t, errors.Join(read(t, repo, pieceA), read(t, repo, pieceB)))
	})
}

func TestAChunkIsReusedOnlyAtAnAdequateDegree(t *testing.T) {
	partring.Run(t, 4, func(t *testing.T, r *partring.Ring) {
		_, repo := r.Owner()
		for i, c := range []struct {
			have, want protocol.Degree
			reused     bool
		}{
			{twoCopies, oneCopy, true},
			{twoPlusOne, twoCopies, true},
			{oneCopy, twoCopies, false},
			{twoCopies, twoPlusOne, false},
			{twoPlusOne, protocol.Degree{Data: 1, Parity: 2}, false},
		} {
			piece := rig.Random(uint64(i), 5000)
			if reused := same(store(t, repo, c.have, piece), store(t, repo, c.want, piece)); reused != c.reused {
				t.Errorf("a chunk of degree %s in a backup of degree %s: reused is %v", c.have, c.want, reused)
			}
		}
	})
}

func TestALostChunkIsNotReused(t *testing.T) {
	partring.Run(t, 2, func(t *testing.T, r *partring.Ring) {
		_, repo := r.Owner()
		lost := store(t, repo, oneCopy, pieceA)
		check(t, r.Members[1].DB.Chunks().Drop(lost[0].ID))
		check(t, repo.AskHolders(t.Context(), lost, nil))
		if !same(repo.Doubtful(), lost) {
			t.Error("the lost chunk is not doubtful")
		}
		again := store(t, repo, oneCopy, pieceA)
		if same(again, lost) {
			t.Fatal("the lost chunk was reused")
		}
		if at, err := repo.Locate(r.Members[0].Keys.Name(pieceA)); err != nil || len(at) != 2 || at[0].Chunk.ID != again[0].ID {
			t.Errorf("Locate gave %+v, %v; want the new chunk before the lost one", at, err)
		}
	})
}

func TestAChunkIsInTheIndexBeforeAHolderHasIt(t *testing.T) {
	var index atomic.Pointer[state.Index]
	var journalled atomic.Int64
	watch := func(m *partring.Member) {
		index.CompareAndSwap(nil, m.DB.Index()) // the owner comes first
		protocol.Store.Handle(m.Endpoint.Transport, func(ctx context.Context, r *protocol.Request, up protocol.Upload) (protocol.Uploaded, error) {
			if c, ok := index.Load().ByID(up.Descriptor.ID()); ok && c.Stage == state.Journalled && c.Pieces == 1 {
				journalled.Add(1)
			}
			return m.Holder.Server.Receive(ctx, r, up)
		})
	}
	partring.Run(t, 3, func(t *testing.T, r *partring.Ring) {
		_, repo := r.Owner()
		if store(t, repo, twoCopies, pieceA); journalled.Load() != 2 {
			t.Errorf("%d of 2 holders got the chunk after the index", journalled.Load())
		}
	}, watch)
}

func TestTooFewTargetsFailOnlyAnUnrestorableChunk(t *testing.T) {
	partring.Run(t, 3, func(t *testing.T, r *partring.Ring) {
		_, repo := r.Owner()
		r.Members[2].Holder.Reclaimer.SetCapacity(0)
		p := put(t, repo, twoPlusOne, pieceA)
		defer p.Close()
		_, err := p.Flush()
		if tooFew, ok := errors.AsType[*repository.TooFewError](err); !ok || tooFew.Willing != 1 || tooFew.Full != 1 || !p.Full.Load() {
			t.Errorf("got %v, want a TooFewError with one peer willing and one full", err)
		}
		if n := r.Members[1].DB.Chunks().Count(); n > 0 {
			t.Errorf("%d useless shards were sent", n)
		}
		if chunks := store(t, repo, twoCopies, pieceB); !repository.Restorable(chunks[0]) || repository.Whole(chunks[0]) {
			t.Errorf("got %+v, want a chunk with one of its two copies", chunks)
		}
	})
}

func TestAChunkThatABackupUsesIsNotDoomed(t *testing.T) {
	partring.Run(t, 2, func(t *testing.T, r *partring.Ring) {
		_, repo := r.Owner()
		reused, unused := store(t, repo, oneCopy, pieceA), store(t, repo, oneCopy, pieceB)
		running := put(t, repo, oneCopy, pieceA, rig.Random(3, 5000))
		pinned, err := running.Flush()
		check(t, err)
		done := repo.BeginPrune()
		running.Close()
		if got := repo.Doom(slices.Concat(pinned, unused)); len(pinned) != 2 || !same(got, unused) {
			t.Errorf("doomed %+v, want only the chunk that no backup used when the prune began", got)
		}
		done()

		// The marking cannot have seen the snapshot of a backup that began and ended during the prune.
		done = repo.BeginPrune()
		store(t, repo, oneCopy, pieceA)
		if len(repo.Doom(reused)) > 0 {
			t.Error("a chunk that was reused during the prune was doomed")
		}
		done()

		defer repo.BeginPrune()()
		if !same(repo.Doom(reused), reused) {
			t.Error("a pin has outlasted its backup")
		}
		if same(store(t, repo, oneCopy, pieceA), reused) {
			t.Error("a doomed chunk was reused")
		}
	})
}

func TestLoadReadsTablesBack(t *testing.T) {
	partring.Run(t, 4, func(t *testing.T, r *partring.Ring) {
		_, repo := r.Owner()
		index := r.Members[0].DB.Index()
		chunks := slices.Concat(store(t, repo, twoPlusOne, pieceA), store(t, repo, oneCopy, pieceB))
		// A recovered peer knows the chunks from the catalogue, but not their pieces.
		check(t, index.Remove(repository.Serials(chunks)...))
		check(t, index.AddAll(chunks))
		if read(t, repo, pieceA) == nil {
			t.Fatal("the index still has the piece")
		}
		holder := r.Holders(chunks[1].ID)[0].DB.Chunks()
		desc, shard, body, err := holder.Read(chunks[1].ID, nil)
		check(t, errors.Join(err, holder.Drop(desc.ID())))

		check(t, repo.Load(t.Context()))
		check(t, read(t, repo, pieceA))
		if unread := repo.Select(func(c state.OwnChunk) bool { return c.Pieces == 0 }); !same(unread, chunks[1:]) {
			t.Errorf("the chunks without pieces are %+v, want the one that is out of reach", unread)
		}

		_, err = holder.Put(desc, shard, body, protocol.Standing{})
		check(t, errors.Join(err, repo.Load(t.Context())))
		check(t, read(t, repo, pieceB))
	})
}
