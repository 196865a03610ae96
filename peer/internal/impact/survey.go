package impact

import (
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/member/roster"
	"github.com/ringvault/ringvault/peer/internal/placement"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/protocol"
)

const (
	// maxRecounts bounds how often chunks are counted again while other holders hand their bodies over.
	maxRecounts = 8
	// maxSlots is how many records one FETCHRECORDS asks for.
	maxSlots = 256
)

// survey is what the ring would lose with one member, the target. It is for one goroutine.
type survey struct {
	*census
	target roster.Member
	// read, unless nil, has the bodies checked that are to stand in for the target's with none to spare. It gets the
	// bytes that were checked and those that are to be.
	read func(done, total int64)
	// describe fills in the owner, degree and size of chunks from the target's bodies.
	describe func(context.Context, *survey, []*chunk)

	// owned is the length of the target's own chunks, as far as responsible peers have said.
	owned int64
	// held counts the target's bodies.
	held tally
	// needed are the chunks that the staying holders cannot restore, and of which the target has or may have a body.
	needed []*chunk
	// unlisted has the members that have not said which chunks their backups need.
	unlisted map[protocol.MemberID]bool
	// mute has the peers that do not answer LISTCHUNKS.
	mute map[chord.ID]bool
}

// targetOff reports whether the target has a place on the ring, and cannot be asked what it holds.
func (s *survey) targetOff() bool { return s.target.Holds() && !s.answers(s.target.Member) }

// earlierPeerOff reports whether the target may have had another peer before a recovery, which does not answer now. The
// revocation shuts that one out too, with whatever it holds.
func (s *survey) earlierPeerOff() bool {
	return s.target.LostRecords && !slices.ContainsFunc(s.going, func(p peer) bool { return p.Member == s.target.Member && p.Peer.ID != s.target.Peer.ID })
}

// run goes through the chunks a few buckets at a time, so that only those that are needed take memory for long.
func (s *survey) run(ctx context.Context) error {
	s.held, s.unlisted, s.mute = tally{}, map[protocol.MemberID]bool{}, map[chord.ID]bool{}
	for _, m := range s.Roster.Members() {
		if !m.Revoked && m.Member != s.target.Member && m.Member != s.Self.Member && !s.answers(m.Member) {
			s.unlisted[m.Member] = true
		}
	}
	var all protocol.BucketSet
	for i := range all {
		all[i] = 0xff
	}
	for pending := []protocol.BucketSet{all}; len(pending) > 0 && ctx.Err() == nil; pending = pending[1:] {
		chunks, cut := s.list(ctx, pending[0])
		if cut {
			halves := pending[0].Halves()
			pending = append(pending, halves[:]...)
		} else {
			s.assess(ctx, chunks)
		}
	}
	return context.Cause(ctx)
}

// list asks all running peers for the chunks in some buckets that may depend on the target. With cut, they have more than
// one answer holds.
func (s *survey) list(ctx context.Context, buckets protocol.BucketSet) (_ []*chunk, cut bool) {
	asked := []protocol.Holder{s.Self} // it may be client-only, and so not in the census
	for _, p := range slices.Concat(s.staying, s.going) {
		if p.Peer.ID != s.Self.Peer.ID {
			asked = append(asked, p.Holder)
		}
	}
	found, owned := map[chord.ID]*chunk{}, int64(0)
	mute := maps.Clone(s.mute)
	rpc.Each(asked, maxAsked, func(h protocol.Holder) (protocol.ChunkList, error) {
		return s.listOf(ctx, h, buckets, mute[h.Peer.ID])
	}, func(h protocol.Holder, list protocol.ChunkList, err error) {
		if err == nil && list.Cut && buckets.Len() == 1 {
			err = errors.New("it has too many")
		}
		if err != nil {
			s.Log.Debug("a peer did not list its chunks", "peer", s.nameOf(h.Member), "cause", err)
			s.mute[h.Peer.ID] = true
		}
		if (err != nil || list.Unsure) && h.Member != s.target.Member {
			s.unlisted[h.Member] = true
		}
		cut, owned = cut || list.Cut && buckets.Len() > 1, owned+list.Owned
		for _, listed := range list.Chunks {
			s.merge(found, listed)
		}
	})
	if !cut {
		s.owned += owned
	}
	return slices.Collect(maps.Values(found)), cut
}

// listOf asks one peer. A target that does not answer LISTCHUNKS is asked for its INVENTORY, which every release gives.
// That list comes with the error.
func (s *survey) listOf(ctx context.Context, h protocol.Holder, buckets protocol.BucketSet, mute bool) (list protocol.ChunkList, err error) {
	err = errors.New("it did not before")
	if !mute {
		list, err = rpc.Call(ctx, s.Endpoint, protocol.ListChunks, h.Peer, protocol.ChunkQuery{Member: s.target.Member, Buckets: buckets})
	}
	if err == nil || h.Member != s.target.Member {
		return list, err
	}
	page, failure := rpc.Call(ctx, s.Endpoint, protocol.Inventory, h.Peer, protocol.InventoryQuery{Buckets: &buckets})
	list = protocol.ChunkList{Cut: page.Cut}
	for _, item := range page.Items {
		list.Chunks = append(list.Chunks, protocol.ListedChunk{Chunk: item.Chunk, Claimed: true})
	}
	return list, errors.Join(err, failure)
}

// merge adds what one peer says of a chunk to what others have said. Where they differ, the degree that needs more
// bodies counts, and an owner that stays.
func (s *survey) merge(found map[chord.ID]*chunk, listed protocol.ListedChunk) {
	if !listed.Degree.Valid() {
		listed = protocol.ListedChunk{Chunk: listed.Chunk, Claimed: listed.Claimed}
	}
	c := found[listed.Chunk]
	if c == nil {
		found[listed.Chunk] = &chunk{ListedChunk: listed}
		return
	}
	if c.Claimed = c.Claimed || listed.Claimed; listed.Degree.Data > c.Degree.Data {
		c.Degree, c.Size = listed.Degree, listed.Size
	}
	if listed.Owner != (protocol.MemberID{}) && (c.Owner == protocol.MemberID{} || s.unwanted(c)) {
		c.Owner = listed.Owner
	}
}

// unwanted reports whether nobody will be able to restore the chunk, since its owner is the target or was revoked.
func (s *survey) unwanted(c *chunk) bool {
	owner, _ := s.Roster.Member(c.Owner)
	return c.Owner == s.target.Member || owner.Revoked
}

// assess counts the chunks' bodies, and adds those that depend on the target to s.needed.
func (s *survey) assess(ctx context.Context, chunks []*chunk) {
	chunks = slices.DeleteFunc(chunks, s.unwanted)
	s.findGoing(ctx, chunks)
	enough := func(c *chunk) bool { return c.restorable() || s.duplicated(c) }
	short := func(c *chunk) bool { return !enough(c) }
	s.count(ctx, chunks, enough)
	s.probe(ctx, only(chunks, func(c *chunk) bool { return short(c) && !c.leaves(s.target.Member) }))
	// A running target has shown what it holds. One that is off may hold anything.
	earlier := s.earlierPeerOff()
	chunks = only(chunks, func(c *chunk) bool { return s.targetOff() || earlier && short(c) || c.leaves(s.target.Member) })
	undescribed := func(c *chunk) bool { return short(c) && !c.Degree.Valid() && len(c.going) > 0 }
	if s.describe(ctx, s, only(chunks, undescribed)); s.read != nil {
		s.checkLast(ctx, only(chunks, func(c *chunk) bool { return enough(c) && c.leaves(s.target.Member) && s.reliesOnEach(c) }))
		s.describe(ctx, s, only(chunks, undescribed))
	}
	chunks = slices.DeleteFunc(chunks, s.unwanted)
	for range maxRecounts {
		moving := only(chunks, func(c *chunk) bool { return short(c) && c.moving })
		if len(moving) == 0 || !timing.Pause(ctx, s.Timing.Tick) {
			break
		}
		s.count(ctx, moving, enough)
	}
	deleted := s.deleted(ctx, only(chunks, func(c *chunk) bool { return !c.Degree.Valid() && len(c.kept)+len(c.going) == 0 }))
	for _, c := range chunks {
		needed := short(c) && !deleted[c.Chunk] && s.mayBeSaved(c)
		if needed {
			s.needed = append(s.needed, c)
		}
		if needed || c.leaves(s.target.Member) || c.Claimed && c.Degree.Valid() {
			s.held.add(c, needed)
		}
	}
}

// duplicated reports whether staying holders have the very bodies that the target has.
func (s *survey) duplicated(c *chunk) bool {
	return c.leaves(s.target.Member) && !slices.ContainsFunc(c.going, func(h protocol.Holding) bool { return h.Member == s.target.Member && !c.keeps(h.Shard) })
}

// reliesOnEach reports whether one damaged body among the kept ones would make the chunk depend on the target.
func (s *survey) reliesOnEach(c *chunk) bool { return len(c.kept) <= max(int(c.Degree.Data), 1) }

// mayBeSaved reports whether the chunk could be restored if the target stayed and every holder that is off returned.
func (s *survey) mayBeSaved(c *chunk) bool {
	if !c.Degree.Valid() {
		// Only a former predecessor remembers the chunk. It is no owner's, if all owners have listed theirs.
		return len(c.going) > 0 || len(c.kept) == 0 && len(s.unlisted) > 0
	}
	possible := placement.Perceived(c.Degree, slices.Concat(c.kept, c.going)) + s.offFor(c) + len(s.goingOff)
	if s.earlierPeerOff() {
		possible++
	}
	return possible >= int(c.Degree.Data)
}

// findGoing asks the holders that go which bodies they have. One that is handing a body over still has it.
func (s *survey) findGoing(ctx context.Context, chunks []*chunk) {
	questions := map[protocol.Holder][]*chunk{}
	for _, p := range s.going {
		questions[p.Holder] = chunks
	}
	failures := s.ask(ctx, questions, nil, func(c *chunk, h protocol.Holder, a protocol.Answer) {
		if a.Held {
			c.going = append(c.going, protocol.Holding{Holder: h, Shard: a.Shard})
		}
	})
	for h, err := range failures {
		// A target that answers at all is probed.
		if h.Member != s.target.Member || rpc.Silent(err) {
			s.markOff(h, err)
		}
	}
}

// probe tries to read the chunks from the target, which has not admitted to having them. If that fails for another
// reason than that it lacks them, it counts as off.
func (s *survey) probe(ctx context.Context, chunks []*chunk) {
	for _, p := range slices.Clone(s.going) {
		if p.Member != s.target.Member {
			continue
		}
		ctx, fail := context.WithCancelCause(ctx)
		rpc.Each(chunks, wave, func(c *chunk) (protocol.Shard, error) { return s.Transfer.Probe(ctx, p.Peer, c.Chunk) }, func(c *chunk, shard protocol.Shard, err error) {
			if err == nil {
				c.going = append(c.going, protocol.Holding{Holder: p.Holder, Shard: shard})
			} else if !errors.Is(err, protocol.ErrNotHeld) {
				fail(err)
			}
		})
		if err := context.Cause(ctx); err != nil {
			s.markOff(p.Holder, err)
		}
		fail(nil)
	}
}

// checkLast has the kept bodies of the chunks read, since the target's are the only ones that could replace a damaged one.
func (s *survey) checkLast(ctx context.Context, chunks []*chunk) {
	total := int64(0)
	for _, c := range chunks {
		total += int64(c.Size) * int64(len(c.kept))
	}
	s.read(0, total)
	s.check(ctx, chunks, func(bytes int64) { s.read(bytes, 0) })
}

// deleted finds those of the chunks that one of the unlisted members has deleted. It asks the first staying holder after
// each chunk, which keeps its tombstone.
func (s *survey) deleted(ctx context.Context, chunks []*chunk) map[chord.ID]bool {
	slots := map[chord.Peer][]protocol.Slot{}
	for i := 0; i < len(chunks) && len(s.staying) > 0; i++ {
		id := chunks[i].Chunk
		replica := s.staying[firstAfter(s.staying, id)%len(s.staying)].Peer
		for owner := range s.unlisted {
			slots[replica] = append(slots[replica], protocol.Record{Kind: protocol.KindTombstone, Author: owner, Name: id[:]}.Slot())
		}
	}
	deleted := map[chord.ID]bool{}
	for replica, all := range slots {
		for page := range slices.Chunk(all, maxSlots) {
			found, err := rpc.Call(ctx, s.Endpoint, protocol.FetchRecords, replica, protocol.SlotQuery{Slots: page})
			if err != nil {
				s.Log.Debug("chunks count as not deleted, since their tombstones cannot be read", "peer", s.Roster.Name(replica.ID), "cause", err)
				break
			}
			for _, r := range found {
				if r.Kind == protocol.KindTombstone && s.unlisted[r.Author] && r.Verify() == nil {
					deleted[r.RingKey()] = true
				}
			}
		}
	}
	return deleted
}
