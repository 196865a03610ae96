package records

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/protocol"
)

// exit keeps a leaving peer from taking records, so that two leavers never each rely on the other.
type exit struct {
	mu      sync.RWMutex // guards leaving, and is shared while records are merged
	leaving bool
}

func (e *exit) set(leaving bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.leaving = leaving
}

func (s *Store) merge(recs []protocol.Record) (changed []protocol.Record, err error) {
	s.exit.mu.RLock()
	defer s.exit.mu.RUnlock()
	if s.exit.leaving && slices.ContainsFunc(recs, func(r protocol.Record) bool { return !r.Everywhere() }) {
		return nil, errors.New("the peer is leaving")
	}
	return s.db.Merge(recs...)
}

// HandOver sees to it that other members have every record that this peer has.
// After a success the peer takes none but the roster's, until Stay.
func (s *Store) HandOver(ctx context.Context) error {
	t := s.ring.Timing
	for start := time.Now(); ; {
		s.exit.set(true)
		err := s.giveAll(ctx)
		if err == nil {
			return nil
		}
		// If all replicas of a record are leaving, each goes while another pauses.
		s.Stay()
		if len(s.ring.Successors()) == 0 || time.Since(start) > t.Lease || !timing.Pause(ctx, rand.N(t.Round), nil) {
			return fmt.Errorf("cannot hand over the records: %w", err)
		}
	}
}

// Stay makes the peer take records again.
func (s *Store) Stay() { s.exit.set(false) }

func (s *Store) giveAll(ctx context.Context) error {
	var batch []protocol.Record
	flush := func() error {
		receipts, err := s.Put(ctx, batch...)
		batch = batch[:0]
		if err == nil && slices.ContainsFunc(receipts, func(r protocol.Receipt) bool {
			return !slices.ContainsFunc(r.Members, func(m protocol.MemberID) bool { return m != s.ring.Self.Member })
		}) {
			err = errors.New("no other peer can be reached")
		}
		return err
	}
	var failed error
	err := s.db.Each(protocol.Span{}, func(rec protocol.Record) bool {
		if batch = append(batch, rec); len(batch) == 256 {
			failed = flush()
		}
		return failed == nil
	})
	if err = errors.Join(err, failed); err != nil {
		return err
	}
	return flush()
}
