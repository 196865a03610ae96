package prune

import (
	"cmp"
	"context"
	"errors"
	"maps"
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

// repack replaces the chunks of the first batches, about chunksPerRepack of them, and gives the batches that are left.
// The old chunks go only when the new ones are at their degree and in the catalogue.
func (r *Run) repack(ctx context.Context, m *Marker, batches [][]state.OwnChunk, moved map[state.Serial][]state.Serial) (left [][]state.OwnChunk, err error) {
	var old []state.OwnChunk
	var commit catalogue.Commit
	var failed error
	replacements := map[state.Serial][]state.Serial{}
	for ; len(batches) > 0 && len(old)+len(batches[0]) <= chunksPerRepack; batches = batches[1:] {
		var written []state.OwnChunk
		if written, failed = r.rewrite(ctx, m, batches[0]); failed != nil {
			break // the batches before it are still worth their entry
		}
		old, commit.Needed = append(old, batches[0]...), append(commit.Needed, written...)
		commit.Parity = max(commit.Parity, batches[0][0].Degree.Parity)
		for _, own := range batches[0] {
			replacements[own.Serial] = repository.Serials(written)
		}
	}
	if len(old) == 0 {
		return nil, failed
	}
	receipt, err := r.p.Catalogue.Commit(ctx, commit)
	if err != nil {
		return nil, err
	}
	if receipt.Replicas <= int(commit.Parity) {
		return nil, errors.New("too few peers have stored the catalogue's list of the new chunks")
	}
	for _, own := range commit.Needed {
		r.Freed -= int64(own.Length)
	}
	maps.Copy(moved, replacements)
	return batches, errors.Join(r.delete(ctx, old), failed)
}

// rewrite stores the needed pieces of one batch in new chunks, and fails unless those are at their degree.
func (r *Run) rewrite(ctx context.Context, m *Marker, old []state.OwnChunk) ([]state.OwnChunk, error) {
	var ids []chunker.PieceID
	seen := map[chunker.PieceID]bool{} // duplicates that are both kept have the same pieces
	for _, own := range old {
		pieces, err := r.p.Index.Pieces(own.Serial)
		if err != nil {
			return nil, err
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
			return nil, errors.New("the index contradicts itself")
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
		return nil, err
	}
	written, err := packer.Flush()
	if err == nil && slices.ContainsFunc(written, func(own state.OwnChunk) bool { return !repository.Whole(own) }) {
		err = errors.New("too few peers are up and have room for the new chunks")
	}
	return written, err
}
