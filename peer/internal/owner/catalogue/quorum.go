package catalogue

import (
	"context"
	"fmt"
	"slices"

	"github.com/ringvault/ringvault/peer/internal/member/roster"
	"github.com/ringvault/ringvault/protocol"
)

// quorum is how many other members must know of a deletion before its tombstones are written. It is a constant, because
// a recovered peer cannot know how large the ring was at the time of a hidden deletion. Fewer suffice only if the ring
// has no more, since then no holder can have missed the deletion.
const quorum = 2

const revokeHint = "(if one is gone for good, recover any backups of its own, and then REVOKE it)"

var witnessesKey = []byte("witnesses")

func (c *Catalogue) others() []roster.Member { return c.cfg.Roster.Holders(c.cfg.Self.Member) }

// replaced reports whether the roster has another peer for this member.
func (c *Catalogue) replaced() bool {
	m, listed := c.cfg.Roster.Member(c.cfg.Self.Member)
	return listed && m.Peer.ID != c.cfg.Self.Peer.ID
}

// awaitDropQuorum decides whether tombstones may follow a drop whose entry is on the given number of other members. It
// fails unless a quorum has the entry and has compared rosters with this peer, and Introduce succeeds, so that any peer
// that recovers this member will learn of the drop. It also fails if one has recovered it already.
func (c *Catalogue) awaitDropQuorum(ctx context.Context, replicas int) error {
	// A recovered peer publishes its listing and then reads the entries. This peer has written its entry and now reads
	// the roster, so at least one of the two sees the other's write.
	heard := c.cfg.Replica.ShareRoster(ctx, c.others(), quorum)
	introduceErr := c.Introduce(ctx)
	if c.replaced() {
		return ErrSuperseded
	}
	if need, reached := min(quorum, len(c.others())), min(replicas, len(heard)); reached < need {
		return fmt.Errorf("%d other peers must know of the deletion, and it has reached %d; the others are off, or their disks are full %s", need, reached, revokeHint)
	}
	return introduceErr
}

// Introduce makes new members known to a quorum of the witnesses, which are the members as of its last success.
// Otherwise a recovered peer that reaches only old members would not know that it must ask the new ones.
func (c *Catalogue) Introduce(ctx context.Context) error {
	stored, err := c.notes.Get(witnessesKey)
	if err != nil {
		return err
	}
	known := map[protocol.MemberID]bool{}
	for id := range slices.Chunk(stored, len(protocol.MemberID{})) {
		known[protocol.MemberID(id)] = true
	}
	var witnesses []roster.Member
	var all []byte
	members := c.others()
	for _, m := range members {
		if all = append(all, m.Member[:]...); known[m.Member] {
			witnesses = append(witnesses, m)
		}
	}
	if len(witnesses) == len(members) {
		return nil
	}
	need := min(quorum, len(witnesses))
	if heard := c.cfg.Replica.ShareRoster(ctx, witnesses, need); len(heard) < need {
		return fmt.Errorf("the ring has grown while its older members were off, and %d of those must be back before chunks are deleted %s", need, revokeHint)
	}
	return c.notes.Put(witnessesKey, all)
}
