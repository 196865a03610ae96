package holder

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/dustin/go-humanize"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/state"
)

const (
	parallelHandovers = 4
	// A copy that could not go may go later, when other leavers have finished.
	maxPasses = 4
)

// Lender keeps what a holder stores within its capacity. It is safe for concurrent use.
type Lender struct {
	h        *Holder
	turn     timing.Turn
	capacity atomic.Int64
}

// NewLender sets the capacity, and drops nothing.
func NewLender(h *Holder, capacity client.Size) *Lender {
	l := &Lender{h: h, turn: timing.NewTurn()}
	l.SetCapacity(capacity)
	return l
}

// Capacity is the space lent to others.
func (l *Lender) Capacity() client.Size { return client.Size(l.capacity.Load()) }

// Limit is Capacity as results give it: nil when unlimited.
func (l *Lender) Limit() *int64 {
	if c := l.capacity.Load(); c >= 0 {
		return &c
	}
	return nil
}

// SetCapacity limits what is taken from now on.
func (l *Lender) SetCapacity(capacity client.Size) {
	l.capacity.Store(int64(capacity))
	l.h.Chunks.SetCapacity(int64(capacity))
}

func (l *Lender) excess() int64 {
	if l.Capacity() == client.Unlimited {
		return 0
	}
	return l.h.Chunks.Used() - l.capacity.Load()
}

// Run goes on with a reclaim that could not finish, and trims surplus when space is needed, until ctx ends.
func (l *Lender) Run(ctx context.Context) {
	var all sync.WaitGroup
	defer all.Wait()
	t := l.h.Ring.Timing
	all.Go(func() {
		for cramped := l.h.cramped.Next(); ctx.Err() == nil; timing.Pause(ctx, t.Retry, nil) {
			if timing.Pause(ctx, t.Rebalance, cramped) && timing.Rang(cramped) {
				cramped = l.h.cramped.Next()
				l.report(ctx, l.trim(ctx))
			}
		}
	})
	for timing.Pause(ctx, t.Settle, nil) {
		changed := l.h.Ring.Changed()
		if l.excess() > 0 {
			_, err := l.Shed(ctx, false, func(client.Progress) {})
			l.report(ctx, err)
		}
		timing.Pause(ctx, t.Rebalance, changed)
	}
}

func (l *Lender) report(ctx context.Context, err error) {
	if err != nil && ctx.Err() == nil {
		l.h.Ring.Log.Warn("cannot make room", "cause", err)
	}
}

func (l *Lender) copies() (all []state.Copy, err error) {
	err = l.h.Chunks.Scan(chord.ID{}, chord.ID{}, func(c state.Copy) bool {
		all = append(all, c)
		return true
	})
	return all, err
}

func (l *Lender) trim(ctx context.Context) error {
	copies, err := l.copies()
	for _, c := range copies {
		if c.Standing.Surplus && ctx.Err() == nil {
			if err := l.h.handOver(ctx, c.ID, onlyIfWhole); err != nil {
				l.h.Ring.Log.Debug("a surplus copy stays", "chunk", c.ID.Short(), "cause", err)
			}
		}
	}
	return err
}

// Shed hands copies over until what is held fits the capacity, and gives the
// space back to the file system. With force it drops those that nobody takes.
func (l *Lender) Shed(ctx context.Context, force bool, progress func(client.Progress)) (result client.ReclaimResult, err error) {
	if err := l.turn.Take(ctx); err != nil {
		return result, err
	}
	defer l.turn.Pass()
	s := shedding{l: l, progress: progress, total: l.excess()}
	for pass := 0; pass < maxPasses && l.excess() > 0; pass++ {
		before := s.handedOver
		if err := s.pass(ctx); err != nil {
			return result, err
		}
		if l.excess() > 0 && (pass > 0 && s.handedOver == before || !timing.Pause(ctx, 2*l.h.Ring.Timing.Tick, nil)) {
			break
		}
	}
	if err := context.Cause(ctx); err != nil {
		return result, err
	}
	over, err := l.overCapacity()
	if err != nil {
		return result, err
	}
	result.HandedOver = s.handedOver
	switch {
	case len(over) == 0:
	case force:
		if err := l.h.drop(ctx, over...); err != nil {
			return result, err
		}
		result.Dropped = len(over)
		result.Notices = append(result.Notices, fmt.Sprintf("%d copies were dropped without a replacement", len(over)))
	default:
		result.Kept = len(over)
		result.Missing = append(result.Missing, fmt.Sprintf("%d copies stay, and %s is not freed: %v; add a peer or lend more space on one, or drop them with --force",
			len(over), humanize.Bytes(uint64(max(l.excess(), 0))), s.cause))
	}
	if err := l.h.Chunks.Compact(ctx, true); err != nil {
		return result, fmt.Errorf("cannot give the space back to the file system: %w", err)
	}
	result.Capacity, result.Used = l.Limit(), l.h.Chunks.Used()
	return result, nil
}

// expendable lists all copies, those whose chunks can best do without them first.
func (l *Lender) expendable() ([]state.Copy, error) {
	copies, err := l.copies()
	worth := func(c state.Copy) int {
		if c.Standing.Surplus {
			return -1000
		}
		return int(c.Degree.Data) - int(c.Standing.Perceived)
	}
	slices.SortStableFunc(copies, func(a, b state.Copy) int { return worth(a) - worth(b) })
	return copies, err
}

func (l *Lender) overCapacity() (over []chord.ID, err error) {
	excess := l.excess()
	if excess <= 0 {
		return nil, nil
	}
	copies, err := l.expendable()
	for i := 0; i < len(copies) && excess > 0; i++ {
		over, excess = append(over, copies[i].ID), excess-int64(copies[i].Size)
	}
	return over, err
}

// shedding is one run of Shed.
type shedding struct {
	l           *Lender
	progress    func(client.Progress)
	total, done int64
	handedOver  int
	cause       error
}

// pass tries each copy once, and starts no more handovers than the excess calls for.
func (s *shedding) pass(ctx context.Context) error {
	copies, err := s.l.expendable()
	type outcome struct {
		size int64
		err  error
	}
	outcomes := make(chan outcome)
	running, excess := 0, s.l.excess()
	for {
		for ; running < parallelHandovers && len(copies) > 0 && excess > 0 && ctx.Err() == nil; copies = copies[1:] {
			c := copies[0]
			running, excess = running+1, excess-int64(c.Size)
			go func() { outcomes <- outcome{int64(c.Size), s.l.h.handOver(ctx, c.ID, replaceAnywhere)} }()
		}
		if running == 0 {
			return err
		}
		o := <-outcomes
		if running--; o.err != nil {
			s.cause, excess = o.err, excess+o.size
			continue
		}
		s.handedOver, s.done = s.handedOver+1, s.done+o.size
		s.progress(client.Progress{Bytes: s.done, TotalBytes: max(s.total, s.done)})
	}
}
