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

// Run is one prune. It writes a chunk's tombstone only after the catalogue has the drop, and spares what a running
// backup uses. There must be one at a time, and it is not safe for concurrent use.
type Run struct {
	// Deleted counts the chunks that got a tombstone, and Freed their bytes less those written by repacking.
	Deleted int
	Freed   int64
	// Spared says that a running backup kept some chunks from going.
	Spared bool
	// Unread counts the chunks that stay because what they hold is unknown.
	Unread int

	p Pruner
	// before has the chunks that existed at the start. The run deletes no later one.
	before []state.OwnChunk
	done   func()
}

// Begin starts a prune, which the caller must close. The snapshots to keep must be listed after this call.
func (p Pruner) Begin() *Run {
	done := p.Repository.BeginPrune()
	return &Run{p: p, done: done, before: p.Repository.Live(func(state.OwnChunk) bool { return true })}
}

// Close ends the prune.
func (r *Run) Close() { r.done() }

// Abandoned deletes the chunks of backups that did not finish, except those whose serial is keep or higher. It also
// finishes deletions that were broken off. The catalogue must have been prepared.
func (r *Run) Abandoned(ctx context.Context, keep state.Serial) error {
	// The stage is read afresh: preparing the catalogue may have completed a backup.
	return r.delete(ctx, slices.DeleteFunc(r.p.Repository.Chunks(repository.Serials(r.before)), func(own state.OwnChunk) bool {
		return own.Stage == state.Catalogued || own.Serial >= keep
	}))
}

// Unused deletes the chunks that the marked snapshots do not need, and repacks those of which they need little. The
// marker must have marked every snapshot without an error. moved maps each repacked chunk to the new ones.
func (r *Run) Unused(ctx context.Context, m *Marker) (moved map[state.Serial][]state.Serial, err error) {
	fallbacks, err := m.fallbacks(ctx)
	if err != nil {
		return nil, err
	}
	var unused, partlyUsed []state.OwnChunk
	var live int64
	for _, own := range r.p.Repository.Chunks(repository.Serials(r.before)) {
		switch u := m.used[own.Serial]; {
		case own.Stage != state.Catalogued, fallbacks[own.Serial]:
		case u == nil && m.unread[own.Serial] && len(m.used) > 0:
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
	for _, batch := range planRepack(partlyUsed, m.used, live) {
		if err := r.repack(ctx, m, batch, moved); err != nil {
			return moved, fmt.Errorf("cannot repack chunks that are partly in use: %w", err)
		}
	}
	return moved, nil
}

// delete marks the chunks as Doomed unless a backup uses them, and then deletes every chunk that is so marked.
func (r *Run) delete(ctx context.Context, chunks []state.OwnChunk) error {
	doomed, err := r.p.Repository.Doom(chunks)
	if err != nil {
		return err
	}
	r.Spared = r.Spared || len(doomed) < len(chunks)
	doomed = slices.DeleteFunc(r.p.Index.All(), func(own state.OwnChunk) bool { return own.Stage != state.Doomed })
	for page := range slices.Chunk(doomed, tombstonesAtOnce) {
		if err := r.p.writeTombstones(ctx, page); err != nil {
			return err
		}
		for _, own := range page {
			r.Deleted, r.Freed = r.Deleted+1, r.Freed+int64(own.Length)
		}
	}
	return nil
}

// writeTombstones drops chunks in the catalogue and stores their tombstones. It removes them from the index only when
// another member has each tombstone, so that a failed deletion is repeated.
func (p Pruner) writeTombstones(ctx context.Context, chunks []state.OwnChunk) error {
	ids, tombstones := repository.IDs(chunks), make([]protocol.Record, len(chunks))
	for i := range ids {
		tombstones[i] = protocol.Record{Kind: protocol.KindTombstone, Name: ids[i][:]}.Signed(p.Key)
	}
	if err := p.Catalogue.Drop(ctx, ids); err != nil {
		return err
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
	return p.Repository.Forget(chunks)
}
