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

// maxRechecked is the number of chunks below their degree whose holders every Count asks, even if the responsible peers
// report no change. The holders of further ones are asked once in Timing.Rebalance.
const maxRechecked = 1024

// Owner is the member whose chunks these are.
func (r *Repository) Owner() protocol.MemberID { return r.cfg.Self }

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

// ForgetZones removes what Exposed and Shortage know of chunks that were freed.
func (r *Repository) ForgetZones(chunks []state.OwnChunk) {
	r.tally.forget(chunks)
	for _, c := range chunks {
		r.noteZones(c.Serial, true)
	}
}

// record keeps the counts that holders have given. It is the only way by which a count changes.
func (r *Repository) record(chunks []state.OwnChunk, holders []HolderSet) error {
	r.tally.note(chunks, holders)
	return r.cfg.Index.Update(Serials(chunks), func(i int, c *state.OwnChunk) { c.Perceived = chunks[i].Perceived })
}

// Count brings the count of every catalogued chunk up to date. A responsible peer's report can only confirm a count:
// wherever it differs, the holders are asked. sure is false if some chunks could not be counted yet.
func (r *Repository) Count(ctx context.Context) (sure bool, err error) {
	chunks := r.Select(func(c state.OwnChunk) bool { return c.Stage == state.Catalogued })
	reports, err := r.cfg.Transfer.Count(ctx, IDs(chunks))
	if err != nil {
		return false, err
	}
	var open []state.OwnChunk
	var settled []bool
	for i, c := range chunks {
		report := reports[i]
		s, counted := r.Shortage(c.Serial)
		switch {
		case report.Perceived != c.Perceived:
		case Whole(c) && report.Sure:
			r.noteZones(c.Serial, report.ZoneProof)
			continue
		case report.Sure && counted && len(open) >= maxRechecked && time.Since(s.asked) < r.cfg.Timing.Rebalance:
			r.tally.confirm(c.Serial)
			continue
		}
		open, settled = append(open, c), append(settled, report.Sure)
	}
	holders, err := r.ask(ctx, open, nil)
	if err != nil {
		return false, err
	}
	// While a responsible peer is new to its arc, the search for holders may miss some, so only a full count stands.
	n := 0
	for i, c := range open {
		if settled[i] || Whole(c) {
			open[n], holders[n] = c, holders[i]
			n++
		}
	}
	return n == len(open), r.record(open[:n], holders[:n])
}

// AskHolders asks the holders themselves, and sets Perceived in chunks and in the index. filter, unless nil, gives
// those of a chunk's holders that are to count. It is called from several goroutines.
func (r *Repository) AskHolders(ctx context.Context, chunks []state.OwnChunk, filter func(state.OwnChunk, []protocol.Holding) []protocol.Holding) error {
	holders, err := r.ask(ctx, chunks, filter)
	if err != nil {
		return err
	}
	return r.record(chunks, holders)
}

// ask sets Perceived in chunks, and gives the holders of those that are below their degree.
func (r *Repository) ask(ctx context.Context, chunks []state.OwnChunk, filter func(state.OwnChunk, []protocol.Holding) []protocol.Holding) ([]HolderSet, error) {
	holders := make([]HolderSet, len(chunks))
	var filtering errgroup.Group
	filtering.SetLimit(fetchBudget / protocol.MaxChunk)
	note := func(i int, held []protocol.Holding) {
		c := &chunks[i]
		if c.Perceived = uint8(placement.Perceived(c.Degree, held)); !Whole(*c) {
			holders[i] = holderSet(held)
		}
		r.noteZones(c.Serial, placement.ZoneProof(c.Degree, held))
	}
	err := r.cfg.Transfer.AskHolders(ctx, references(chunks), func(i int, held []protocol.Holding) {
		held = slices.DeleteFunc(held, func(h protocol.Holding) bool { return h.Member == r.cfg.Self })
		if filter == nil {
			note(i, slices.DeleteFunc(held, func(h protocol.Holding) bool { return r.stillRefuted(ctx, chunks[i], h) }))
			return
		}
		filtering.Go(func() error {
			note(i, filter(chunks[i], held))
			return context.Cause(ctx)
		})
	})
	return holders, errors.Join(err, filtering.Wait())
}

// stillRefuted reports whether a claimed body was wrong when it was last read. It reads such a body again once in
// Timing.Rebalance, since it may have been replaced.
func (r *Repository) stillRefuted(ctx context.Context, c state.OwnChunk, h protocol.Holding) bool {
	at, wrong := r.tally.refutedAt(c, h)
	if wrong && time.Since(at) >= r.cfg.Timing.Rebalance {
		wrong = r.ReadBody(ctx, c, h) != nil
		r.Refute(c, h, wrong)
	}
	return wrong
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
