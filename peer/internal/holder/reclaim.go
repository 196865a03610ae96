package holder

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/semaphore"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/events"
	"github.com/ringvault/ringvault/peer/internal/ring/overlay"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

const (
	parallelHandovers = 4
	// A reclaim makes up to maxPasses passes, since a handover that failed may succeed once other peers' have ended.
	maxPasses = 4
)

// Reclaimer keeps what this peer stores within its capacity, by handing bodies over. One reclaim runs at a time. It is
// safe for concurrent use.
type Reclaimer struct {
	store      *Store
	chunks     *state.Chunks
	replicator *Replicator
	table      *overlay.Table
	timing     timing.Timing
	log        *slog.Logger

	reclaiming *semaphore.Weighted
	capacity   atomic.Int64
}

// Space says what the peer lends, and how much of it is used.
func (r *Reclaimer) Space() protocol.Space {
	return protocol.Space{Capacity: r.capacity.Load(), Used: r.chunks.Used(), Room: r.chunks.Room()}
}

// Limit is the capacity as results give it: nil when unlimited.
func (r *Reclaimer) Limit() *int64 {
	if c := r.capacity.Load(); c >= 0 {
		return &c
	}
	return nil
}

// SetCapacity limits what is taken from now on.
func (r *Reclaimer) SetCapacity(capacity client.Size) {
	r.capacity.Store(int64(capacity))
	r.chunks.SetCapacity(int64(capacity))
}

func (r *Reclaimer) excess() int64 {
	if client.Size(r.capacity.Load()) == client.Unlimited {
		return 0
	}
	return r.chunks.Used() - r.capacity.Load()
}

// Run resumes a reclaim that could not finish, and drops surplus bodies when space is needed, until ctx ends.
func (r *Reclaimer) Run(ctx context.Context) {
	var all sync.WaitGroup
	defer all.Wait()
	t := r.timing
	all.Go(func() {
		for full := r.store.full.Next(); ctx.Err() == nil; timing.Pause(ctx, t.Retry) {
			if timing.Pause(ctx, t.Rebalance, full) && timing.Fired(full) {
				full = r.store.full.Next()
				r.logFailure(ctx, r.trim(ctx))
			}
		}
	})
	for timing.Pause(ctx, t.Settle) {
		changed := r.table.Changed()
		if r.excess() > 0 {
			_, err := r.Reclaim(ctx, nil, func(client.Progress) {})
			r.logFailure(ctx, err)
		}
		timing.Pause(ctx, t.Rebalance, changed)
	}
}

func (r *Reclaimer) logFailure(ctx context.Context, err error) {
	if err != nil && ctx.Err() == nil {
		r.log.Warn("cannot make room", "cause", err)
	}
}

func (r *Reclaimer) trim(ctx context.Context) error {
	copies, err := r.store.all()
	for _, c := range copies {
		if c.Standing.Surplus && ctx.Err() == nil {
			if err := r.replicator.handOver(ctx, c.ID, events.Surplus, onlyIfWhole); err != nil {
				r.log.Debug("a surplus copy stays", "chunk", c.ID.Short(), "cause", err)
			}
		}
	}
	return err
}

// Reclaimed is the result of a Reclaim, without sentences for the user.
type Reclaimed struct {
	client.ReclaimResult
	// Unplaced are the bodies that were dropped or kept since no peer took them, and Cause is why the last one failed.
	Unplaced []Body
	Cause    error
}

// Reclaim hands copies over until what is held fits the capacity, and gives the space back to the file system. It
// drops those that nobody takes if mayDrop is not nil and agrees.
func (r *Reclaimer) Reclaim(ctx context.Context, mayDrop func([]Body) bool, progress func(client.Progress)) (result Reclaimed, err error) {
	if err := r.reclaiming.Acquire(ctx, 1); err != nil {
		return result, err
	}
	defer r.reclaiming.Release(1)
	run := reclaimRun{r: r, progress: progress, total: r.excess()}
	for pass := 0; pass < maxPasses && r.excess() > 0; pass++ {
		before := run.handedOver
		if err := run.pass(ctx); err != nil {
			return result, err
		}
		if r.excess() > 0 && (pass > 0 && run.handedOver == before || !timing.Pause(ctx, 2*r.timing.Tick)) {
			break
		}
	}
	if err := context.Cause(ctx); err != nil {
		return result, err
	}
	if result.Unplaced, err = r.overCapacity(); err != nil {
		return result, err
	}
	result.HandedOver, result.Cause = run.handedOver, run.cause
	if len(result.Unplaced) > 0 && mayDrop != nil && mayDrop(result.Unplaced) {
		ids := make([]chord.ID, len(result.Unplaced))
		for i, b := range result.Unplaced {
			ids[i] = b.ID
		}
		if err := r.store.remove(ctx, events.Forced, ids...); err != nil {
			return result, err
		}
		result.Dropped = len(ids)
	} else {
		result.Kept = len(result.Unplaced)
	}
	if err := r.chunks.Compact(ctx, true); err != nil {
		return result, fmt.Errorf("cannot give the space back to the file system: %w", err)
	}
	result.Capacity, result.Used = r.Limit(), r.chunks.Used()
	return result, nil
}

// expendable lists all copies, those whose chunks can best do without them first.
func (r *Reclaimer) expendable() ([]state.Copy, error) {
	copies, err := r.store.all()
	worth := func(c state.Copy) int {
		if c.Standing.Surplus {
			return -1000
		}
		return int(c.Degree.Data) - int(c.Standing.Perceived)
	}
	slices.SortStableFunc(copies, func(a, b state.Copy) int { return worth(a) - worth(b) })
	return copies, err
}

func (r *Reclaimer) overCapacity() ([]Body, error) {
	excess := r.excess()
	if excess <= 0 {
		return nil, nil
	}
	copies, err := r.expendable()
	if err != nil {
		return nil, err
	}
	over := 0
	for ; over < len(copies) && excess > 0; over++ {
		excess -= int64(copies[over].Size)
	}
	return r.store.withOwners(copies[:over])
}

type reclaimRun struct {
	r           *Reclaimer
	progress    func(client.Progress)
	total, done int64
	handedOver  int
	cause       error
}

// pass tries each copy once, and starts no more handovers than the excess calls for.
func (run *reclaimRun) pass(ctx context.Context) error {
	copies, err := run.r.expendable()
	type outcome struct {
		size int64
		err  error
	}
	outcomes := make(chan outcome)
	running, excess := 0, run.r.excess()
	for {
		for ; running < parallelHandovers && len(copies) > 0 && excess > 0 && ctx.Err() == nil; copies = copies[1:] {
			c := copies[0]
			running, excess = running+1, excess-int64(c.Size)
			go func() {
				outcomes <- outcome{int64(c.Size), run.r.replicator.handOver(ctx, c.ID, events.HandedOver, replaceAnywhere)}
			}()
		}
		if running == 0 {
			return err
		}
		o := <-outcomes
		if running--; o.err != nil {
			run.cause, excess = o.err, excess+o.size
			continue
		}
		run.handedOver, run.done = run.handedOver+1, run.done+o.size
		run.progress(client.Progress{Bytes: run.done, TotalBytes: max(run.total, run.done)})
	}
}
