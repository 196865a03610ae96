package records

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/ring/overlay"
	"github.com/ringvault/ringvault/protocol"
)

const (
	maxStamps  = 32 << 10
	fetchBatch = 1024
	maxSpans   = 256
)

// share is the part of a span that one replica keeps.
type share struct {
	span      protocol.Span
	minCopies uint8
}

type summary struct {
	protocol.Tally
	// widest is the most copies that any of the records asks for.
	widest uint8
}

// tallies keeps summaries until the records change, so that an idle peer reads nothing.
type tallies struct {
	mu         sync.Mutex // guards the fields below
	generation uint64
	of         map[share]*summary
}

func (s *Store) summarise(sh share) (*summary, error) {
	t := &s.tallies
	t.mu.Lock()
	defer t.mu.Unlock()
	if g := s.db.Generation(); g != t.generation || len(t.of) >= maxSpans {
		t.generation, t.of = g, map[share]*summary{}
	}
	if sum := t.of[sh]; sum != nil {
		return sum, nil
	}
	sum := new(summary)
	err := s.db.Stamps(sh.span, func(st protocol.Stamp, copies uint8) bool {
		if copies >= sh.minCopies {
			sum.Add(st.Slot.Key, st.Sum)
			sum.widest = max(sum.widest, copies)
		}
		return true
	})
	if err == nil {
		t.of[sh] = sum
	}
	return sum, err
}

func (s *Store) answerReconciling() {
	overlay.Answer(s.ring, protocol.CompareSpan, func(_ context.Context, _ protocol.Identity, q protocol.SpanSum) (protocol.Buckets, error) {
		sh := share{q.Span, q.MinCopies}
		s.duties.note(sh)
		sum, err := s.summarise(sh)
		if err != nil {
			return nil, err
		}
		return sum.Against(q.Sum), nil
	})
	overlay.Answer(s.ring, protocol.ListStamps, func(_ context.Context, _ protocol.Identity, q protocol.StampQuery) (protocol.StampPage, error) {
		return s.stamps(q)
	})
	overlay.Answer(s.ring, protocol.FetchRecords, func(_ context.Context, _ protocol.Identity, q protocol.SlotQuery) ([]protocol.Record, error) {
		return s.fetch(q)
	})
}

func (s *Store) stamps(q protocol.StampQuery) (page protocol.StampPage, err error) {
	err = s.db.Stamps(q.Span, func(st protocol.Stamp, copies uint8) bool {
		if copies >= q.MinCopies && q.Buckets.Has(st.Slot.Key) {
			page.Stamps = append(page.Stamps, st)
		}
		page.Cut = len(page.Stamps) >= maxStamps
		return !page.Cut
	})
	return page, err
}

// fetch reads a few slots at a time, so that large records never pile up in memory.
func (s *Store) fetch(q protocol.SlotQuery) (recs []protocol.Record, err error) {
	for slots := range slices.Chunk(q.Slots[:min(len(q.Slots), fetchBatch)], 32) {
		more, err := s.db.Fetch(q.Roster, slots)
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
func (s *Store) reconcile(ctx context.Context, with chord.Peer, sh share) error {
	mine, err := s.summarise(sh)
	if err != nil {
		return err
	}
	theirs, err := overlay.Call(ctx, s.ring, protocol.CompareSpan, with, protocol.SpanSum{Span: sh.span, MinCopies: sh.minCopies, Sum: mine.Total()})
	if err != nil || len(theirs) == 0 {
		return err
	}
	return s.exchange(ctx, with, protocol.StampQuery{Span: sh.span, MinCopies: sh.minCopies, Buckets: mine.Differing(theirs)})
}

func (s *Store) exchange(ctx context.Context, with chord.Peer, q protocol.StampQuery) error {
	theirs, err := overlay.Call(ctx, s.ring, protocol.ListStamps, with, q)
	if err != nil {
		return err
	}
	mine, err := s.stamps(q)
	if err != nil {
		return err
	}
	if (mine.Cut || theirs.Cut) && q.Buckets.Len() > 1 {
		for _, q.Buckets = range q.Buckets.Halves() {
			if err := s.exchange(ctx, with, q); err != nil {
				return err
			}
		}
		return nil
	}
	pull := pump(q.Span.Roster, lacking(theirs.Stamps, mine.Stamps),
		func(q protocol.SlotQuery) ([]protocol.Record, error) {
			return overlay.Call(ctx, s.ring, protocol.FetchRecords, with, q)
		},
		func(recs []protocol.Record) error { return s.Keep(ctx, recs) })
	push := pump(q.Span.Roster, lacking(mine.Stamps, theirs.Stamps), s.fetch,
		func(recs []protocol.Record) error {
			_, err := s.replicate(ctx, with, recs)
			return err
		})
	return errors.Join(pull, push)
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

// pump moves the records of some slots, a message at a time.
func pump(roster bool, slots []protocol.Slot, from func(protocol.SlotQuery) ([]protocol.Record, error), to func([]protocol.Record) error) error {
	for len(slots) > 0 {
		asked := slots[:min(len(slots), fetchBatch)]
		recs, err := from(protocol.SlotQuery{Roster: roster, Slots: asked})
		if err != nil {
			return err
		}
		done := len(asked)
		if len(recs) > 0 {
			if err := to(recs); err != nil {
				return err
			}
			// An answer may stop early.
			done = max(slices.Index(asked, recs[len(recs)-1].Slot())+1, 1)
		}
		slots = slots[done:]
	}
	return nil
}
