package status

import (
	"context"
	"sync"
	"time"

	"github.com/ringvault/ringvault/peer/internal/timing"
)

// measureTime bounds one measurement.
const measureTime = 30 * time.Second

// cached is a costly figure that is measured only when someone wants it, once
// for all who do. It is safe for concurrent use.
type cached[T any] struct {
	measure func(context.Context) T
	wanted  chan struct{}
	taken   timing.Signal

	mu    sync.Mutex // guards the fields below
	value T
	// at is when value was measured, or zero. It has no monotonic part, which would stand still while the machine sleeps.
	at   time.Time
	busy bool
}

func newCached[T any](measure func(context.Context) T) *cached[T] {
	return &cached[T]{measure: measure, wanted: make(chan struct{}, 1)}
}

func (r *cached[T]) run(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-r.wanted:
		}
		limited, cancel := context.WithTimeout(ctx, measureTime)
		value := r.measure(limited)
		cancel()
		r.mu.Lock()
		r.value, r.at, r.busy = value, time.Now().Round(0), false
		r.taken.Notify()
		r.mu.Unlock()
	}
}

// get gives the last value and its time. If that is older than its shelf life,
// it first waits for a new one, until ctx ends.
func (r *cached[T]) get(ctx context.Context, maxAge func(T) time.Duration) (T, time.Time) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if age := time.Since(r.at); age >= 0 && age < maxAge(r.value) {
		return r.value, r.at
	}
	if !r.busy {
		r.busy = true
		r.wanted <- struct{}{} // there is room, since busy was false
	}
	taken := r.taken.Next()
	r.mu.Unlock()
	select {
	case <-taken:
	case <-ctx.Done():
	}
	r.mu.Lock()
	return r.value, r.at
}
