// Package prune frees the chunks that no snapshot needs. A Marker walks the snapshots to find what is needed, and a Run
// repacks the chunks that are mostly waste and writes tombstones for the rest. Holders drop a body when its tombstone
// reaches them.
package prune

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"slices"

	"github.com/ringvault/ringvault/peer/internal/owner/catalogue"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"
	"github.com/ringvault/ringvault/peer/internal/owner/repository"
	"github.com/ringvault/ringvault/peer/internal/ring/records"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

// tombstonesAtOnce bounds the tombstones in memory.
const tombstonesAtOnce = 8192

// Pruner makes Markers and Runs. It has no state of its own.
type Pruner struct {
	Repository *repository.Repository
	Index      *state.Index
	Catalogue  *catalogue.Catalogue
	Records    *records.Client
	// Key signs the tombstones.
	Key ed25519.PrivateKey
}

// ErrRival ends a prune whose marking may be out of date. A new one can succeed.
var ErrRival = errors.New("another machine with this member's keys is deleting chunks too")

// Run is one prune. It writes a chunk's tombstone only after the drop has met every backup that may use the chunk, and
// spares what those need. There must be one at a time, and it is not safe for concurrent use.
type Run struct {
	// Deleted counts the chunks that got a tombstone, and Freed their bytes less those written by repacking.
	Deleted int
	Freed   int64
	// Spared says that a backup which ran meanwhile kept some chunks from going.
	Spared bool
	// Unread counts the chunks that stay because what they hold is unknown.
	Unread int

	p Pruner
	// before has the chunks that existed at the start. The run deletes no later one.
	before []state.OwnChunk
	basis  graph.Mark
	done   func()
}

// Begin starts a prune, which the caller must close. PrepareDrop must have succeeded, and the snapshots to keep must be
// listed after this call.
func (p Pruner) Begin() (*Run, error) {
	done := p.Repository.BeginPrune()
	basis, err := p.Catalogue.Basis()
	if err != nil {
		done()
		return nil, err
	}
	return &Run{p: p, done: done, basis: basis, before: p.Index.All()}, nil
}

// Close ends the prune.
func (r *Run) Close() { r.done() }

// Abandoned deletes the chunks that no entry lists, except those whose serial is keep or higher and that a backup can
// still resume with.
func (r *Run) Abandoned(ctx context.Context, keep state.Serial) error {
	chunks := slices.DeleteFunc(slices.Clone(r.before), func(own state.OwnChunk) bool {
		return own.Stage == state.Catalogued || own.Serial >= keep && r.p.Catalogue.Usable(own.ID)
	})
	// Another writer may have dropped the chunks of a backup of its own, and stopped before their tombstones.
	for _, id := range r.p.Catalogue.Dropped() {
		if _, indexed := r.p.Index.ByID(id); !indexed {
			chunks = append(chunks, state.OwnChunk{ID: id})
		}
	}
	return r.delete(ctx, chunks)
}

// Unused deletes the chunks that the marked snapshots do not need, and repacks those of which they need little. The
// marker must have marked every snapshot without an error. moved maps each repacked chunk to the new ones.
func (r *Run) Unused(ctx context.Context, m *Marker) (moved map[state.Serial][]state.Serial, err error) {
	fallbacks, err := m.fallbacks(ctx)
	if err != nil {
		return nil, err
	}
	needsUnread, err := m.needsUnread(ctx)
	if err != nil {
		return nil, err
	}
	var unused, partlyUsed []state.OwnChunk
	var live int64
	for _, own := range r.p.Repository.Chunks(repository.Serials(r.before)) {
		switch u := m.used[own.Serial]; {
		case own.Stage != state.Catalogued, fallbacks[own.Serial]:
		case u == nil && m.unread[own.Serial] && needsUnread:
			r.Unread++ // its table could not be read, so it may have anything
		case u == nil:
			unused = append(unused, own)
		default:
			if live += u.bytes; repository.Whole(own) {
				partlyUsed = append(partlyUsed, own)
			}
		}
	}
	// Unused chunks are deleted first, to make room for the repacking.
	if err := r.delete(ctx, unused); err != nil {
		return nil, err
	}
	moved = map[state.Serial][]state.Serial{}
	for batches := planRepack(partlyUsed, m.used, live); len(batches) > 0; {
		if batches, err = r.repack(ctx, m, batches, moved); err != nil {
			return moved, fmt.Errorf("cannot repack chunks that are partly in use: %w", err)
		}
	}
	return moved, nil
}

// delete frees chunks that no snapshot up to the basis needs, but for those that a later one does.
func (r *Run) delete(ctx context.Context, chunks []state.OwnChunk) error {
	wanted, before := len(chunks), r.Deleted
	chunks = r.p.Repository.Doom(chunks)
	// What is known to be needed is not even dropped, so that backups can go on using it.
	chunks, err := r.spare(ctx, chunks, r.p.Catalogue.Review(r.basis, nil))
	if err != nil {
		return err
	}
	if len(chunks) > 0 {
		review, err := r.p.Catalogue.Drop(ctx, r.basis, repository.IDs(chunks))
		if err == nil {
			chunks, err = r.spare(ctx, chunks, review)
		}
		if err != nil {
			return err
		}
	}
	for page := range slices.Chunk(chunks, tombstonesAtOnce) {
		if err := r.p.writeTombstones(ctx, page); err != nil {
			return err
		}
		for _, own := range page {
			r.Deleted, r.Freed = r.Deleted+1, r.Freed+int64(own.Length)
		}
	}
	r.Spared = r.Spared || r.Deleted-before < wanted
	return nil
}

// spare gives those of the doomed chunks that the review's snapshots do not need.
func (r *Run) spare(ctx context.Context, doomed []state.OwnChunk, review graph.Review) ([]state.OwnChunk, error) {
	switch {
	case len(doomed) == 0:
		return nil, nil
	case review.Rival:
		return nil, ErrRival
	case len(review.Snapshots) == 0:
		return doomed, nil
	}
	if err := r.p.Repository.Load(ctx); err != nil {
		return nil, err
	}
	m := r.p.NewMarker()
	if _, err := m.Add(ctx, protocol.FileID{}, review.Snapshots); err != nil {
		return nil, err
	}
	fallbacks, err := m.fallbacks(ctx)
	if err != nil {
		return nil, err
	}
	needsUnread, err := m.needsUnread(ctx)
	return slices.DeleteFunc(doomed, func(doomed state.OwnChunk) bool {
		own, _ := r.p.Index.ByID(doomed.ID) // a new entry may have listed it
		return m.used[own.Serial] != nil || fallbacks[own.Serial] || m.unread[own.Serial] && needsUnread
	}), err
}

// writeTombstones stores the tombstones of dropped chunks. It notes them as freed only when another member has each
// tombstone, so that a failed deletion is repeated.
func (p Pruner) writeTombstones(ctx context.Context, chunks []state.OwnChunk) error {
	ids, tombstones := repository.IDs(chunks), make([]protocol.Record, len(chunks))
	for i := range ids {
		tombstones[i] = protocol.Record{Kind: protocol.KindTombstone, Name: ids[i][:]}.Signed(p.Key)
	}
	receipts, err := p.Records.Put(ctx, tombstones...)
	if err != nil {
		return fmt.Errorf("cannot store the tombstones: %w", err)
	}
	for _, r := range receipts {
		if !slices.ContainsFunc(r.Members, func(m protocol.MemberID) bool { return m != protocol.MemberOf(p.Key) }) {
			return errors.New("cannot store the tombstones: no other peer took them")
		}
	}
	p.Repository.ForgetZones(chunks)
	return p.Catalogue.Free(ctx, ids)
}
