package status

import (
	"context"
	"sync"
	"time"

	"github.com/ringvault/ringvault/peer/internal/timing"
)

// measureTime bounds one measurement.
const measureTime = 30 * time.Second

// cached is a costly figure that is measured only when someone wants it, once for all who do. It is safe for concurrent
// use.
type cached[T any] struct {
	measure  func(context.Context) T
	wanted   chan struct{}
	measured timing.Signal

	mu    sync.Mutex // guards the fields below
	value T
	// at is when value was measured, or zero. It has no monotonic part, which would stand still while the machine sleeps.
	at   time.Time
	busy bool
}

func newCached[T any](measure func(context.Context) T) *cached[T] {
	return &cached[T]{measure: measure, wanted: make(chan struct{}, 1)}
}

func (c *cached[T]) run(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-c.wanted:
		}
		limited, cancel := context.WithTimeout(ctx, measureTime)
		value := c.measure(limited)
		cancel()
		c.mu.Lock()
		c.value, c.at, c.busy = value, time.Now().Round(0), false
		c.measured.Notify()
		c.mu.Unlock()
	}
}

// get gives the last value and when it was measured. If the value is older than maxAge allows, get first waits for a
// new one, until ctx ends.
func (c *cached[T]) get(ctx context.Context, maxAge func(T) time.Duration) (T, time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if age := time.Since(c.at); age >= 0 && age < maxAge(c.value) {
		return c.value, c.at
	}
	if !c.busy {
		c.busy = true
		c.wanted <- struct{}{} // there is room, since busy was false
	}
	measured := c.measured.Next()
	c.mu.Unlock()
	select {
	case <-measured:
	case <-ctx.Done():
	}
	c.mu.Lock()
	return c.value, c.at
}
