package holder

import (
	"context"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

// Body is a held copy or shard, with the member whose backup it is part of.
type Body struct {
	state.Copy
	// Owner is zero if the body's descriptor cannot be read.
	Owner protocol.MemberID
}

// withOwners looks up the owners of copies. A file ID is a hash under its owner's key, so one descriptor is read for
// each. An owner that lies can take another's file ID, so no body may be given up on the strength of the result.
func (s *Store) withOwners(copies []state.Copy) ([]Body, error) {
	bodies, owners := make([]Body, len(copies)), map[protocol.FileID]protocol.MemberID{}
	for i, c := range copies {
		owner, known := owners[c.File]
		if !known || c.File == (protocol.FileID{}) {
			found, err := s.chunks.Descriptors([]chord.ID{c.ID})
			if err != nil {
				return nil, err
			}
			for _, desc := range found {
				owner, owners[c.File] = desc.Owner, desc.Owner
			}
		}
		bodies[i] = Body{c, owner}
	}
	return bodies, nil
}

// List gives up to limit of the held bodies that are wanted.
func (s *Store) List(limit int, wanted func(state.Copy) bool) ([]Body, error) {
	var copies []state.Copy
	err := s.chunks.Scan(chord.ID{}, chord.ID{}, func(c state.Copy) bool {
		if wanted(c) {
			copies = append(copies, c)
		}
		return len(copies) < limit
	})
	if err != nil {
		return nil, err
	}
	return s.withOwners(copies)
}

// Surplus answers SURPLUS.
func (r *Reclaimer) Surplus(context.Context, protocol.Identity, protocol.None) (bytes int64, err error) {
	err = r.chunks.Scan(chord.ID{}, chord.ID{}, func(c state.Copy) bool {
		if c.Standing.Surplus {
			bytes += int64(c.Size)
		}
		return true
	})
	if capacity := r.capacity.Load(); capacity >= 0 {
		bytes = min(bytes, max(capacity-r.chunks.Used()+bytes, 0))
	}
	return bytes, err
}

// Bodies lists all held bodies in the order in which Reclaim gives them up.
func (r *Reclaimer) Bodies() ([]Body, error) {
	copies, err := r.expendable()
	if err != nil {
		return nil, err
	}
	return r.store.withOwners(copies)
}
