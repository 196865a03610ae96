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
// nothing is deleted until every member has answered.
//
// A hidden deletion may take any chunk. But tombstones wait until their entry is with a quorum, so
// chunks can be reused as long as fewer than that are unheard.

// quorum is half of the other members, and three at most.
func (c *Catalogue) quorum() int {
	return min((len(c.Ring.Roster.Holders(c.Ring.Self.Member))+1)/2, 3)
}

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
	found, unheard := c.Records.Canvass(ctx, like...)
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
	switch {
	case !c.role.Unconfirmed: // a quicker canvass has heard all
		return nil, nil
	case c.quorum() == 0:
		return nil, ErrAlone
	}
	c.mu.Lock()
	c.unheard, c.quorate = unheard, unheard < c.quorum()
	c.mu.Unlock()
	return nil, c.setRole(func(r *role) { r.Unconfirmed = unheard > 0 })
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
	known, err := c.fates()
	return func(id chord.ID) bool { return known[id].listed == epoch }, err
}

// Drop notes that chunks are to be deleted, and fails unless a quorum has the
// note. It must come before their tombstones. Repeating it adds no entry.
func (c *Catalogue) Drop(ctx context.Context, ids []chord.ID) error {
	_, err := c.write(ctx, 0, func() (entries []entry, err error) {
		known, err := c.fates()
		for some := range slices.Chunk(slices.DeleteFunc(slices.Clone(ids), func(id chord.ID) bool { return known[id].gone() }), idsPerEntry) {
			entries = append(entries, entry{Dropped: some})
		}
		return entries, err
	})
	if err != nil {
		return err
	}
	wanted := make(map[chord.ID]bool, len(ids))
	for _, id := range ids {
		wanted[id] = true
	}
	var recs []protocol.Record
	err = c.each(func(rec protocol.Record, e entry) error {
		if slices.ContainsFunc(e.Dropped, func(id chord.ID) bool { return wanted[id] }) {
			recs = append(recs, rec)
		}
		return nil
	})
	if err != nil {
		return err
	}
	keepers, err := c.publish(ctx, recs...)
	if need := c.quorum(); err == nil && keepers < need {
		err = fmt.Errorf("%d other peers must know of the deletion, and it has reached %d; the others are off, or their disks are full", need, keepers)
	}
	return err
}
