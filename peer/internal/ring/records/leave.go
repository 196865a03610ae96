package records

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/protocol"
)

// leaveFlag keeps a leaving peer from taking records, so that two peers that leave never each rely on the other.
type leaveFlag struct {
	mu sync.RWMutex // guards on, and is shared while records are merged
	on bool
}

func (f *leaveFlag) set(leaving bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.on = leaving
}

func (rp *Replica) merge(recs []protocol.Record) (changed []protocol.Record, err error) {
	rp.leaving.mu.RLock()
	defer rp.leaving.mu.RUnlock()
	if rp.leaving.on && slices.ContainsFunc(recs, func(r protocol.Record) bool { return !r.Everywhere() }) {
		return nil, errors.New("the peer is leaving")
	}
	return rp.cfg.DB.Merge(recs...)
}

// HandOver makes sure that other members have every record that this peer has. After a success, the peer refuses all
// records but the roster's, until Stay.
func (rp *Replica) HandOver(ctx context.Context) error {
	t := rp.cfg.Timing
	for start := time.Now(); ; {
		rp.leaving.set(true)
		err := rp.giveAll(ctx)
		if err == nil {
			return nil
		}
		// If all replicas of a record are leaving, they refuse each other. So each takes records for a random time.
		rp.Stay()
		if len(rp.cfg.Table.Successors()) == 0 || time.Since(start) > t.Lease || !timing.Pause(ctx, time.Duration(rp.cfg.Random.Int64N(int64(t.Round))), nil) {
			return fmt.Errorf("cannot hand over the records: %w", err)
		}
	}
}

// Stay makes the peer take records again.
func (rp *Replica) Stay() { rp.leaving.set(false) }

func (rp *Replica) giveAll(ctx context.Context) error {
	var batch []protocol.Record
	flush := func() error {
		receipts, err := rp.cfg.Client.Put(ctx, batch...)
		batch = batch[:0]
		if err == nil && slices.ContainsFunc(receipts, func(r protocol.Receipt) bool {
			return !slices.ContainsFunc(r.Members, func(m protocol.MemberID) bool { return m != rp.cfg.Self.Member })
		}) {
			err = errors.New("no other peer can be reached")
		}
		return err
	}
	var failed error
	err := rp.cfg.DB.Each(protocol.Span{}, func(rec protocol.Record) bool {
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
