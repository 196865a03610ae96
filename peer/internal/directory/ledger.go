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
	// tally is what its announcement should say.
	tally protocol.Tally
	news  map[chord.ID]struct{}
}

type claim struct {
	by       *holder
	shard    protocol.Shard
	standing protocol.Standing
	// fresh spares the claim at the holder's next sweep.
	fresh bool
}

type entry struct {
	owner     unique.Handle[protocol.MemberID]
	size      uint32
	degree    protocol.Degree
	perceived uint8
	zoneProof bool
	// urgent skips the wait for holders that may return.
	urgent  bool
	mending bool
	claims  []claim
	// short and surplus say since when the chunk has too few bodies, or too many.
	short, surplus time.Time
	// hold keeps repair off while the chunk's sender is still at work.
	hold time.Time
	// blockedBy is the failed repair that this one would only repeat.
	blockedBy *block
	doubt     *doubt
}

// doubt keeps a false claim from counting until the chunk has been repaired. It
// runs out, since anyone can send the REMOVED that raises it.
type doubt struct {
	of    chord.ID
	until time.Time
}

// doubted lists the peer whose claim does not count, if there is one.
func (e *entry) doubted(now time.Time) []chord.ID {
	if e.doubt == nil || now.After(e.doubt.until) {
		return nil
	}
	return []chord.ID{e.doubt.of}
}

// ledger lists the holders of each chunk on this peer's arc. It does no I/O,
// reads no clock, and is not safe for concurrent use.
type ledger struct {
	self    chord.ID
	timing  timing.Timing
	entries map[chord.ID]*entry
	holders map[chord.ID]*holder
	// wanting has the entries that are below their degree.
	wanting map[chord.ID]*entry
	blocks  map[class]*block

	// The arc is (from, self]. On its part (settled, self] all holders have been heard.
	from, settled    chord.ID
	known, anyStable bool
	grown            time.Time
}

func newLedger(self chord.ID, t timing.Timing) *ledger {
	return &ledger{self: self, timing: t, entries: map[chord.ID]*entry{}, holders: map[chord.ID]*holder{}, wanting: map[chord.ID]*entry{}, blocks: map[class]*block{}}
}

func (l *ledger) mine(id chord.ID) bool { return !l.known || id.Within(l.from, l.self) }

func (l *ledger) sure(id chord.ID) bool { return l.anyStable && id.Within(l.settled, l.self) }

func (l *ledger) stable() bool { return l.anyStable && l.settled == l.from }

// setArc follows a change of predecessor.
func (l *ledger) setArc(from chord.ID, now time.Time) {
	if l.known && from == l.from {
		return
	}
	shrinks := func(old chord.ID) bool { return from != l.self && from.Within(old, l.self) }
	if !l.known || !shrinks(l.from) {
		l.grown = now
		for _, h := range l.holders {
			h.synced = false
		}
	}
	if l.anyStable && shrinks(l.settled) {
		l.settled = from
	}
	l.from, l.known = from, true
	for id := range l.entries {
		if !l.mine(id) {
			l.forget(id)
		}
	}
}

// settle reports whether the whole arc has just become sure.
func (l *ledger) settle(now time.Time) bool {
	if !l.known || l.stable() || now.Sub(l.grown) < l.timing.Settle {
		return false
	}
	l.settled, l.anyStable = l.from, true
	// Holders did not believe a shortfall before.
	for id, e := range l.wanting {
		for _, c := range e.claims {
			c.by.tell(id)
		}
	}
	return true
}

func (h *holder) tell(id chord.ID) {
	// What does not fit is found when the tallies are compared.
	if len(h.news) < maxNews {
		h.news[id] = struct{}{}
	}
}

// hear notes a sign of life. Only a holder's own word may change its address or zone.
func (l *ledger) hear(who protocol.Holder, direct bool, now time.Time) (*holder, error) {
	h := l.holders[who.Peer.ID]
	if h == nil {
		if len(l.holders) >= maxHolders {
			return nil, errors.New("too many peers claim chunks here")
		}
		h = &holder{Holder: who, news: map[chord.ID]struct{}{}}
		l.holders[who.Peer.ID] = h
	}
	h.heard = now
	if h.away || direct && h.Holder != who {
		if h.away = false; direct {
			h.Holder = who
		}
		l.reassessAll(h, now)
		l.unblock()
	}
	return h, nil
}

func (l *ledger) markAway(h *holder, now time.Time) {
	if !h.away {
		h.away = true
		l.reassessAll(h, now)
	}
}

func (l *ledger) reassessAll(h *holder, now time.Time) {
	for id, e := range l.entries {
		if e.claimOf(h) >= 0 {
			l.reassess(id, e, now)
		}
	}
}

// dismiss forgets a holder that will not be back.
func (l *ledger) dismiss(h *holder, now time.Time) {
	for id := range l.entries {
		l.strike(id, h, now)
	}
	delete(l.holders, h.Peer.ID)
}

func (e *entry) claimOf(h *holder) int {
	return slices.IndexFunc(e.claims, func(c claim) bool { return c.by == h })
}

// enter gives a chunk's entry, or nil if the chunk has no place here.
func (l *ledger) enter(id chord.ID, d protocol.Descriptor, now time.Time) *entry {
	e := l.entries[id]
	if e == nil && l.mine(id) && len(l.entries) < maxEntries {
		e = &entry{owner: unique.Make(d.Owner), degree: d.Degree, size: uint32(d.BodyLength()), hold: now.Add(l.timing.Settle)}
		l.entries[id] = e
		if earliest := now.Add(-l.timing.Settle / 2); !l.sure(id) && l.grown.Before(earliest) {
			l.grown = earliest // the arc is not settled while chunks keep coming in
		}
	}
	return e
}

func (l *ledger) claim(id chord.ID, e *entry, h *holder, shard protocol.Shard, now time.Time) protocol.Standing {
	if int(shard) >= e.degree.Distinct() || h.Member == e.owner.Value() || slices.Contains(e.doubted(now), h.Peer.ID) {
		if len(e.claims) == 0 {
			l.forget(id)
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
		i, _ = slices.BinarySearchFunc(e.claims, h, func(c claim, h *holder) int { return placement.Clockwise(l.self, c.by.Peer.ID, h.Peer.ID) })
		e.claims = slices.Insert(e.claims, i, claim{by: h})
	}
	e.claims[i].shard, e.claims[i].fresh = shard, true
	h.tally.AddCopy(id, shard, e.claims[i].standing)
	l.reassess(id, e, now)
	return e.claims[i].standing
}

// strike takes a holder off a chunk's list. Its body is gone, so there is nothing to wait for.
func (l *ledger) strike(id chord.ID, h *holder, now time.Time) {
	e := l.entries[id]
	if e == nil || e.claimOf(h) < 0 {
		return
	}
	i := e.claimOf(h)
	h.tally.AddCopy(id, e.claims[i].shard, e.claims[i].standing)
	if e.claims = slices.Delete(e.claims, i, i+1); len(e.claims) == 0 {
		l.forget(id)
		return
	}
	e.urgent = true
	l.reassess(id, e, now)
}

// sweep strikes the holder off the chunks in some buckets that it has not claimed since the last sweep.
func (l *ledger) sweep(h *holder, buckets protocol.BucketSet, now time.Time) {
	for id, e := range l.entries {
		if !buckets.Has(id) {
			continue
		}
		switch i := e.claimOf(h); {
		case i < 0:
		case e.claims[i].fresh:
			e.claims[i].fresh = false
		default:
			l.strike(id, h, now)
		}
	}
	h.synced = true
}

func (l *ledger) forget(id chord.ID) {
	if e := l.entries[id]; e != nil {
		for _, c := range e.claims {
			c.by.tally.AddCopy(id, c.shard, c.standing)
		}
	}
	delete(l.entries, id)
	delete(l.wanting, id)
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

// reassess works out all that follows from an entry's claims.
func (l *ledger) reassess(id chord.ID, e *entry, now time.Time) {
	live := e.live()
	keep := placement.Keepers(e.degree, live)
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
			c.by.tell(id)
		}
	}
	switch {
	case len(live) == len(keep):
		e.surplus = time.Time{}
	case e.surplus.IsZero():
		e.surplus = now
	}
	switch {
	case len(keep) == e.degree.Total():
		e.short, e.hold, e.urgent = time.Time{}, time.Time{}, false
		delete(l.wanting, id)
	case e.short.IsZero():
		e.short = now
		l.wanting[id] = e
	}
}
