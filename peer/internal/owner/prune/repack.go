package prune

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/internal/snapshot"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue"
	"github.com/ringvault/ringvault/peer/internal/owner/repository"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

const (
	// Repacking goes on until the waste is at most 1/tolerance of the bytes that are needed.
	tolerance = 10
	// chunksPerRepack bounds the room on the ring that repacking takes before it gives any back.
	chunksPerRepack = 64
)

// planRepack picks the chunks that are mostly waste, and further ones while the total waste is too high. The chunks of
// one batch have the same path, degree and kind, so their pieces can share new chunks.
func planRepack(chunks []state.OwnChunk, used map[state.Serial]*usage, live int64) (batches [][]state.OwnChunk) {
	waste := func(c state.OwnChunk) int64 { return int64(c.Length) - used[c.Serial].bytes }
	slices.SortFunc(chunks, func(a, b state.OwnChunk) int {
		return cmp.Or(cmp.Compare(waste(b)*int64(a.Length), waste(a)*int64(b.Length)), cmp.Compare(a.Serial, b.Serial))
	})
	var total int64
	for _, c := range chunks {
		total += waste(c)
	}
	type group struct {
		file   protocol.FileID
		degree protocol.Degree
		tree   bool
	}
	byGroup := map[group][]state.OwnChunk{}
	for _, c := range chunks {
		if 2*waste(c) < int64(c.Length) && total*tolerance <= live {
			break
		}
		// Repacking a chunk whose pieces are all needed would save only its table and padding, unless it is small.
		if used[c.Serial].pieces < c.Pieces || c.Length < chunker.MinPiece {
			k := group{used[c.Serial].file, c.Degree, c.Tree}
			byGroup[k], total = append(byGroup[k], c), total-waste(c)
		}
	}
	for _, members := range byGroup {
		if len(members) > 1 || used[members[0].Serial].pieces < members[0].Pieces {
			slices.SortFunc(members, func(a, b state.OwnChunk) int { return cmp.Compare(a.Serial, b.Serial) })
			batches = slices.AppendSeq(batches, slices.Chunk(members, chunksPerRepack))
		}
	}
	return batches
}

// repack writes the needed pieces of some chunks anew. The old ones go only when the new are at their degree and in the
// catalogue.
func (r *Run) repack(ctx context.Context, m *Marker, old []state.OwnChunk, moved map[state.Serial][]state.Serial) error {
	var ids []chunker.PieceID
	seen := map[chunker.PieceID]bool{} // duplicates that are both kept have the same pieces
	for _, own := range old {
		pieces, err := r.p.Index.Pieces(own.Serial)
		if err != nil {
			return err
		}
		found := uint32(0)
		for ordinal, p := range pieces {
			if m.used[own.Serial].live.Bit(ordinal) == 0 {
				continue
			}
			if found++; !seen[p.ID] {
				ids, seen[p.ID] = append(ids, p.ID), true
			}
		}
		if found != m.used[own.Serial].pieces {
			return errors.New("the index contradicts itself")
		}
	}
	kind := snapshot.Data
	if old[0].Tree {
		kind = snapshot.Meta
	}
	packer := r.p.Repository.NewPacker(ctx, m.used[old[0].Serial].file, old[0].Degree)
	defer packer.Close()
	err := m.source.Fetch(ctx, ids, func(i int, data []byte, lost error) error {
		if lost != nil {
			return lost
		}
		return packer.Add(kind, ids[i], data)
	})
	if err != nil {
		return err
	}
	written, err := packer.Flush()
	if err != nil {
		return err
	}
	if slices.ContainsFunc(written, func(own state.OwnChunk) bool { return !repository.Whole(own) }) {
		return errors.New("too few peers are up and have room for the new chunks")
	}
	receipt, err := r.p.Catalogue.Commit(ctx, catalogue.Commit{Degree: old[0].Degree, Needed: written})
	if err != nil {
		return err
	}
	if receipt.Replicas <= int(old[0].Degree.Parity) {
		return errors.New("too few peers have stored the catalogue's list of the new chunks")
	}
	r.Freed -= packer.Sealed.Load()
	for _, own := range old {
		moved[own.Serial] = repository.Serials(written)
	}
	return r.delete(ctx, old)
}
