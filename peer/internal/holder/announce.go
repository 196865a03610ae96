package holder

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/ring/overlay"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

const (
	claimsPerPage = 1024
	maxArcs       = 512
	// An answer can change what there is to say, so a round has a few exchanges.
	maxExchanges = 3
)

// arc is one responsible peer's part of what is held here.
type arc struct {
	from  chord.ID
	peer  chord.Peer
	tally protocol.Tally
	// differed has the buckets that did not agree in the last round.
	differed protocol.BucketSet
	// done marks an arc with nothing more to say this round, and gone one to forget.
	done, gone bool
}

// Announcer tells responsible peers what a holder has, by digest first, and
// takes in the degrees and tombstones that they answer with. It is safe for
// concurrent use.
type Announcer struct {
	h     *Holder
	asked chan chan struct{}

	// Only Run uses these.
	arcs []*arc
	// tallied is the generation of the chunks that the tallies are for, or 0.
	tallied uint64
}

// NewAnnouncer returns an announcer that knows no arc yet.
func NewAnnouncer(h *Holder) *Announcer { return &Announcer{h: h, asked: make(chan chan struct{})} }

// Run announces every round until ctx ends.
func (a *Announcer) Run(ctx context.Context) {
	t := a.h.Ring.Timing
	for pause := t.Tick; ctx.Err() == nil; {
		wait, stop := context.WithTimeout(ctx, pause)
		done := make(chan struct{})
		select {
		case done = <-a.asked:
		case <-wait.Done():
		}
		stop()
		pause = t.Round
		if err := a.round(ctx); err != nil && ctx.Err() == nil {
			a.h.Ring.Log.Debug("an announcement failed", "cause", err)
			pause = t.Round / 4
		}
		close(done)
	}
}

// Refresh has a round made now, and waits for it as long as ctx allows.
func (a *Announcer) Refresh(ctx context.Context) {
	done := make(chan struct{})
	select {
	case a.asked <- done:
		timing.Pause(ctx, a.h.Ring.Timing.Stall, done)
	case <-ctx.Done():
	}
}

func (a *Announcer) round(ctx context.Context) (failures error) {
	for _, arc := range a.arcs {
		arc.done = false
	}
	for range maxExchanges {
		failures = errors.Join(a.survey(ctx), a.exchange(ctx))
		if slices.ContainsFunc(a.arcs, func(arc *arc) bool { return arc.gone }) {
			a.arcs, a.tallied = slices.DeleteFunc(a.arcs, func(arc *arc) bool { return arc.gone }), 0
		} else if !slices.ContainsFunc(a.arcs, func(arc *arc) bool { return !arc.done }) {
			break
		}
	}
	return failures
}

// exchange announces to all arcs at once. While one is slow, the others go on hearing from this peer.
func (a *Announcer) exchange(ctx context.Context) error {
	failures, over := make([]error, len(a.arcs)), make(chan struct{})
	var first, all sync.WaitGroup
	first.Add(len(a.arcs))
	for i, arc := range a.arcs {
		all.Go(func() {
			if !arc.done {
				failures[i] = a.announce(ctx, arc)
			}
			first.Done()
			for failures[i] == nil && !arc.gone && timing.Pause(ctx, a.h.Ring.Timing.Round, over) && !timing.Rang(over) {
				failures[i] = a.announce(ctx, arc)
			}
			arc.gone = arc.gone || failures[i] != nil
		})
	}
	first.Wait()
	close(over)
	all.Wait()
	return errors.Join(failures...)
}

// survey brings the tallies up to date, and looks up the arcs of copies that are on none.
func (a *Announcer) survey(ctx context.Context) error {
	generation := a.h.Chunks.Generation()
	if generation == a.tallied {
		return nil
	}
	homeless, err := a.tally()
	if err != nil {
		return err
	}
	// The arcs that are known must not wait long for the others.
	ctx, cancel := context.WithTimeout(ctx, a.h.Ring.Timing.Stall/2)
	defer cancel()
	for len(homeless) > 0 && len(a.arcs) < maxArcs {
		// At random, so that a key whose lookup always fails does not hide the rest.
		key := homeless[rand.IntN(len(homeless))].ID
		found, failed := a.h.Ring.Lookup(ctx, key)
		if failed != nil {
			return failed
		}
		next := &arc{from: key, peer: found.Peer}
		if found.Predecessor != nil && key.Within(found.Predecessor.ID, found.Peer.ID) {
			next.from = found.Predecessor.ID
			a.arcs = append(a.arcs, next)
		} else {
			err = fmt.Errorf("%s does not know its arc yet", a.h.Ring.Roster.Name(found.Peer.ID))
		}
		homeless = slices.DeleteFunc(homeless, func(c state.Copy) bool {
			on := c.ID == key || c.ID.Within(next.from, next.peer.ID)
			if on {
				next.tally.AddCopy(c.ID, c.Shard, c.Standing)
			}
			return on
		})
	}
	if err == nil {
		a.tallied = generation
	}
	return err
}

func (a *Announcer) tally() (homeless []state.Copy, err error) {
	for _, arc := range a.arcs {
		arc.tally = protocol.Tally{}
	}
	last := 0 // copies come in ring order, so mostly on the same arc
	err = a.h.Chunks.Scan(chord.ID{}, chord.ID{}, func(c state.Copy) bool {
		for i := range a.arcs {
			if arc := a.arcs[(last+i)%len(a.arcs)]; c.ID.Within(arc.from, arc.peer.ID) {
				arc.tally.AddCopy(c.ID, c.Shard, c.Standing)
				last = (last + i) % len(a.arcs)
				return true
			}
		}
		homeless = append(homeless, c)
		return true
	})
	return homeless, err
}

func (a *Announcer) announce(ctx context.Context, arc *arc) error {
	ring := a.h.Ring
	reply, err := overlay.Call(ctx, ring, protocol.Announce, arc.peer, protocol.Announcement{Holder: ring.Self, From: arc.from, Sum: arc.tally.Total()})
	if arc.gone = reply.Moved; err != nil || reply.Moved {
		return err
	}
	if len(reply.News) > 0 {
		return a.believe(reply.News)
	}
	differing := arc.tally.Differing(reply.Buckets)
	claim := differing
	for i := 0; i < len(claim) && !reply.Eager; i++ {
		// A STORED or REMOVED on its way makes a bucket differ for a moment.
		claim[i] &= arc.differed[i]
	}
	arc.differed, arc.done = differing, true
	arc.gone = differing.Len() == 0 && arc.tally == protocol.Tally{}
	if claim.Len() == 0 {
		return nil
	}
	return a.claim(ctx, arc, claim)
}

// claim lists the bodies in some buckets of an arc.
func (a *Announcer) claim(ctx context.Context, arc *arc, buckets protocol.BucketSet) error {
	var ids []chord.ID
	shards := map[chord.ID]protocol.Shard{}
	flush := func(sweep *protocol.BucketSet) error {
		descriptors, err := a.h.Chunks.Descriptors(ids)
		if err != nil {
			return err
		}
		page := protocol.Claims{Descriptors: descriptors, Sweep: sweep}
		for _, desc := range descriptors {
			page.Shards = append(page.Shards, shards[desc.ID()])
		}
		ids = ids[:0]
		clear(shards)
		verdicts, err := overlay.Call(ctx, a.h.Ring, protocol.Claim, arc.peer, page)
		if err != nil {
			return err
		}
		var news []protocol.News
		var tombstones []protocol.Record
		for i, v := range verdicts[:min(len(verdicts), len(descriptors))] {
			if news = append(news, protocol.News{Chunk: descriptors[i].ID(), Standing: v.Standing, Sure: v.Sure}); v.Tombstone != nil {
				tombstones = append(tombstones, *v.Tombstone)
			}
		}
		return errors.Join(a.h.Bury(tombstones), a.believe(news))
	}
	var failed error
	err := a.h.Chunks.Scan(arc.from, arc.peer.ID, func(c state.Copy) bool {
		if buckets.Has(c.ID) {
			if ids, shards[c.ID] = append(ids, c.ID), c.Shard; len(ids) == claimsPerPage {
				failed = flush(nil)
			}
		}
		return failed == nil
	})
	if err = errors.Join(err, failed); err != nil {
		return err
	}
	return flush(&buckets)
}

// believe stores standings. A peer that has not heard all holders can only raise a degree.
func (a *Announcer) believe(news []protocol.News) error {
	standings := make(map[chord.ID]protocol.Standing, len(news))
	for _, n := range news {
		held, has, err := a.h.Chunks.Get(n.Chunk)
		if err != nil {
			return err
		}
		if has && (n.Sure || n.Standing.Perceived >= held.Standing.Perceived) {
			standings[n.Chunk] = n.Standing
		}
	}
	return a.h.Chunks.SetStandings(standings)
}
