package repository

import (
	"context"
	"fmt"
	"maps"
	"math/big"
	"slices"
	"sync"

	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/internal/snapshot"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue"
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
	// twins are the chunks that have some of the same pieces, and were passed over for this one.
	twins map[state.Serial]bool
}

// Survey finds the pieces that snapshots need, by walking their trees. It is not safe for concurrent use.
type Survey struct {
	s      *Stock
	source *Source
	used   map[state.Serial]*usage
	places []state.Place
	weak   map[protocol.FileID]bool
	// unread has the chunks whose tables the index lacked at the start, and which the survey may overlook.
	unread map[state.Serial]bool
	// trust is read when the first piece with two chunks is met.
	trust func() (catalogue.Trust, error)
}

// NewSurvey returns a survey of nothing.
func (s *Stock) NewSurvey() *Survey {
	v := &Survey{s: s, source: s.NewSource(), used: map[state.Serial]*usage{}, weak: map[protocol.FileID]bool{}, unread: map[state.Serial]bool{}}
	v.trust = sync.OnceValues(s.Catalogue.Trust)
	for _, c := range s.Live(func(c state.OwnChunk) bool { return c.Pieces == 0 }) {
		v.unread[c.Serial] = true
	}
	return v
}

// Weak reports whether the path has a piece whose best chunk is of a lower degree than its snapshot.
func (v *Survey) Weak(file protocol.FileID) bool { return v.weak[file] }

// Add takes in the snapshots of one path, oldest first, and gives the chunks
// that they need. With an error come the chunks that could be named.
func (v *Survey) Add(ctx context.Context, file protocol.FileID, snapshots []catalogue.Snapshot) (needs []state.Serial, err error) {
	type visit struct {
		degree protocol.Degree
		piece  chunker.PieceID
	}
	needed, visited := map[state.Serial]bool{}, map[visit]bool{}
	wish := snapshots[len(snapshots)-1].Degree
	for _, snap := range snapshots {
		mark := func(id chunker.PieceID) error {
			serial, known, unreadable := v.mark(id, file, snap.Degree, wish)
			if known {
				needed[serial] = true
			} else if err == nil {
				err = fmt.Errorf("cannot read snapshot %s: %w", snap.ID, ErrUnknownPiece)
			}
			return unreadable
		}
		enter := func(id chunker.PieceID) (bool, error) {
			if visited[visit{snap.Degree, id}] {
				return false, nil
			}
			visited[visit{snap.Degree, id}] = true
			return true, mark(id)
		}
		if failed := (snapshot.Tree{Source: v.source, Root: snap.Root}).Pieces(ctx, enter, mark); failed != nil && err == nil {
			err = fmt.Errorf("cannot read snapshot %s: %w", snap.ID, failed)
		}
	}
	return slices.Sorted(maps.Keys(needed)), err
}

func (v *Survey) mark(id chunker.PieceID, file protocol.FileID, must, wish protocol.Degree) (serial state.Serial, known bool, err error) {
	if v.places, err = v.s.Index.Places(id, v.places); err != nil {
		return 0, false, err
	}
	// A chunk that the catalogue does not list is lost with this machine, so it stands in for none that it does.
	ranked := slices.DeleteFunc(v.s.rank(v.places, must, wish), func(c candidate) bool { return c.Stage != state.Catalogued })
	if len(ranked) == 0 {
		return 0, false, nil
	}
	var trust catalogue.Trust
	if len(ranked) > 1 {
		if trust, err = v.trust(); err != nil {
			return 0, false, err
		}
	}
	best := ranked[0]
	for _, twin := range ranked[1:] {
		if trust.Safer(twin.ID, best.ID) && adequate(twin.Degree, must) && Restorable(twin.OwnChunk) {
			best = twin
		}
	}
	weak := !adequate(best.Degree, must)
	if weak {
		v.weak[file] = true
	}
	u := v.use(best, file)
	for _, twin := range ranked {
		switch {
		case twin.Serial == best.Serial:
		case adequate(twin.Degree, must) && (weak || !trust.Reusable(best.ID)):
			v.use(twin, file) // it may come back into reach, or outlast a hidden deletion of the best
		case u.twins == nil:
			u.twins = map[state.Serial]bool{twin.Serial: true}
		default:
			u.twins[twin.Serial] = true
		}
	}
	return best.Serial, true, nil
}

func (v *Survey) use(c candidate, file protocol.FileID) *usage {
	u := v.used[c.Serial]
	if u == nil {
		u = &usage{file: file}
		v.used[c.Serial] = u
	}
	if ordinal := int(c.place.Ordinal); u.live.Bit(ordinal) == 0 {
		u.live.SetBit(&u.live, ordinal, 1)
		u.pieces, u.bytes = u.pieces+1, u.bytes+int64(c.place.Length)
	}
	return u
}

// standbys gives the chunks that must stay as they are, because they have
// pieces whose chosen chunk is not confirmed at its degree.
func (v *Survey) standbys(ctx context.Context) (map[state.Serial]bool, error) {
	var chosen []state.Serial
	for serial, u := range v.used {
		if len(u.twins) > 0 {
			chosen = append(chosen, serial)
		}
	}
	chunks := v.s.Chunks(chosen)
	if err := v.s.Census(ctx, chunks, nil); err != nil {
		return nil, err
	}
	standbys := map[state.Serial]bool{}
	for _, c := range chunks {
		if !Whole(c) {
			maps.Copy(standbys, v.used[c.Serial].twins)
		}
	}
	return standbys, nil
}
