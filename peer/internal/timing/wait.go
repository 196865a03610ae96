package timing

import (
	"context"
	"sync"
	"time"
)

// Signal tells any number of goroutines that something has changed. It carries no value and never blocks the notifier.
// The zero value is ready, and it is safe for concurrent use.
type Signal struct {
	mu   sync.Mutex // guards next
	next chan struct{}
}

// Next gives a channel that the next Notify closes. A caller that takes it before it reads the shared state misses no
// change.
func (s *Signal) Next() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.next == nil {
		s.next = make(chan struct{})
	}
	return s.next
}

// Notify wakes all goroutines that wait.
func (s *Signal) Notify() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.next != nil {
		close(s.next)
		s.next = nil
	}
}

// Fired reports whether a channel from Next has been closed.
func Fired(next <-chan struct{}) bool {
	select {
	case <-next:
		return true
	default:
		return false
	}
}

// Pause waits for d, or until one of up to three channels is closed. It reports whether ctx is still live.
func Pause(ctx context.Context, d time.Duration, early ...<-chan struct{}) bool {
	var on [3]<-chan struct{}
	copy(on[:len(early)], early)
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-on[0]:
	case <-on[1]:
	case <-on[2]:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}
