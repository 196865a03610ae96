package catalogue

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"time"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"
	"github.com/ringvault/ringvault/state"
)

// prepare synchronises, and fails if this peer may not write.
func (c *Catalogue) prepare(ctx context.Context, g goal) (*synchronisation, error) {
	s, err := c.synchronise(ctx, g)
	if c.superseded() {
		return s, ErrSuperseded
	}
	return s, err
}

// Prepare is Refresh for a peer that is about to end snapshots.
func (c *Catalogue) Prepare(ctx context.Context) (Reading, error) {
	s, err := c.prepare(ctx, goal{set: graph.DropSet})
	return s.reading(), err
}

// PrepareBackup is Refresh for a peer that is about to make chunks. It chooses witnesses if there are none.
func (c *Catalogue) PrepareBackup(ctx context.Context) error {
	first := !view(c.local, (*graph.Graph).HasGroup)
	s, err := c.prepare(ctx, goal{set: graph.DropSet, found: true})
	switch {
	case err != nil:
		return err
	case !view(c.local, (*graph.Graph).HasGroup):
		return fmt.Errorf("cannot write the catalogue: %w", s.short())
	case first:
		return c.publishFence(ctx)
	}
	return nil
}

// Begin gives the snapshot of a backup of the path that starts now. It must be called before any file is read.
func (c *Catalogue) Begin(path string) graph.Snapshot {
	s := view(c.local, func(g *graph.Graph) graph.Snapshot { return g.Begin([]byte(path), time.Now().UnixNano()) })
	rand.Read(s.ID[:])
	return s
}

// Commit is what a backup or a repack enters in the catalogue.
type Commit struct {
	// Parity is how many losses the chunks survive. The entries survive as many.
	Parity uint8
	// Needed are all the chunks that it relies on.
	Needed   []state.OwnChunk
	Snapshot *graph.Snapshot
}

// Receipt says how far a Commit has come.
type Receipt struct {
	// Entered says that its entries exist, even if it has failed.
	Entered bool
	// Replicas counts the other members that have them.
	Replicas int
	// Unconfirmed is nil if no drop can take its chunks without finding it.
	Unconfirmed *ShortError
}

// Commit lists the needed chunks that are not listed yet, and the snapshot if there is one. It returns ErrChunksLost if
// a drop names any of the chunks.
func (c *Catalogue) Commit(ctx context.Context, commit Commit) (r Receipt, err error) {
	g := goal{set: graph.BackupSet, replicas: int(commit.Parity) + 1}
	// A drop that is found now costs no entry for a snapshot that must then be replaced.
	s, err := c.prepare(ctx, g)
	if err != nil {
		return r, err
	}
	facts, ids := graph.Entry{}, make([]chord.ID, len(commit.Needed))
	if commit.Snapshot != nil {
		facts.Snapshots = []graph.Snapshot{*commit.Snapshot}
		facts.Snapshots[0].Unconfirmed = !s.reached(graph.BackupSet, s.current)
		if note := commit.Snapshot.Note; note != "" {
			facts.Settings = []graph.Setting{{Kind: graph.Note, Key: commit.Snapshot.ID[:], Version: 1, Value: []byte(note)}}
		}
	}
	// The entries get one copy more than the losses to survive, and another since one replica may be the owner.
	at, err := c.local.append(commit.Parity+2, func(g *graph.Graph) (graph.Entry, bool, error) {
		for i, want := range commit.Needed {
			own, indexed := c.local.index.Chunk(want.Serial)
			if ids[i] = want.ID; !indexed || !g.Usable(own.ID) {
				return facts, false, ErrChunksLost
			}
			if own.Stage != state.Catalogued {
				facts.Chunks = append(facts.Chunks, listing(own))
			}
		}
		return facts, true, nil
	})
	if err != nil {
		return r, err
	}
	r.Entered = true
	var verdict graph.Verdict
	s, r.Replicas, err = c.publishUntil(ctx, g, func() bool {
		ring := c.ring()
		verdict = view(c.local, func(g *graph.Graph) graph.Verdict { return g.Judge(at, ids, ring) })
		return verdict != graph.Unconfirmed
	})
	if err != nil {
		return r, err
	}
	switch verdict {
	case graph.Resend:
		return r, ErrChunksLost
	case graph.Unconfirmed:
		r.Unconfirmed = s.short()
	}
	return r, nil
}

// Judge says whether the reading has shown the snapshot, which needs the chunks, to be safe from drops. It has not if
// the snapshot was entered since.
func (c *Catalogue) Judge(reading Reading, id graph.SnapshotID, chunks []chord.ID) graph.Verdict {
	ring := c.ring()
	return view(c.local, func(g *graph.Graph) graph.Verdict { return g.Judge(max(reading.at, g.Learnt(id)), chunks, ring) })
}

// publish synchronises, and counts the other members that then have all entries. It fails if none has.
func (c *Catalogue) publish(ctx context.Context, g goal) (s *synchronisation, replicas int, err error) {
	if s, err = c.prepare(ctx, g); err == nil {
		if replicas = s.count(s.current); replicas == 0 {
			err = errors.Join(errors.New("no other peer stored it"), s.refusal())
		}
	}
	if err != nil {
		c.due.Notify()
		return s, 0, fmt.Errorf("cannot write the catalogue: %w", err)
	}
	return s, replicas, nil
}

// publishUntil is publish, repeated if its outcome is not enough because another job has just changed the witnesses.
func (c *Catalogue) publishUntil(ctx context.Context, g goal, enough func() bool) (s *synchronisation, replicas int, err error) {
	for range maxRounds {
		if s, replicas, err = c.publish(ctx, g); err != nil || enough() || view(c.local, (*graph.Graph).Regrouped) <= s.want {
			break
		}
	}
	return s, replicas, err
}

// write appends facts, and fails unless another member has them.
func (c *Catalogue) write(ctx context.Context, facts graph.Entry) error {
	return c.writeComposed(ctx, func(*graph.Graph) (graph.Entry, bool, error) { return facts, true, nil })
}

func (c *Catalogue) writeComposed(ctx context.Context, compose composer) error {
	_, err := c.local.append(0, compose)
	if err == nil {
		_, _, err = c.publish(ctx, goal{set: graph.DropSet})
	}
	return err
}

// Forget ends snapshots. Their chunks stay until they are dropped.
func (c *Catalogue) Forget(ctx context.Context, ids []graph.SnapshotID) error {
	return c.write(ctx, graph.Entry{Forgotten: ids})
}

// AcceptGap gives up the entries that cannot be found. Should one turn up, it counts like any other.
func (c *Catalogue) AcceptGap(ctx context.Context) error {
	return c.writeComposed(ctx, func(g *graph.Graph) (graph.Entry, bool, error) {
		return g.Checkpoint(c.local.listed()), len(g.Gaps()) > 0, nil
	})
}

// AcceptDamage notes that snapshots need pieces that no chunk has, so that they no longer keep space from being freed.
func (c *Catalogue) AcceptDamage(ctx context.Context, ids []graph.SnapshotID) error {
	return c.write(ctx, graph.Entry{Damaged: ids})
}

// PrepareDrop synchronises, and fails with a ShortError unless a drop set has answered. A drop is never taken back, so
// none should be written on a view that is known to be partial.
func (c *Catalogue) PrepareDrop(ctx context.Context) error {
	s, err := c.prepare(ctx, goal{set: graph.DropSet, found: true})
	if err == nil && !s.reached(graph.DropSet, s.current) {
		return s.short()
	}
	return err
}

// Basis gives the mark of all that is known now. A prune must take it before it lists the snapshots and chunks. It fails
// while there is a gap, since a known snapshot may then need chunks that seem to be abandoned.
func (c *Catalogue) Basis() (at graph.Mark, err error) {
	err = view(c.local, func(g *graph.Graph) error {
		if at = g.End(); len(g.Gaps()) > 0 {
			return &ShortError{Gaps: len(g.Gaps())}
		}
		return nil
	})
	return at, err
}

// Review says what has become known since the basis, without asking the ring.
func (c *Catalogue) Review(basis graph.Mark, ids []chord.ID) graph.Review {
	ring := c.ring()
	return view(c.local, func(g *graph.Graph) graph.Review { return g.Review(basis, ids, ring) })
}

// Drop drops the chunks that are still usable, and fails unless a drop set has answered since. The review says which of
// them may then get their tombstones.
func (c *Catalogue) Drop(ctx context.Context, basis graph.Mark, ids []chord.ID) (graph.Review, error) {
	_, err := c.local.append(0, func(g *graph.Graph) (facts graph.Entry, due bool, _ error) {
		for _, id := range ids {
			if g.Usable(id) {
				facts.Dropped = append(facts.Dropped, id)
			}
		}
		return facts, len(facts.Dropped) > 0, nil
	})
	if err != nil {
		return graph.Review{}, err
	}
	var review graph.Review
	s, _, err := c.publishUntil(ctx, goal{set: graph.DropSet}, func() bool {
		review = c.Review(basis, ids)
		return review.Met
	})
	if err == nil && !review.Met {
		return review, s.short()
	}
	return review, err
}

// Free notes that chunks have their tombstones, and removes them from the index.
func (c *Catalogue) Free(ctx context.Context, ids []chord.ID) error {
	tags := make([]graph.ChunkTag, len(ids))
	for i, id := range ids {
		tags[i] = graph.TagOf(id)
	}
	return c.write(ctx, graph.Entry{Freed: tags})
}
