package records

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/ring/digest"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/protocol"
)

const (
	maxStamps  = 32 << 10
	fetchBatch = 1024
	maxSpans   = 256
)

// share is the part of a span that one replica stores: the records whose Copies is at least minCopies.
type share struct {
	span      protocol.Span
	minCopies uint8
}

// summary is the digest of a share.
type summary struct {
	protocol.Tally
	// widest is the most copies that any of the records asks for.
	widest uint8
}

// summaries caches each share's summary until the records change, so that an idle peer does not read its disk.
type summaries struct {
	mu         sync.Mutex // guards the fields below
	generation uint64
	of         map[share]*summary
}

func (rp *Replica) summarise(sh share) (*summary, error) {
	cache := &rp.summaries
	cache.mu.Lock()
	defer cache.mu.Unlock()
	if g := rp.cfg.DB.Generation(); g != cache.generation || len(cache.of) >= maxSpans {
		cache.generation, cache.of = g, map[share]*summary{}
	}
	if sum := cache.of[sh]; sum != nil {
		return sum, nil
	}
	sum := new(summary)
	err := rp.cfg.DB.Stamps(sh.span, func(st protocol.Stamp, copies uint8) bool {
		if copies >= sh.minCopies {
			sum.Add(st.Slot.Key, st.Sum)
			sum.widest = max(sum.widest, copies)
		}
		return true
	})
	if err == nil {
		cache.of[sh] = sum
	}
	return sum, err
}

// Compare answers COMPARE.
func (rp *Replica) Compare(_ context.Context, _ protocol.Identity, q protocol.SpanSum) (protocol.Buckets, error) {
	sh := share{q.Span, q.MinCopies}
	rp.assignments.note(sh)
	sum, err := rp.summarise(sh)
	if err != nil {
		return nil, err
	}
	return sum.Against(q.Sum), nil
}

// Stamps answers STAMPS.
func (rp *Replica) Stamps(_ context.Context, _ protocol.Identity, q protocol.StampQuery) (page protocol.StampPage, err error) {
	err = rp.cfg.DB.Stamps(q.Span, func(st protocol.Stamp, copies uint8) bool {
		if copies >= q.MinCopies && q.Buckets.Has(st.Slot.Key) {
			page.Stamps = append(page.Stamps, st)
		}
		page.Cut = len(page.Stamps) >= maxStamps
		return !page.Cut
	})
	return page, err
}

// Fetch answers FETCHRECORDS. It reads a few slots at a time, so that large records never pile up in memory.
func (rp *Replica) Fetch(_ context.Context, _ protocol.Identity, q protocol.SlotQuery) (recs []protocol.Record, err error) {
	for slots := range slices.Chunk(q.Slots[:min(len(q.Slots), fetchBatch)], 32) {
		more, err := rp.cfg.DB.Fetch(q.Roster, slots)
		if err != nil {
			return nil, err
		}
		recs = append(recs, more...)
		if n := fitting(recs); n < len(recs) {
			return recs[:n], nil
		}
	}
	return recs, nil
}

// reconcile leaves this peer and another with the same records in a share.
func (rp *Replica) reconcile(ctx context.Context, with chord.Peer, sh share) error {
	mine, err := rp.summarise(sh)
	if err != nil {
		return err
	}
	return digest.Compare(&mine.Tally, func(sum protocol.Sum) (protocol.Buckets, error) {
		return rpc.Call(ctx, rp.cfg.Endpoint, protocol.CompareSpan, with, protocol.SpanSum{Span: sh.span, MinCopies: sh.minCopies, Sum: sum})
	}, func(buckets protocol.BucketSet) (bool, error) {
		return rp.exchange(ctx, with, protocol.StampQuery{Span: sh.span, MinCopies: sh.minCopies, Buckets: buckets})
	})
}

// exchange fetches the records in some buckets that this peer lacks, and sends those that the other lacks.
func (rp *Replica) exchange(ctx context.Context, with chord.Peer, q protocol.StampQuery) (tooMuch bool, err error) {
	theirs, err := rpc.Call(ctx, rp.cfg.Endpoint, protocol.ListStamps, with, q)
	if err != nil {
		return false, err
	}
	mine, err := rp.Stamps(ctx, protocol.Identity{}, q)
	if tooMuch = (mine.Cut || theirs.Cut) && q.Buckets.Len() > 1; tooMuch || err != nil {
		return tooMuch, err
	}
	pull := rp.copyRecords(ctx, with, q.Span.Roster, lacking(theirs.Stamps, mine.Stamps), func(recs []protocol.Record) error { return rp.store(ctx, recs) })
	push := rp.copyRecords(ctx, rp.cfg.Self.Peer, q.Span.Roster, lacking(mine.Stamps, theirs.Stamps), func(recs []protocol.Record) error {
		_, err := rp.send(ctx, with, recs)
		return err
	})
	return false, errors.Join(pull, push)
}

// lacking gives the slots of those stamps that others does not have.
func lacking(stamps, others []protocol.Stamp) (slots []protocol.Slot) {
	have := make(map[protocol.Stamp]bool, len(others))
	for _, st := range others {
		have[st] = true
	}
	for _, st := range stamps {
		if !have[st] {
			slots = append(slots, st.Slot)
		}
	}
	return slots
}

// copyRecords reads the records of some slots from a peer, which may be this one, and passes them on in batches.
func (rp *Replica) copyRecords(ctx context.Context, from chord.Peer, roster bool, slots []protocol.Slot, to func([]protocol.Record) error) error {
	for len(slots) > 0 {
		asked := slots[:min(len(slots), fetchBatch)]
		recs, err := rpc.Call(ctx, rp.cfg.Endpoint, protocol.FetchRecords, from, protocol.SlotQuery{Roster: roster, Slots: asked})
		if err != nil {
			return err
		}
		done := len(asked)
		if len(recs) > 0 {
			if err := to(recs); err != nil {
				return err
			}
			// A full answer stops early, so the next request starts after its last record.
			done = max(slices.Index(asked, recs[len(recs)-1].Slot())+1, 1)
		}
		slots = slots[done:]
	}
	return nil
}
