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

// A peer that reads its catalogue back from the ring misses the last entries if all their replicas are off. Such an
// entry is called hidden.
//
// A hidden snapshot may need any chunk, and its entry may be on only one other member. So nothing is deleted until
// every member has answered.
//
// A hidden deletion may remove any chunk. But tombstones are written only after a quorum of members has the entry, so
// chunks can be reused as long as fewer than a quorum have not answered or may have lost their records.

// Confirm polls every member for hidden entries, if the local copy was lost and not all members have answered since.
// Condition and Trust give the outcome.
func (c *Catalogue) Confirm(ctx context.Context) error {
	for {
		c.mu.Lock()
		unconfirmed := c.role.Unconfirmed
		p := poll{members: c.others(), tips: c.known.tips(), unheard: map[protocol.MemberID]bool{}}
		c.mu.Unlock()
		if !unconfirmed {
			return nil
		}
		// Rosters are compared first: that finds more members to ask, and tells each which peer is the writer now.
		p.reached = c.cfg.Replica.ShareRoster(ctx, p.members, len(p.members))
		for _, m := range p.members {
			if !among(p.reached, m) {
				p.unheard[m.Member] = true
			}
		}
		if err := c.ask(ctx, &p, p.tips); err != nil {
			return err
		}
		// An earlier recovered writer may have gone on from any entry, so every number may have an unknown entry.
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

// ask polls the members that were reached for the entries with the given numbers, and stores those found.
func (c *Catalogue) ask(ctx context.Context, p *poll, numbers []uint64) error {
	templates := make([]protocol.Record, len(numbers))
	for i, n := range numbers {
		templates[i] = c.template(protocol.KindCatalogue, name{number: n}.bytes())
	}
	// Peers that are off take seconds to ask, so ringLock is taken only afterwards.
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
	case !c.role.Unconfirmed: // a concurrent poll has heard all members
		return true, nil
	case slices.ContainsFunc(c.known.tips(), newTip), slices.ContainsFunc(c.others(), newMember):
		return false, nil
	case len(p.members) == 0:
		return false, ErrAlone
	}
	// A member that is gone, or has lost its records, may have been in a deletion's quorum, so it counts as silent.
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

// Reusable reports whether a new snapshot may rely on the chunk. Where a deletion could be hidden, only the chunks that
// this peer has listed itself pass.
func (t Trust) Reusable(id chord.ID) bool { return t.known[id].listed == t.epoch }

// Safer reports whether chunk a was listed by a later writer than b. That writer may have stored a because a hidden
// deletion could remove b.
func (t Trust) Safer(a, b chord.ID) bool { return t.known[a].listed > t.known[b].listed }
