package prune

import (
	"context"
	"fmt"
	"maps"
	"math/big"
	"slices"

	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/internal/reader"
	"github.com/ringvault/ringvault/internal/snapshot"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"
	"github.com/ringvault/ringvault/peer/internal/owner/repository"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

// usage is what snapshots need of one chunk.
type usage struct {
	// live has a bit for each needed piece, by its ordinal.
	live   big.Int
	pieces uint32
	bytes  int64
	// file is the first path that was found to need the chunk.
	file protocol.FileID
	// duplicates are the chunks that have some of the same pieces, and were passed over for this one.
	duplicates map[state.Serial]bool
}

// Marker finds the pieces that snapshots need, by walking their trees. It is not safe for concurrent use.
type Marker struct {
	repo   *repository.Repository
	source *reader.Source
	used   map[state.Serial]*usage
	weak   map[protocol.FileID]bool
	// unread has the chunks whose tables the index lacked at the start, and which the marker may overlook.
	unread map[state.Serial]bool
	// accepted reports whether a snapshot may need pieces that no chunk has. damaged lists those that do.
	accepted func(graph.SnapshotID) bool
	damaged  []graph.Snapshot
}

// NewMarker returns a marker that has marked nothing.
func (p Pruner) NewMarker() *Marker {
	m := &Marker{repo: p.Repository, source: p.Repository.Pieces().NewSource(), used: map[state.Serial]*usage{}, weak: map[protocol.FileID]bool{}, unread: map[state.Serial]bool{}}
	m.accepted = func(graph.SnapshotID) bool { return false }
	for _, c := range p.Repository.Select(func(c state.OwnChunk) bool { return c.Pieces == 0 }) {
		m.unread[c.Serial] = true
	}
	return m
}

// GiveUpLost stops counting those chunks as unread that too few holders have. A prune then frees them, so it needs
// the user's consent, and every holder up.
func (m *Marker) GiveUpLost(ctx context.Context) error {
	chunks := m.repo.Chunks(slices.Collect(maps.Keys(m.unread)))
	if err := m.repo.AskHolders(ctx, chunks, nil); err != nil {
		return err
	}
	for _, c := range chunks {
		if !repository.Restorable(c) {
			delete(m.unread, c.Serial)
		}
	}
	return nil
}

// Accept has the marker pass over the pieces that no chunk has, in the snapshots for which accepted is true. It does so
// only if every chunk's table was read, since such a piece could otherwise lead to more that must stay.
func (m *Marker) Accept(accepted func(graph.SnapshotID) bool) {
	if len(m.unread) == 0 {
		m.accepted = accepted
	}
}

// Damaged lists the snapshots in which the marker has passed over a piece.
func (m *Marker) Damaged() []graph.Snapshot { return m.damaged }

// Weak reports whether the path has a piece whose best chunk is of a lower degree than its snapshot.
func (m *Marker) Weak(file protocol.FileID) bool { return m.weak[file] }

// Add marks the snapshots of one path, given oldest first, and gives the chunks that they need. With an error, it gives
// those that it found.
func (m *Marker) Add(ctx context.Context, file protocol.FileID, snapshots []graph.Snapshot) (serials []state.Serial, err error) {
	type visit struct {
		degree protocol.Degree
		piece  chunker.PieceID
	}
	needed, visited := map[state.Serial]bool{}, map[visit]bool{}
	wish := snapshots[len(snapshots)-1].Degree
	for _, snap := range snapshots {
		incomplete := false
		mark := func(id chunker.PieceID) (bool, error) {
			serial, known, unreadable := m.mark(id, file, snap.Degree, wish)
			if incomplete = incomplete || !known; known {
				needed[serial] = true
			}
			return known, unreadable
		}
		enter := func(id chunker.PieceID) (bool, error) {
			if visited[visit{snap.Degree, id}] {
				return false, nil
			}
			visited[visit{snap.Degree, id}] = true
			return mark(id)
		}
		failed := snapshot.Tree{Source: m.source, Root: snap.Root}.Pieces(ctx, enter, func(id chunker.PieceID) error {
			_, err := mark(id)
			return err
		})
		switch {
		case failed != nil || !incomplete:
		case m.accepted(snap.ID):
			// The next snapshot may have the same damage, beneath pieces that were visited.
			m.damaged, visited = append(m.damaged, snap), map[visit]bool{}
		default:
			failed = reader.ErrUnknownPiece
		}
		if failed != nil && err == nil {
			err = fmt.Errorf("cannot read snapshot %s: %w", snap.ID, failed)
		}
	}
	return slices.Sorted(maps.Keys(needed)), err
}

// mark picks the chunk that is to keep a piece, and notes the piece as needed there.
func (m *Marker) mark(id chunker.PieceID, file protocol.FileID, must, wish protocol.Degree) (serial state.Serial, known bool, err error) {
	ranked, err := m.repo.Rank(id, must, wish)
	if err != nil {
		return 0, false, err
	}
	// Only this machine knows of a chunk that the catalogue does not list, so such a chunk cannot replace one that it does.
	ranked = slices.DeleteFunc(ranked, func(c repository.Candidate) bool { return c.Stage != state.Catalogued })
	if len(ranked) == 0 {
		return 0, false, nil
	}
	keepers := graph.Keepers(ranked, func(c repository.Candidate) bool { return m.repo.Usable(c.OwnChunk) })
	best := keepers[0]
	weak := !repository.Adequate(best.Degree, must)
	if weak {
		m.weak[file] = true
	}
	u := m.use(best, file)
	for _, duplicate := range ranked {
		switch {
		case duplicate.Serial == best.Serial:
		case slices.Contains(keepers, duplicate), weak && repository.Adequate(duplicate.Degree, must):
			m.use(duplicate, file) // it may outlast best, or become reachable again
		case u.duplicates == nil:
			u.duplicates = map[state.Serial]bool{duplicate.Serial: true}
		default:
			u.duplicates[duplicate.Serial] = true
		}
	}
	return best.Serial, true, nil
}

func (m *Marker) use(c repository.Candidate, file protocol.FileID) *usage {
	u := m.used[c.Serial]
	if u == nil {
		u = &usage{file: file}
		m.used[c.Serial] = u
	}
	if ordinal := int(c.Place.Ordinal); u.live.Bit(ordinal) == 0 {
		u.live.SetBit(&u.live, ordinal, 1)
		u.pieces, u.bytes = u.pieces+1, u.bytes+int64(c.Place.Length)
	}
	return u
}

// fallbacks gives the duplicates that must be kept whole, because the chunk chosen in their place is below its degree.
func (m *Marker) fallbacks(ctx context.Context) (map[state.Serial]bool, error) {
	var chosen []state.Serial
	for serial, u := range m.used {
		if len(u.duplicates) > 0 {
			chosen = append(chosen, serial)
		}
	}
	chunks := m.repo.Chunks(chosen)
	if err := m.repo.AskHolders(ctx, chunks, nil); err != nil {
		return nil, err
	}
	fallbacks := map[state.Serial]bool{}
	for _, c := range chunks {
		if !repository.Whole(c) {
			maps.Copy(fallbacks, m.used[c.Serial].duplicates)
		}
	}
	return fallbacks, nil
}

// needsUnread reports whether a snapshot may need a chunk whose table could not be read. None does if every piece was
// found in a chunk that is usable, adequate and restorable.
func (m *Marker) needsUnread(ctx context.Context) (bool, error) {
	if len(m.unread) == 0 {
		return false, nil
	}
	chunks := m.repo.Chunks(slices.Collect(maps.Keys(m.used)))
	err := m.repo.AskHolders(ctx, chunks, nil)
	return len(m.weak) > 0 || slices.ContainsFunc(chunks, func(c state.OwnChunk) bool { return !m.repo.Usable(c) || !repository.Restorable(c) }), err
}
