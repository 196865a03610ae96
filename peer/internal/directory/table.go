package directory

import (
	"errors"
	"slices"
	"time"
	"unique"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/placement"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/protocol"
)

const (
	maxEntries = 4 << 20
	maxClaims  = 96
	maxHolders = 4096
	maxNews    = 16 << 10
)

// holder is a peer that has bodies on this arc.
type holder struct {
	protocol.Holder
	heard time.Time
	// away marks a holder whose bodies do not count until it is heard again.
	away    bool
	probing bool
	// synced says that it has listed its bodies since the arc last grew.
	synced bool
	// tally is the digest that its announcement should have, and news the chunks whose standing it has yet to hear.
	tally protocol.Tally
	news  map[chord.ID]struct{}
}

// claim is a holder's statement that it has a body of a chunk.
type claim struct {
	by       *holder
	shard    protocol.Shard
	standing protocol.Standing
	// fresh says that the holder has repeated the claim since its last sweep.
	fresh bool
}

// entry is what the responsible peer knows of one chunk.
type entry struct {
	owner     unique.Handle[protocol.MemberID]
	size      uint32
	degree    protocol.Degree
	perceived uint8
	zoneProof bool
	// urgent skips the wait for holders that may return.
	urgent    bool
	repairing bool
	claims    []claim
	// shortSince and surplusSince say since when the chunk has too few bodies or too many, or are zero.
	shortSince, surplusSince time.Time
	// graceUntil keeps repair off while the chunk's sender is still at work.
	graceUntil time.Time
	// blockedBy postpones the repair after a failure that it would only repeat.
	blockedBy *block
	dispute   *dispute
}

// dispute keeps a claim that was reported false from counting while the chunk is repaired. It expires, since any member
// can send the REMOVED that reports it.
type dispute struct {
	of    chord.ID
	until time.Time
}

// disputed lists the peer whose claim does not count, if there is one.
func (e *entry) disputed(now time.Time) []chord.ID {
	if e.dispute == nil || now.After(e.dispute.until) {
		return nil
	}
	return []chord.ID{e.dispute.of}
}

// replicaTable lists the holders of each chunk on this peer's arc. It does no I/O, reads no clock, and is not safe for
// concurrent use.
type replicaTable struct {
	self    chord.ID
	timing  timing.Timing
	entries map[chord.ID]*entry
	holders map[chord.ID]*holder
	// underReplicated has the entries that are below their degree.
	underReplicated map[chord.ID]*entry
	blocks          map[class]*block

	// The arc is (from, self], if known, and it last grew at the time grown. If anyStable, all holders have been heard
	// for its part (settled, self].
	from, settled    chord.ID
	known, anyStable bool
	grown            time.Time
}

func newReplicaTable(self chord.ID, t timing.Timing) *replicaTable {
	return &replicaTable{self: self, timing: t, entries: map[chord.ID]*entry{}, holders: map[chord.ID]*holder{}, underReplicated: map[chord.ID]*entry{}, blocks: map[class]*block{}}
}

func (rt *replicaTable) onArc(id chord.ID) bool { return !rt.known || id.Within(rt.from, rt.self) }

// sure reports whether the chunk is on the settled part of the arc, where a low count means that bodies are missing.
func (rt *replicaTable) sure(id chord.ID) bool { return rt.anyStable && id.Within(rt.settled, rt.self) }

func (rt *replicaTable) stable() bool { return rt.anyStable && rt.settled == rt.from }

// setArc follows a change of predecessor.
func (rt *replicaTable) setArc(from chord.ID, now time.Time) {
	if rt.known && from == rt.from {
		return
	}
	shrinks := func(old chord.ID) bool { return from != rt.self && from.Within(old, rt.self) }
	if !rt.known || !shrinks(rt.from) {
		rt.grown = now
		for _, h := range rt.holders {
			h.synced = false
		}
	}
	if rt.anyStable && shrinks(rt.settled) {
		rt.settled = from
	}
	rt.from, rt.known = from, true
	for id := range rt.entries {
		if !rt.onArc(id) {
			rt.forget(id)
		}
	}
}

// settle marks the whole arc settled once it has not grown for Timing.Settle, and reports whether it did so now.
func (rt *replicaTable) settle(now time.Time) bool {
	if !rt.known || rt.stable() || now.Sub(rt.grown) < rt.timing.Settle {
		return false
	}
	rt.settled, rt.anyStable = rt.from, true
	// Holders ignore a lowered degree from an arc that is not settled, so they must be told again.
	for id, e := range rt.underReplicated {
		for _, c := range e.claims {
			c.by.queueNews(id)
		}
	}
	return true
}

func (h *holder) queueNews(id chord.ID) {
	// News that does not fit reaches the holder when the digests are compared.
	if len(h.news) < maxNews {
		h.news[id] = struct{}{}
	}
}

// heardFrom notes that a holder is alive. Only a direct message from the holder may change its address or zone.
func (rt *replicaTable) heardFrom(who protocol.Holder, direct bool, now time.Time) (*holder, error) {
	h := rt.holders[who.Peer.ID]
	if h == nil {
		if len(rt.holders) >= maxHolders {
			return nil, errors.New("too many peers claim chunks here")
		}
		h = &holder{Holder: who, news: map[chord.ID]struct{}{}}
		rt.holders[who.Peer.ID] = h
	}
	h.heard = now
	if h.away || direct && h.Holder != who {
		if h.away = false; direct {
			h.Holder = who
		}
		rt.reassessAll(h, now)
		rt.unblock()
	}
	return h, nil
}

func (rt *replicaTable) markAway(h *holder, now time.Time) {
	if !h.away {
		h.away = true
		rt.reassessAll(h, now)
	}
}

func (rt *replicaTable) reassessAll(h *holder, now time.Time) {
	for id, e := range rt.entries {
		if e.claimOf(h) >= 0 {
			rt.reassess(id, e, now)
		}
	}
}

// removeHolder forgets a holder that will not be back.
func (rt *replicaTable) removeHolder(h *holder, now time.Time) {
	for id := range rt.entries {
		rt.removeClaim(id, h, now)
	}
	delete(rt.holders, h.Peer.ID)
}

func (e *entry) claimOf(h *holder) int {
	return slices.IndexFunc(e.claims, func(c claim) bool { return c.by == h })
}

// ensureEntry finds or creates a chunk's entry. It gives nil if the chunk is off the arc or the table is full.
func (rt *replicaTable) ensureEntry(id chord.ID, d protocol.Descriptor, now time.Time) *entry {
	e := rt.entries[id]
	if e == nil && rt.onArc(id) && len(rt.entries) < maxEntries {
		e = &entry{owner: unique.Make(d.Owner), degree: d.Degree, size: uint32(d.BodyLength()), graceUntil: now.Add(rt.timing.Settle)}
		rt.entries[id] = e
		if earliest := now.Add(-rt.timing.Settle / 2); !rt.sure(id) && rt.grown.Before(earliest) {
			rt.grown = earliest // the arc is not settled while chunks keep coming in
		}
	}
	return e
}

// claim records that h has a body, unless the claim is invalid or disputed. Adding a body to a digest again removes it.
func (rt *replicaTable) claim(id chord.ID, e *entry, h *holder, shard protocol.Shard, now time.Time) protocol.Standing {
	if int(shard) >= e.degree.Distinct() || h.Member == e.owner.Value() || slices.Contains(e.disputed(now), h.Peer.ID) {
		if len(e.claims) == 0 {
			rt.forget(id)
		}
		return protocol.Standing{}
	}
	i := e.claimOf(h)
	switch {
	case i >= 0:
		h.tally.AddCopy(id, e.claims[i].shard, e.claims[i].standing)
	case len(e.claims) >= maxClaims:
		return protocol.Standing{}
	default:
		i, _ = slices.BinarySearchFunc(e.claims, h, func(c claim, h *holder) int { return placement.Clockwise(rt.self, c.by.Peer.ID, h.Peer.ID) })
		e.claims = slices.Insert(e.claims, i, claim{by: h})
	}
	e.claims[i].shard, e.claims[i].fresh = shard, true
	h.tally.AddCopy(id, shard, e.claims[i].standing)
	rt.reassess(id, e, now)
	return e.claims[i].standing
}

// removeClaim takes a holder off a chunk's list. The body is gone, so its repair becomes urgent.
func (rt *replicaTable) removeClaim(id chord.ID, h *holder, now time.Time) {
	e := rt.entries[id]
	if e == nil || e.claimOf(h) < 0 {
		return
	}
	i := e.claimOf(h)
	h.tally.AddCopy(id, e.claims[i].shard, e.claims[i].standing)
	if e.claims = slices.Delete(e.claims, i, i+1); len(e.claims) == 0 {
		rt.forget(id)
		return
	}
	e.urgent = true
	rt.reassess(id, e, now)
}

// sweep removes the holder's claims in some buckets that it has not repeated since the last sweep.
func (rt *replicaTable) sweep(h *holder, buckets protocol.BucketSet, now time.Time) {
	for id, e := range rt.entries {
		if !buckets.Has(id) {
			continue
		}
		switch i := e.claimOf(h); {
		case i < 0:
		case e.claims[i].fresh:
			e.claims[i].fresh = false
		default:
			rt.removeClaim(id, h, now)
		}
	}
	h.synced = true
}

func (rt *replicaTable) forget(id chord.ID) {
	if e := rt.entries[id]; e != nil {
		for _, c := range e.claims {
			c.by.tally.AddCopy(id, c.shard, c.standing)
		}
	}
	delete(rt.entries, id)
	delete(rt.underReplicated, id)
}

// live lists the bodies that count, in ring order.
func (e *entry) live() []protocol.Holding {
	held := make([]protocol.Holding, 0, len(e.claims))
	for _, c := range e.claims {
		if !c.by.away {
			held = append(held, protocol.Holding{Holder: c.by.Holder, Shard: c.shard})
		}
	}
	return held
}

// reassess derives an entry's perceived degree, its holders' standings and its need of repair from its claims.
func (rt *replicaTable) reassess(id chord.ID, e *entry, now time.Time) {
	live := e.live()
	keep := placement.Needed(e.degree, live)
	perceived := len(keep)
	if e.degree.Replicated() {
		perceived = placement.Perceived(e.degree, live)
	}
	e.perceived, e.zoneProof, e.blockedBy = uint8(perceived), placement.ZoneProof(e.degree, live), nil
	for i := range e.claims {
		c := &e.claims[i]
		standing := protocol.Standing{Perceived: e.perceived, Surplus: !c.by.away && !placement.Has(keep, c.by.Peer.ID)}
		if standing != c.standing {
			c.by.tally.AddCopy(id, c.shard, c.standing)
			c.by.tally.AddCopy(id, c.shard, standing)
			c.standing = standing
			c.by.queueNews(id)
		}
	}
	switch {
	case len(live) == len(keep):
		e.surplusSince = time.Time{}
	case e.surplusSince.IsZero():
		e.surplusSince = now
	}
	switch {
	case len(keep) == e.degree.Total():
		e.shortSince, e.graceUntil, e.urgent = time.Time{}, time.Time{}, false
		delete(rt.underReplicated, id)
	case e.shortSince.IsZero():
		e.shortSince = now
		rt.underReplicated[id] = e
	}
}
