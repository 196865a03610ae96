package holder

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/events"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/peer/internal/transfer"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

// Store owns the bodies on this peer's disk. It gives out only bodies that match their descriptors, and every removal
// goes through its method remove. It is safe for concurrent use.
type Store struct {
	self     protocol.Holder
	chunks   *state.Chunks
	transfer *transfer.Client
	report   func(events.Event)
	timing   timing.Timing
	log      *slog.Logger

	damage damageTracker
	// dropped fires when there may be space to give back, and full when a body was declined.
	dropped, full timing.Signal

	mu sync.Mutex // guards leaving
	// A copy that is leaving counts for nobody: otherwise two holders that reclaim at once would each rely on the other.
	leaving map[chord.ID]bool
}

// remove is the only way by which bodies leave the disk. The caller must have made sure that the reason holds.
func (s *Store) remove(ctx context.Context, why events.Reason, ids ...chord.ID) (err error) {
	if len(ids) == 0 {
		return nil
	}
	// The storage discarded a damaged body when it found it, and a good one may have arrived since.
	if why != events.Damaged {
		err = s.chunks.Drop(ids...)
	}
	// A Drop that a full disk has stopped half-way has still left space for compaction to give back.
	if s.dropped.Notify(); err != nil {
		return err
	}
	s.report(events.BodiesRemoved{Reason: why, Chunks: ids})
	// The responsible peer has the tombstone of a deleted chunk, and needs no REMOVED.
	if why != events.Deleted {
		s.reportRemoved(ctx, ids...)
	}
	return nil
}

// Run compacts the chunk files after removals, and checks for damaged files, until ctx ends.
func (s *Store) Run(ctx context.Context) {
	t := s.timing
	dropped, wasteful := s.dropped.Next(), true
	for pause := t.Round; timing.Pause(ctx, pause, dropped); {
		if wasteful = wasteful || timing.Fired(dropped); wasteful && timing.Pause(ctx, t.Tick) {
			dropped, wasteful = s.dropped.Next(), false
			if err := s.chunks.Compact(ctx, false); err != nil && ctx.Err() == nil {
				s.log.Warn("cannot give space back to the file system", "cause", err)
			}
		}
		start := time.Now()
		lost, err := s.audit()
		// A peer with very many files looks at them less often.
		pause = min(max(2*t.Round, 500*time.Since(start)), time.Minute)
		if err = errors.Join(err, s.remove(ctx, events.Damaged, lost...)); err != nil {
			s.log.Warn("cannot check the chunk files", "cause", err)
		}
	}
}

func (s *Store) isLeaving(id chord.ID) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.leaving[id]
}

func (s *Store) holding(shard protocol.Shard) protocol.Holding {
	return protocol.Holding{Holder: s.self, Shard: shard}
}

// read gives a checked body. A bad one is reported, so that it is replaced.
func (s *Store) read(ctx context.Context, id chord.ID, buf []byte) (protocol.Descriptor, protocol.Shard, []byte, error) {
	desc, shard, body, err := s.chunks.Read(id, buf)
	return desc, shard, body, s.readError(ctx, id, err)
}

func (s *Store) readError(ctx context.Context, id chord.ID, err error) error {
	switch {
	case errors.Is(err, state.ErrDamaged):
		s.damage.note(func() []state.Copy { return []state.Copy{{ID: id}} })
		return fmt.Errorf("%w: %w", protocol.ErrNotHeld, errors.Join(err, s.remove(ctx, events.Damaged, id)))
	case errors.Is(err, state.ErrNotHeld):
		return protocol.ErrNotHeld
	}
	return err
}

// reportRemoved sends REMOVED for bodies of this peer, and waits only briefly.
func (s *Store) reportRemoved(ctx context.Context, ids ...chord.ID) {
	removals := make([]protocol.Removal, len(ids))
	for i, id := range ids {
		removals[i] = protocol.Removal{Chunk: id, Holder: s.self.Peer.ID}
	}
	ctx, cancel := context.WithTimeout(ctx, s.timing.Stall/2)
	defer cancel()
	s.transfer.ReportRemoved(ctx, removals...)
}

// Delete removes the bodies whose owners have signed the tombstones, and passes over other tombstones.
func (s *Store) Delete(ctx context.Context, tombstones []protocol.Record) error {
	signed := map[chord.ID][]protocol.Record{}
	for _, t := range tombstones {
		if t.Kind != protocol.KindTombstone || len(t.Name) != len(chord.ID{}) {
			return errors.New("only a tombstone deletes a chunk")
		}
		id := chord.ID(t.Name)
		signed[id] = append(signed[id], t)
	}
	descriptors, err := s.chunks.Descriptors(slices.Collect(maps.Keys(signed)))
	if err != nil {
		return err
	}
	var deleted []chord.ID
	for _, desc := range descriptors {
		if id := desc.ID(); slices.ContainsFunc(signed[id], func(t protocol.Record) bool { return t.Buries(desc) }) {
			deleted = append(deleted, id)
		}
	}
	return s.remove(ctx, events.Deleted, deleted...)
}

// markLeaving keeps a body from counting for other holders until unmark. A handover must call it before it asks them.
func (s *Store) markLeaving(id chord.ID) (unmark func(), err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.leaving[id] {
		return nil, errors.New("the copy is being handed over already")
	}
	s.leaving[id] = true
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.leaving, id)
	}, nil
}

// all lists every body that is held.
func (s *Store) all() (all []state.Copy, err error) {
	err = s.chunks.Scan(chord.ID{}, chord.ID{}, func(c state.Copy) bool {
		all = append(all, c)
		return true
	})
	return all, err
}
