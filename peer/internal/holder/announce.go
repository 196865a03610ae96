package holder

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/ring/digest"
	"github.com/ringvault/ringvault/peer/internal/ring/overlay"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

const (
	claimsPerPage = 1024
	maxArcs       = 512
	// An answer can change what there is to announce, so a round has up to maxExchanges exchanges.
	maxExchanges = 3
)

// arc is a responsible peer's range of keys, with the digest of the bodies held here that lie in it.
type arc struct {
	from  chord.ID
	peer  chord.Peer
	tally protocol.Tally
	// differed has the buckets that did not agree in the last round.
	differed protocol.BucketSet
	// done marks an arc that needs no further exchange in this round, and gone one that is to be forgotten.
	done, gone bool
}

// Announcer tells each responsible peer which bodies this peer holds on its arc: a digest every round, and a list only
// where the digests differ. It stores the degrees and obeys the tombstones that come back. It is safe for concurrent use.
type Announcer struct {
	self      protocol.Holder
	store     *Store
	chunks    *state.Chunks
	router    *overlay.Router
	endpoint  *rpc.Endpoint
	nameOf    func(chord.ID) string
	timing    timing.Timing
	random    *rand.Rand
	log       *slog.Logger
	refreshes chan chan struct{}

	// Only Run uses these.
	arcs []*arc
	// digested is the generation of the chunks that the digests are for, or 0.
	digested uint64
}

// Run announces every round until ctx ends.
func (a *Announcer) Run(ctx context.Context) {
	t := a.timing
	for pause := t.Tick; ctx.Err() == nil; {
		wait, stop := context.WithTimeout(ctx, pause)
		done := make(chan struct{})
		select {
		case done = <-a.refreshes:
		case <-wait.Done():
		}
		stop()
		pause = t.Round
		if err := a.round(ctx); err != nil && ctx.Err() == nil {
			a.log.Debug("an announcement failed", "cause", err)
			pause = t.Round / 4
		}
		close(done)
	}
}

// Refresh has a round made now, and waits for it as long as ctx allows.
func (a *Announcer) Refresh(ctx context.Context) {
	done := make(chan struct{})
	select {
	case a.refreshes <- done:
		timing.Pause(ctx, a.timing.Stall, done)
	case <-ctx.Done():
	}
}

func (a *Announcer) round(ctx context.Context) (failures error) {
	for _, arc := range a.arcs {
		arc.done = false
	}
	for range maxExchanges {
		failures = errors.Join(a.findArcs(ctx), a.exchange(ctx))
		if slices.ContainsFunc(a.arcs, func(arc *arc) bool { return arc.gone }) {
			a.arcs, a.digested = slices.DeleteFunc(a.arcs, func(arc *arc) bool { return arc.gone }), 0
		} else if !slices.ContainsFunc(a.arcs, func(arc *arc) bool { return !arc.done }) {
			break
		}
	}
	return failures
}

// exchange announces to all arcs at once. While it waits for a slow responsible peer, it repeats the other
// announcements every round, so that those peers do not take this one for dead.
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
			for failures[i] == nil && !arc.gone && timing.Pause(ctx, a.timing.Round, over) && !timing.Fired(over) {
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

// findArcs brings the digests up to date, and looks up the responsible peers of bodies that are on no known arc.
func (a *Announcer) findArcs(ctx context.Context) error {
	generation := a.chunks.Generation()
	if generation == a.digested {
		return nil
	}
	unassigned, err := a.computeDigests()
	if err != nil {
		return err
	}
	// Slow lookups must not hold up the announcements to the arcs that are known.
	ctx, cancel := context.WithTimeout(ctx, a.timing.Stall/2)
	defer cancel()
	for len(unassigned) > 0 && len(a.arcs) < maxArcs {
		// The key is picked at random, so that one whose lookup always fails does not block the rest.
		key := unassigned[a.random.IntN(len(unassigned))].ID
		found, failed := a.router.Lookup(ctx, key)
		if failed != nil {
			return failed
		}
		next := &arc{from: key, peer: found.Peer}
		if found.Predecessor != nil && key.Within(found.Predecessor.ID, found.Peer.ID) {
			next.from = found.Predecessor.ID
			a.arcs = append(a.arcs, next)
		} else {
			err = fmt.Errorf("%s does not know its arc yet", a.nameOf(found.Peer.ID))
		}
		unassigned = slices.DeleteFunc(unassigned, func(c state.Copy) bool {
			on := c.ID == key || c.ID.Within(next.from, next.peer.ID)
			if on {
				next.tally.AddCopy(c.ID, c.Shard, c.Standing)
			}
			return on
		})
	}
	if err == nil {
		a.digested = generation
	}
	return err
}

func (a *Announcer) computeDigests() (unassigned []state.Copy, err error) {
	for _, arc := range a.arcs {
		arc.tally = protocol.Tally{}
	}
	last := 0 // copies come in ring order, so mostly on the same arc
	err = a.chunks.Scan(chord.ID{}, chord.ID{}, func(c state.Copy) bool {
		for i := range a.arcs {
			if arc := a.arcs[(last+i)%len(a.arcs)]; c.ID.Within(arc.from, arc.peer.ID) {
				arc.tally.AddCopy(c.ID, c.Shard, c.Standing)
				last = (last + i) % len(a.arcs)
				return true
			}
		}
		unassigned = append(unassigned, c)
		return true
	})
	return unassigned, err
}

// announce compares one arc's digest with its responsible peer, and lists the bodies in the buckets that differ.
func (a *Announcer) announce(ctx context.Context, arc *arc) error {
	var reply protocol.AnnounceReply
	var before protocol.BucketSet
	return digest.Compare(&arc.tally, func(sum protocol.Sum) (_ protocol.Buckets, err error) {
		reply, err = rpc.Call(ctx, a.endpoint, protocol.Announce, arc.peer, protocol.Announcement{Holder: a.self, From: arc.from, Sum: sum})
		if arc.gone = reply.Moved; err != nil || reply.Moved {
			return nil, err
		}
		if len(reply.News) > 0 {
			return nil, a.storeStandings(reply.News)
		}
		before, arc.differed, arc.done = arc.differed, protocol.BucketSet{}, true
		arc.gone = len(reply.Buckets) == 0 && arc.tally == protocol.Tally{}
		return reply.Buckets, nil
	}, func(buckets protocol.BucketSet) (bool, error) {
		arc.differed = buckets
		// A STORED or REMOVED on its way makes a bucket differ for a moment, so a bucket must differ twice.
		for i := 0; i < len(buckets) && !reply.Eager; i++ {
			buckets[i] &= before[i]
		}
		if buckets.Len() == 0 {
			return false, nil
		}
		return false, a.claim(ctx, arc, buckets)
	})
}

// claim sends CLAIM for the bodies in some buckets of an arc. Its last page has the responsible peer forget the bodies
// in those buckets that were not listed.
func (a *Announcer) claim(ctx context.Context, arc *arc, buckets protocol.BucketSet) error {
	var ids []chord.ID
	shards := map[chord.ID]protocol.Shard{}
	flush := func(sweep *protocol.BucketSet) error {
		descriptors, err := a.chunks.Descriptors(ids)
		if err != nil {
			return err
		}
		page := protocol.Claims{Descriptors: descriptors, Sweep: sweep}
		for _, desc := range descriptors {
			page.Shards = append(page.Shards, shards[desc.ID()])
		}
		ids = ids[:0]
		clear(shards)
		verdicts, err := rpc.Call(ctx, a.endpoint, protocol.Claim, arc.peer, page)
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
		return errors.Join(a.store.Delete(ctx, tombstones), a.storeStandings(news))
	}
	var failed error
	err := a.chunks.Scan(arc.from, arc.peer.ID, func(c state.Copy) bool {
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

// storeStandings stores what responsible peers say of held bodies. One whose arc is not settled may only raise a degree.
func (a *Announcer) storeStandings(news []protocol.News) error {
	standings := make(map[chord.ID]protocol.Standing, len(news))
	for _, n := range news {
		held, has, err := a.chunks.Get(n.Chunk)
		if err != nil {
			return err
		}
		if has && (n.Sure || n.Standing.Perceived >= held.Standing.Perceived) {
			standings[n.Chunk] = n.Standing
		}
	}
	return a.chunks.SetStandings(standings)
}
