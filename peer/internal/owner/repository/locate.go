package repository

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/internal/reader"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

// Pieces gives a reader of the owner's pieces.
func (r *Repository) Pieces() reader.Pieces {
	return reader.Pieces{Keys: r.cfg.Keys, Index: r, Chunks: r.cfg.Transfer, Buffers: r.fetching}
}

// Locate implements reader.Index.
func (r *Repository) Locate(id chunker.PieceID) (locations []reader.Location, err error) {
	ranked, err := r.Rank(id, protocol.Degree{}, protocol.Degree{})
	for _, c := range ranked {
		locations = append(locations, reader.Location{Chunk: reference(c.OwnChunk), Offset: c.Place.Offset, Length: c.Place.Length})
	}
	return locations, err
}

// Rank gives the chunks that have a piece, best first, for a snapshot that needs the degree must and prefers wish.
func (r *Repository) Rank(id chunker.PieceID, must, wish protocol.Degree) ([]Candidate, error) {
	var buf [4]state.Place
	places, err := r.cfg.Index.Places(id, buf[:0])
	return r.rank(places, must, wish), err
}

// Candidate is a chunk that has a piece, with the piece's place in it.
type Candidate struct {
	state.OwnChunk
	Place state.Place
}

// rank prefers, in this order, chunks that are usable, restorable, adequate for must, catalogued, adequate
// for wish, and whole. Ties go to the one that can lose more holders, then the one with less overhead, then the newer.
func (r *Repository) rank(places []state.Place, must, wish protocol.Degree) []Candidate {
	ranked := make([]Candidate, 0, len(places))
	for _, place := range places {
		if c, ok := r.cfg.Index.Chunk(place.Chunk); ok {
			ranked = append(ranked, Candidate{c, place})
		}
	}
	if len(ranked) < 2 {
		return ranked
	}
	score := func(c Candidate) (m int) {
		for _, good := range []bool{r.Usable(c.OwnChunk), Restorable(c.OwnChunk), Adequate(c.Degree, must), c.Stage == state.Catalogued, Adequate(c.Degree, wish), Whole(c.OwnChunk)} {
			if m *= 2; good {
				m++
			}
		}
		return m
	}
	spare := func(c Candidate) int { return min(int(c.Perceived)-int(c.Degree.Data), int(must.Parity)) }
	slices.SortFunc(ranked, func(a, b Candidate) int {
		return cmp.Or(score(b)-score(a), spare(b)-spare(a), a.Degree.Total()*int(b.Degree.Data)-b.Degree.Total()*int(a.Degree.Data), cmp.Compare(b.Serial, a.Serial))
	})
	return ranked
}

// Load reads the tables of chunks that the index knows only from the catalogue. A chunk that cannot be read keeps no
// pieces, and is tried again at the next call.
func (r *Repository) Load(ctx context.Context) error {
	if err := r.indexing.Acquire(ctx, 1); err != nil {
		return err
	}
	defer r.indexing.Release(1)
	for page := range slices.Chunk(r.Select(func(c state.OwnChunk) bool { return c.Pieces == 0 }), protocol.GetChunk.Batch) {
		handles, err := r.cfg.Transfer.Find(ctx, references(page))
		if err != nil {
			return fmt.Errorf("cannot read the index back from the ring: %w", err)
		}
		var all errgroup.Group
		all.SetLimit(parallelTables)
		for i, c := range page {
			if !handles[i].Found() && !r.Usable(c) {
				continue // it has most likely had its tombstone, and is not worth a second search
			}
			all.Go(func() error {
				pieces, err := r.Pieces().Table(ctx, reference(c), handles[i], c.TableLength)
				if err != nil {
					r.cfg.Log.Debug("cannot read a chunk's table", "chunk", c.ID.Short(), "cause", err)
					return context.Cause(ctx)
				}
				// Adding the pieces brings back a chunk that was freed meanwhile.
				serial, err := r.cfg.Index.Add(c, indexed(pieces))
				if err == nil && r.cfg.Catalogue.Freed(c.ID) {
					err = r.cfg.Index.Remove(serial)
				}
				return err
			})
		}
		if err := all.Wait(); err != nil {
			return err
		}
	}
	return nil
}

func indexed(pieces []chunker.Piece) []state.Piece {
	rows := make([]state.Piece, len(pieces))
	for i, p := range pieces {
		rows[i] = state.Piece{ID: p.ID, Offset: p.Offset, Length: p.Length}
	}
	return rows
}
