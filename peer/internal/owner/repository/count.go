package repository

import (
	"context"
	"errors"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ringvault/ringvault/peer/internal/placement"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

// Exposed reports whether the loss of one zone would make any of the chunks unrestorable.
func (r *Repository) Exposed(chunks []state.OwnChunk) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.ContainsFunc(chunks, func(c state.OwnChunk) bool { return r.exposed[c.Serial] })
}

func (r *Repository) noteZones(serial state.Serial, proof bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if proof {
		delete(r.exposed, serial)
	} else {
		r.exposed[serial] = true
	}
}

// ForgetZones removes what Exposed knows of chunks that were freed.
func (r *Repository) ForgetZones(chunks []state.OwnChunk) {
	for _, c := range chunks {
		r.noteZones(c.Serial, true)
	}
}

func (r *Repository) notePerceived(chunks []state.OwnChunk) error {
	return r.cfg.Index.Update(Serials(chunks), func(i int, c *state.OwnChunk) { c.Perceived = chunks[i].Perceived })
}

// Count asks the responsible peers for the perceived degree of every catalogued chunk. sure is false if some could not
// say yet.
func (r *Repository) Count(ctx context.Context) (sure bool, err error) {
	chunks := r.Select(func(c state.OwnChunk) bool { return c.Stage == state.Catalogued })
	counts, failed := r.cfg.Transfer.Count(ctx, IDs(chunks))
	var changed []state.OwnChunk
	sure = true
	for i, c := range chunks {
		if !counts[i].Sure && counts[i].Perceived < max(c.Perceived, c.Degree.Data) {
			sure = false
			continue
		}
		if r.noteZones(c.Serial, counts[i].ZoneProof); c.Perceived != counts[i].Perceived {
			c.Perceived = counts[i].Perceived
			changed = append(changed, c)
		}
	}
	return sure && failed == nil, errors.Join(failed, r.notePerceived(changed))
}

// AskHolders asks the holders themselves, and sets Perceived in chunks and in the index. filter, unless nil, gives
// those of a chunk's holders that are to count. It is called from several goroutines.
func (r *Repository) AskHolders(ctx context.Context, chunks []state.OwnChunk, filter func(state.OwnChunk, []protocol.Holding) []protocol.Holding) error {
	var filtering errgroup.Group
	filtering.SetLimit(fetchBudget / protocol.MaxChunk)
	note := func(c *state.OwnChunk, held []protocol.Holding) {
		c.Perceived = uint8(placement.Perceived(c.Degree, held))
		r.noteZones(c.Serial, placement.ZoneProof(c.Degree, held))
	}
	err := r.cfg.Transfer.AskHolders(ctx, references(chunks), func(i int, held []protocol.Holding) {
		held = slices.DeleteFunc(held, func(h protocol.Holding) bool { return h.Member == r.cfg.Self })
		if filter == nil {
			note(&chunks[i], held)
			return
		}
		filtering.Go(func() error {
			note(&chunks[i], filter(chunks[i], held))
			return context.Cause(ctx)
		})
	})
	if err = errors.Join(err, filtering.Wait()); err != nil {
		return err
	}
	return r.notePerceived(chunks)
}

// Repair has chunks repaired as far as the ring can now, and then counts them with AskHolders. A responsible peer that
// is new to its arc, or has yet to notice a dead holder, sees nothing to repair. So Repair tries again, for up to a
// lease, while that peer's count differs from the holders'.
func (r *Repository) Repair(ctx context.Context, chunks []state.OwnChunk) error {
	for start := time.Now(); ; {
		believed, err := r.cfg.Transfer.AwaitRepair(ctx, IDs(chunks))
		if err != nil {
			r.cfg.Log.Debug("cannot have chunks repaired", "cause", err)
		}
		if err := r.AskHolders(ctx, chunks, nil); err != nil {
			return err
		}
		behind := false
		for i, c := range chunks {
			behind = behind || Restorable(c) && !Whole(c) && believed[i].Perceived != c.Perceived
		}
		if t := r.cfg.Timing; !behind || time.Since(start) > t.Lease || !timing.Pause(ctx, t.Round/4) {
			return context.Cause(ctx)
		}
	}
}

// ReadBody reads one holder's body of a chunk, and checks it against the descriptor.
func (r *Repository) ReadBody(ctx context.Context, c state.OwnChunk, from protocol.Holding) error {
	buf, err := r.fetching.Take(ctx, c.Degree.BodyLength(c.Length))
	if err != nil {
		return err
	}
	defer buf.Release()
	return r.cfg.Transfer.Read(ctx, from, c.ID, buf.Bytes)
}

// Doubtful lists the chunks that seem lost, or were sent by a backup that did not finish. Asking their holders may show
// that they can be used.
func (r *Repository) Doubtful() []state.OwnChunk {
	return r.Select(func(c state.OwnChunk) bool { return !Restorable(c) && !r.pins.pinned(c.Serial) })
}
