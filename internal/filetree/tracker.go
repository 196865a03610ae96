package filetree

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

const (
	maxProblems = 1000
	maxNotices  = 20

	progressEvery = 100 * time.Millisecond
	// measureAfter delays the second walk that finds the total size, which a short run does not
	// need.
	measureAfter = 500 * time.Millisecond
)

// tracker collects the progress, problems and notices of one backup or restore. It keeps the first
// problems and notices, and only counts the rest. It is safe for concurrent use.
type tracker struct {
	bytes, totalBytes, files atomic.Int64

	mu                        sync.Mutex // guards the rest
	problems                  []Problem
	notices                   []string
	problemCount, noticeCount int64
}

func (t *tracker) problem(path string, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.problemCount++; t.problemCount <= maxProblems {
		t.problems = append(t.problems, Problem{path, strings.ReplaceAll(cause(err).Error(), "\n", "; ")})
	}
}

func (t *tracker) notice(format string, args ...any) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.noticeCount++; t.noticeCount <= maxNotices {
		t.notices = append(t.notices, fmt.Sprintf(format, args...))
	}
}

func (t *tracker) results() (problems []Problem, count int64, notices []string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	slices.SortStableFunc(t.problems, func(a, b Problem) int { return strings.Compare(a.Path, b.Path) })
	notices = t.notices
	if more := t.noticeCount - maxNotices; more > 0 {
		notices = append(notices, fmt.Sprintf("and %d more notices", more))
	}
	return t.problems, t.problemCount, notices
}

// startProgress reports progress until stop is called. measure gives the total, or 0 if
// it cannot tell.
func (t *tracker) startProgress(ctx context.Context, report func(Progress), measure func(context.Context) int64) (stop func(done bool)) {
	if report == nil {
		return func(bool) {}
	}
	now := func() Progress {
		p := Progress{t.bytes.Load(), t.totalBytes.Load(), t.files.Load()}
		if p.TotalBytes > 0 {
			p.TotalBytes = max(p.TotalBytes, p.Bytes)
		}
		return p
	}
	ctx, cancel := context.WithCancel(ctx)
	var wg sync.WaitGroup
	wg.Go(func() {
		tick := time.NewTicker(progressEvery)
		defer tick.Stop()
		late := time.After(measureAfter)
		for {
			select {
			case <-tick.C:
				report(now())
			case <-late:
				if t.totalBytes.Load() == 0 {
					wg.Go(func() { t.totalBytes.CompareAndSwap(0, measure(ctx)) })
				}
			case <-ctx.Done():
				return
			}
		}
	})
	return func(done bool) {
		cancel()
		wg.Wait()
		if done {
			t.totalBytes.Store(t.bytes.Load())
			report(now())
		}
	}
}

// send is a channel send that ends with ctx.
func send[T any](ctx context.Context, to chan<- T, value T) error {
	// Most sends find room, and this form is several times cheaper.
	select {
	case to <- value:
		return nil
	default:
	}
	select {
	case to <- value:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// receive is a channel receive that ends with ctx.
func receive[T any](ctx context.Context, from <-chan T) (value T, err error) {
	select {
	case value = <-from:
		return value, nil
	case <-ctx.Done():
		return value, ctx.Err()
	}
}
