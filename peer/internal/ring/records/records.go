// Package records keeps small signed values at their ring keys and on the
// successor lists there, and the roster on every peer.
package records

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/ring/overlay"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

// maxBytes keeps a message of records well within the protocol's limit.
const maxBytes = 2 << 20

// Store is a peer's share of the ring's records, and its way to all others. It
// is safe for concurrent use.
type Store struct {
	ring *overlay.Overlay
	db   *state.Records
	// Buried is given tombstones once they are on disk here, repeats too. Set it before the peer serves.
	Buried func(ctx context.Context, tombstones []protocol.Record) error

	tallies tallies
	duties  duties
	exit    exit
}

// New loads the roster, and answers requests about records.
func New(ring *overlay.Overlay, db *state.Records) (*Store, error) {
	s := &Store{ring: ring, db: db, Buried: func(context.Context, []protocol.Record) error { return nil }}
	err := db.Each(protocol.Span{Roster: true}, func(rec protocol.Record) bool {
		if err := ring.Roster.Apply(rec); err != nil {
			ring.Log.Debug("passed over an entry of the roster", "cause", err)
		}
		return true
	})
	if err != nil {
		return nil, fmt.Errorf("cannot read the roster: %w", err)
	}
	overlay.Receive(ring, protocol.PutRecord, s.arrive)
	overlay.Receive(ring, protocol.Delete, s.arrive)
	overlay.Receive(ring, protocol.GetRecord, s.read)
	overlay.AnswerSlowly(ring, protocol.Replicate, func(ctx context.Context, _ protocol.Identity, recs []protocol.Record) (protocol.None, error) {
		return protocol.None{}, s.Keep(ctx, recs)
	})
	overlay.Answer(ring, protocol.ReadReplica, s.readReplica)
	overlay.Answer(ring, protocol.ListPairs, s.listPairs)
	s.answerReconciling()
	return s, nil
}

// Put stores records on the ring, and says who has each.
func (s *Store) Put(ctx context.Context, recs ...protocol.Record) ([]protocol.Receipt, error) {
	if !slices.ContainsFunc(recs, func(r protocol.Record) bool { return r.Kind != protocol.KindTombstone }) {
		return overlay.Send(ctx, s.ring, protocol.Delete, recs)
	}
	return overlay.Send(ctx, s.ring, protocol.PutRecord, recs)
}

// Get reads the records at the keys of the given ones, of which only Kind,
// Author and Name matter. It leaves out what is forged or of another kind or author.
func (s *Store) Get(ctx context.Context, like ...protocol.Record) ([]protocol.Found, error) {
	found, err := overlay.Send(ctx, s.ring, protocol.GetRecord, keysOf(like))
	for i, want := range like {
		found[i].Records = genuine(found[i].Records, want)
	}
	return found, err
}

// Keep checks records and merges them into this peer's own. One bad record refuses all.
func (s *Store) Keep(ctx context.Context, recs []protocol.Record) error {
	var tombstones []protocol.Record
	for _, rec := range recs {
		if err := s.check(rec); err != nil {
			return err
		}
		if rec.Kind == protocol.KindTombstone {
			tombstones = append(tombstones, rec)
		}
	}
	changed, err := s.merge(recs)
	for _, rec := range changed {
		if rec.Everywhere() {
			if err := s.ring.Roster.Apply(rec); err != nil {
				return err
			}
		}
	}
	if len(tombstones) > 0 {
		// Also when the merge failed: on a full disk, dropping bodies is what makes room.
		if err := s.Buried(ctx, tombstones); err != nil {
			return err
		}
	}
	return err
}

func (s *Store) check(rec protocol.Record) error {
	if err := rec.Verify(); err != nil || !rec.Everywhere() {
		return err
	}
	return s.ring.Roster.Check(rec)
}

// Tombstone gives the owner's tombstone of a chunk, if this peer has it.
func (s *Store) Tombstone(chunk chord.ID, owner protocol.MemberID) (*protocol.Record, error) {
	slot := protocol.Record{Kind: protocol.KindTombstone, Author: owner, Name: chunk[:]}.Slot()
	recs, err := s.db.Fetch(false, []protocol.Slot{slot})
	if len(recs) == 0 {
		return nil, err
	}
	return &recs[0], err
}

// arrive stores records on the responsible peer and its replicas.
func (s *Store) arrive(ctx context.Context, _ []chord.Peer, recs []protocol.Record) ([]protocol.Receipt, error) {
	var widest uint8
	for _, rec := range recs {
		widest = max(widest, rec.Copies)
	}
	receipts := make([]protocol.Receipt, len(recs))
	var mu sync.Mutex // guards receipts and failure
	var failure error
	var all sync.WaitGroup
	for _, r := range s.replicas(widest) {
		all.Go(func() {
			member, err := s.replicate(ctx, r.peer, slices.DeleteFunc(slices.Clone(recs), func(rec protocol.Record) bool { return rec.Copies < r.minCopies }))
			mu.Lock()
			defer mu.Unlock()
			if err != nil {
				s.ring.Log.Debug("a replica did not take records", "peer", s.ring.Roster.Name(r.peer.ID), "cause", err)
				failure = fmt.Errorf("no peer could store the record: %s", err.Error())
			}
			for i, rec := range recs {
				switch receipt := &receipts[i]; {
				case rec.Copies < r.minCopies:
				case err != nil:
					receipt.Missed++
				case !slices.Contains(receipt.Members, member):
					receipt.Members = append(receipt.Members, member)
				}
			}
		})
	}
	all.Wait()
	if slices.ContainsFunc(receipts, func(r protocol.Receipt) bool { return len(r.Members) == 0 }) {
		return nil, failure
	}
	return receipts, nil
}

// replicate hands records to one peer, and says whose it is.
func (s *Store) replicate(ctx context.Context, to chord.Peer, recs []protocol.Record) (member protocol.MemberID, err error) {
	if to == s.ring.Self.Peer {
		return s.ring.Self.Member, s.Keep(ctx, recs)
	}
	for len(recs) > 0 {
		n := fitting(recs)
		reply, err := protocol.Replicate.Exchange(ctx, s.ring.Transport, to, recs[:n], nil, nil)
		if err != nil {
			return member, err
		}
		member, recs = reply.From.Member, recs[n:]
	}
	return member, nil
}

// fitting counts the records at the start of recs that go in one message.
func fitting(recs []protocol.Record) int {
	size := 0
	for i, rec := range recs {
		if size += rec.Size(); size > maxBytes {
			return i
		}
	}
	return len(recs)
}
