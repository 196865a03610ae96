package repository

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/internal/snapshot"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

const (
	// Repacking goes on until the waste is under one part in this many of what is needed.
	tolerance = 10
	// chunksPerRepack bounds the room on the ring that repacking takes before it gives any back.
	chunksPerRepack = 64
)

// planRepack picks the chunks that are mostly waste, and further ones while
// there is too much of it. Chunks in one batch can share a new one.
func planRepack(chunks []state.OwnChunk, used map[state.Serial]*usage, live int64) (batches [][]state.OwnChunk) {
	waste := func(c state.OwnChunk) int64 { return int64(c.Length) - used[c.Serial].bytes }
	slices.SortFunc(chunks, func(a, b state.OwnChunk) int {
		return cmp.Or(cmp.Compare(waste(b)*int64(a.Length), waste(a)*int64(b.Length)), cmp.Compare(a.Serial, b.Serial))
	})
	var total int64
	for _, c := range chunks {
		total += waste(c)
	}
	type kin struct {
		file   protocol.FileID
		degree protocol.Degree
		tree   bool
	}
	groups := map[kin][]state.OwnChunk{}
	for _, c := range chunks {
		if 2*waste(c) < int64(c.Length) && total*tolerance <= live {
			break
		}
		// A full chunk with no dead piece has only its table and padding to lose.
		if used[c.Serial].pieces < c.Pieces || c.Length < chunker.MinPiece {
			k := kin{used[c.Serial].file, c.Degree, c.Tree}
			groups[k], total = append(groups[k], c), total-waste(c)
		}
	}
	for _, group := range groups {
		if len(group) > 1 || used[group[0].Serial].pieces < group[0].Pieces {
			slices.SortFunc(group, func(a, b state.OwnChunk) int { return cmp.Compare(a.Serial, b.Serial) })
			batches = slices.AppendSeq(batches, slices.Chunk(group, chunksPerRepack))
		}
	}
	return batches
}

// repack writes the needed pieces of some chunks anew. The old ones go only
// when the new are at their degree and in the catalogue.
func (c *Collection) repack(ctx context.Context, v *Survey, old []state.OwnChunk, moved map[state.Serial][]state.Serial) error {
	var ids []chunker.PieceID
	seen := map[chunker.PieceID]bool{} // twins that are both kept have the same pieces
	for _, own := range old {
		pieces, err := c.s.Index.Pieces(own.Serial)
		if err != nil {
			return err
		}
		found := uint32(0)
		for ordinal, p := range pieces {
			if v.used[own.Serial].live.Bit(ordinal) == 0 {
				continue
			}
			if found++; !seen[p.ID] {
				ids, seen[p.ID] = append(ids, p.ID), true
			}
		}
		if found != v.used[own.Serial].pieces {
			return errors.New("the index contradicts itself")
		}
	}
	kind := snapshot.Data
	if old[0].Tree {
		kind = snapshot.Meta
	}
	packer, err := c.s.NewPacker(ctx, v.used[old[0].Serial].file, old[0].Degree)
	if err != nil {
		return err
	}
	defer packer.Close()
	err = v.source.Fetch(ctx, ids, func(i int, data []byte, lost error) error {
		if lost != nil {
			return lost
		}
		return packer.pack(kind, ids[i], data)
	})
	if err != nil {
		return err
	}
	written, err := packer.Flush()
	if err != nil {
		return err
	}
	if slices.ContainsFunc(written, func(own state.OwnChunk) bool { return !Whole(own) }) {
		return errors.New("too few peers are up and have room for the new chunks")
	}
	keepers, err := c.s.Catalogue.Commit(ctx, old[0].Degree, written, nil)
	if err != nil {
		return err
	}
	if keepers <= int(old[0].Degree.Parity) {
		return errors.New("too few peers have stored the catalogue's list of the new chunks")
	}
	c.Freed -= packer.Sealed.Load()
	for _, own := range old {
		moved[own.Serial] = Serials(written)
	}
	return c.bury(ctx, old)
}
