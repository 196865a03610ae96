package timing

import (
	"context"
	"sync"
	"time"
)

// Bell tells any number of listeners that something changed. The zero value is
// ready, and it is safe for concurrent use.
type Bell struct {
	mu   sync.Mutex // guards next
	next chan struct{}
}

// Next is closed at the next Ring. Take it before looking at what may change.
func (b *Bell) Next() <-chan struct{} {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.next == nil {
		b.next = make(chan struct{})
	}
	return b.next
}

// Ring wakes all that wait.
func (b *Bell) Ring() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.next != nil {
		close(b.next)
		b.next = nil
	}
}

// Rang reports whether a channel from Next has been closed.
func Rang(next <-chan struct{}) bool {
	select {
	case <-next:
		return true
	default:
		return false
	}
}

// Pause waits for d or for early, which may be nil. It reports whether ctx is still live.
func Pause(ctx context.Context, d time.Duration, early <-chan struct{}) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-early:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

// Turn is a lock whose wait ends with a context. Make it with NewTurn.
type Turn chan struct{}

// NewTurn returns a turn that nobody has.
func NewTurn() Turn { return make(Turn, 1) }

// Take waits for the turn.
func (t Turn) Take(ctx context.Context) error {
	select {
	case t <- struct{}{}:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// Pass gives the turn up.
func (t Turn) Pass() { <-t }
