package status

import (
	"context"
	"sync"
	"time"

	"github.com/ringvault/ringvault/peer/internal/timing"
)

// One count may take countTime, plus a little for each chunk.
const (
	countTime         = 30 * time.Second
	countTimePerChunk = 2 * time.Millisecond
)

// count is the outcome of asking the ring about the own chunks.
type count struct {
	sure bool
	// began and ended are zero before the first count. They have no monotonic part, which would stand still while the
	// machine sleeps.
	began, ended time.Time
	// jobs is the number of jobs that had ended when it began. A later job makes it out of date.
	jobs int
}

// counter has the chunks counted only when someone wants that, once for all who do. It is safe for concurrent use.
type counter struct {
	recount func(context.Context) bool
	jobs    func() int
	limit   func() time.Duration
	wanted  chan struct{}
	counted timing.Signal

	mu   sync.Mutex // guards the fields below
	last count
	busy bool
}

func (c *counter) run(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-c.wanted:
		}
		next := count{began: wallClock(), jobs: c.jobs()}
		limited, cancel := context.WithTimeout(ctx, c.limit())
		next.sure, next.ended = c.recount(limited), wallClock()
		cancel()
		c.mu.Lock()
		c.last, c.busy = next, false
		c.counted.Notify()
		c.mu.Unlock()
	}
}

// get gives the last count. If that is out of date, or as old as maxAge, get first waits for a new one, until ctx ends.
func (c *counter) get(ctx context.Context, maxAge func(count) time.Duration) count {
	jobs := c.jobs()
	c.mu.Lock()
	defer c.mu.Unlock()
	for good := younger(c.last.ended, maxAge(c.last)); !good || c.last.jobs < jobs; good = true {
		if !c.busy {
			c.busy = true
			c.wanted <- struct{}{} // there is room, since busy was false
		}
		counted := c.counted.Next()
		c.mu.Unlock()
		select {
		case <-counted:
		case <-ctx.Done():
		}
		if c.mu.Lock(); ctx.Err() != nil {
			break
		}
	}
	return c.last
}

func wallClock() time.Time { return time.Now().Round(0) }

// younger reports whether t lies less than age in the past. After the clock was set back, it does not.
func younger(t time.Time, age time.Duration) bool {
	since := time.Since(t)
	return since >= 0 && since < age
}
