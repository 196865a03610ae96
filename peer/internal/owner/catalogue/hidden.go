package catalogue

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/member/roster"
	"github.com/ringvault/ringvault/protocol"
)

// A peer that reads its catalogue back may miss the last entries, if all who have them are off.
//
// A hidden snapshot may need any chunk, and one other member is enough to make a snapshot. So
// nothing is deleted until every member has answered.
//
// A hidden deletion may take any chunk. But tombstones wait until their entry is with a quorum, so
// chunks can be reused as long as fewer than that are unheard or may have forgotten it.

// Confirm looks, after the local copy was lost, for entries that peers which
// were off have. Condition and Trust give the outcome.
func (c *Catalogue) Confirm(ctx context.Context) error {
	for {
		c.mu.Lock()
		unconfirmed := c.role.Unconfirmed
		p := poll{members: c.others(), tips: c.known.tips(), unheard: map[protocol.MemberID]bool{}}
		c.mu.Unlock()
		if !unconfirmed {
			return nil
		}
		// Rosters come first: they name more members to ask, and tell all of them who writes now.
		p.reached = c.cfg.Replica.ShareRoster(ctx, p.members, len(p.members))
		for _, m := range p.members {
			if !among(p.reached, m) {
				p.unheard[m.Member] = true
			}
		}
		if err := c.ask(ctx, &p, p.tips); err != nil {
			return err
		}
		// A writer that saw only the first entries went on from there, so any number may have one more.
		for n, last := uint64(1), slices.Max(p.tips); len(p.unheard) == 0 && n < last; {
			var page []uint64
			for ; n < last && len(page) < protocol.GetRecord.Batch; n++ {
				page = append(page, n)
			}
			if err := c.ask(ctx, &p, page); err != nil {
				return err
			}
		}
		if done, err := c.conclude(ctx, p); done || err != nil {
			return err
		}
	}
}

// poll is one round of asking all members.
type poll struct {
	members, reached []roster.Member
	tips             []uint64
	unheard          map[protocol.MemberID]bool
}

func among(members []roster.Member, m roster.Member) bool {
	return slices.ContainsFunc(members, func(other roster.Member) bool { return other.Member == m.Member })
}

// ask learns the entries of some numbers.
func (c *Catalogue) ask(ctx context.Context, p *poll, numbers []uint64) error {
	templates := make([]protocol.Record, len(numbers))
	for i, n := range numbers {
		templates[i] = c.template(protocol.KindCatalogue, name{number: n}.bytes())
	}
	// Peers that are off take seconds to ask, so the turn is taken only afterwards.
	found, unheard := c.cfg.Records.Poll(ctx, p.reached, templates...)
	for _, m := range unheard {
		p.unheard[m] = true
	}
	if err := c.ringLock.Acquire(ctx, 1); err != nil {
		return err
	}
	defer c.ringLock.Release(1)
	return cmp.Or(context.Cause(ctx), (&ringReader{c: c}).learn(found))
}

// conclude notes a poll's outcome, unless there are new numbers or members to ask.
func (c *Catalogue) conclude(ctx context.Context, p poll) (done bool, err error) {
	if err := c.ringLock.Acquire(ctx, 1); err != nil {
		return false, err
	}
	defer c.ringLock.Release(1)
	if _, err := c.refresh(ctx); err != nil {
		return false, err
	}
	newTip := func(n uint64) bool { return !slices.Contains(p.tips, n) }
	newMember := func(m roster.Member) bool { return !among(p.members, m) }
	switch {
	case !c.role.Unconfirmed: // a quicker poll has heard all
		return true, nil
	case slices.ContainsFunc(c.known.tips(), newTip), slices.ContainsFunc(c.others(), newMember):
		return false, nil
	case len(p.members) == 0:
		return false, ErrAlone
	}
	// A member that is gone, or has lost its records, may have been one of a deletion's quorum.
	silent := maps.Clone(p.unheard)
	for _, m := range c.cfg.Roster.Members() {
		if m.Member != c.cfg.Self.Member && (m.LostRecords || (m.Revoked || m.Left) && !m.ClientOnly) {
			silent[m.Member] = true
		}
	}
	c.mu.Lock()
	c.unheard = len(p.unheard)
	c.mu.Unlock()
	return true, c.setRole(func(r *role) { r.Unconfirmed, r.MayMissDeletions = len(p.unheard) > 0, len(silent) >= quorum })
}

// Trust says how far catalogued chunks are safe from hidden deletions. The zero value trusts all alike.
type Trust struct {
	epoch uint64
	known epochsByChunk
}

// Trust gives the trust as of now.
func (c *Catalogue) Trust() (Trust, error) {
	c.mu.Lock()
	epoch, mayMiss := c.role.Epoch, c.role.MayMissDeletions
	c.mu.Unlock()
	if !mayMiss && c.Condition().Gap == 0 {
		return Trust{}, nil
	}
	known, err := c.epochsByChunk()
	return Trust{epoch, known}, err
}

// Reusable reports whether a new snapshot may rely on the chunk. Where a deletion
// could be hidden, only the chunks that this peer has listed itself pass.
func (t Trust) Reusable(id chord.ID) bool { return t.known[id].listed == t.epoch }

// Safer reports whether a later writer has listed a than b, and so may have stored it because b is in danger.
func (t Trust) Safer(a, b chord.ID) bool { return t.known[a].listed > t.known[b].listed }
