package catalogue

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/protocol"
)

// A peer that reads its catalogue back may miss the last entries, if all who have them are off.
//
// A hidden snapshot may need any chunk, and one other member is enough to make a snapshot. So
// nothing is deleted until every member that could have it has answered.
//
// A hidden deletion may take any chunk. But tombstones wait until their entry is with a quorum, so
// chunks can be reused as long as fewer than that are unheard.

// quorum is half of a key's witnesses, and three at most.
func quorum(witnesses int) int { return min((witnesses+1)/2, 3) }

// Confirm looks, after the local copy was lost, for entries that peers which
// were off have. Condition and Reusable give the outcome.
func (c *Catalogue) Confirm(ctx context.Context) error {
	c.mu.Lock()
	unconfirmed, tips := c.role.Unconfirmed, c.series.tips()
	c.mu.Unlock()
	if !unconfirmed {
		return nil
	}
	for {
		after, err := c.canvass(ctx, tips)
		if err != nil || after == nil {
			return err
		}
		tips = after
	}
}

// canvass asks for the entries of some numbers. If it learns any, it gives the numbers to ask for next.
func (c *Catalogue) canvass(ctx context.Context, tips []uint64) (next []uint64, err error) {
	like := make([]protocol.Record, len(tips))
	for i, n := range tips {
		like[i] = c.like(protocol.KindCatalogue, name{number: n}.bytes())
	}
	// Peers that are off take seconds to ask, so the turn is taken only afterwards.
	found := c.Records.Canvass(ctx, like...)
	if err := c.turn.Take(ctx); err != nil {
		return nil, err
	}
	defer c.turn.Pass()
	if err := cmp.Or(context.Cause(ctx), (&reader{c: c}).learn(found)); err != nil {
		return nil, err
	}
	if _, err := c.refresh(ctx); err != nil {
		return nil, err
	}
	next = c.series.tips()
	if slices.ContainsFunc(next, func(n uint64) bool { return !slices.Contains(tips, n) }) {
		return next, nil
	}
	unheard, quorate := 0, true
	for i, f := range found {
		if f.Answered+f.Missed == 0 {
			return nil, ErrAlone
		}
		unheard, quorate = max(unheard, f.Missed), quorate && f.Missed < quorum(len(c.Records.Witnesses(like[i])))
	}
	c.mu.Lock()
	c.unheard, c.quorate = unheard, quorate
	c.mu.Unlock()
	return nil, c.setRole(func(r *role) { r.Unconfirmed = r.Unconfirmed && unheard > 0 })
}

// Reusable gives the test of whether a new snapshot may rely on a catalogued chunk. Where
// a deletion could be hidden, only the chunks that this peer has listed itself pass.
func (c *Catalogue) Reusable() (func(chord.ID) bool, error) {
	c.mu.Lock()
	epoch, sure := c.role.Epoch, (!c.role.Unconfirmed || c.quorate) && len(c.series.gaps(0, 1)) == 0
	c.mu.Unlock()
	if sure {
		return func(chord.ID) bool { return true }, nil
	}
	own := map[chord.ID]bool{}
	err := c.each(func(rec protocol.Record, e entry) error {
		if nameOf(rec).epoch == epoch {
			for _, chunk := range e.Chunks {
				own[chunk.ID] = true
			}
		}
		return nil
	})
	return func(id chord.ID) bool { return own[id] }, err
}

// Drop notes that chunks are to be deleted, and fails unless a quorum has the
// note. It must come before their tombstones. Repeating it adds no entry.
func (c *Catalogue) Drop(ctx context.Context, ids []chord.ID) error {
	_, unlisted, err := c.drops(ids)
	if err != nil {
		return err
	}
	var entries []entry
	for some := range slices.Chunk(unlisted, idsPerEntry) {
		entries = append(entries, entry{Dropped: some})
	}
	if _, err := c.write(ctx, 0, entries); err != nil {
		return err
	}
	recs, _, err := c.drops(ids)
	if err != nil {
		return err
	}
	receipts, err := c.Records.Put(ctx, recs...)
	if err != nil {
		return fmt.Errorf("cannot write the catalogue: %w", err)
	}
	for i, r := range receipts {
		witnesses := c.Records.Witnesses(recs[i])
		need := quorum(len(witnesses))
		if have := len(slices.DeleteFunc(witnesses, func(m protocol.MemberID) bool { return !slices.Contains(r.Members, m) })); have < need {
			return fmt.Errorf("%d other peers must know of the deletion, and too many are off: it has reached %d", need, have)
		}
	}
	return nil
}

// drops gives the entries that drop any of the chunks, and the chunks that none does.
func (c *Catalogue) drops(ids []chord.ID) (recs []protocol.Record, unlisted []chord.ID, err error) {
	wanted := make(map[chord.ID]bool, len(ids))
	for _, id := range ids {
		wanted[id] = true
	}
	err = c.each(func(rec protocol.Record, e entry) error {
		before := len(wanted)
		for _, id := range e.Dropped {
			delete(wanted, id)
		}
		if len(wanted) < before {
			recs = append(recs, rec)
		}
		return nil
	})
	return recs, slices.DeleteFunc(slices.Clone(ids), func(id chord.ID) bool { return !wanted[id] }), err
}
