package budget_test

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ringvault/ringvault/internal/budget"
)

// unit is the least that a buffer costs.
const unit = 64 << 10

// take fails unless there is room. Under synctest its timeout takes no time.
func take(t *testing.T, b *budget.Budget, n int) (*budget.Buffer, error) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Second)
	defer cancel()
	return b.Take(ctx, n)
}

func mustTake(t *testing.T, b *budget.Budget, n int) *budget.Buffer {
	t.Helper()
	buf, err := take(t, b, n)
	if err != nil || len(buf.Bytes) != n {
		t.Fatalf("cannot take exactly %d bytes: %v", n, err)
	}
	return buf
}

func wantFree(t *testing.T, b *budget.Budget, units int) {
	t.Helper()
	free := 0
	for buf, err := take(t, b, 1); err == nil && free <= units; buf, err = take(t, b, 1) {
		defer buf.Release()
		free++
	}
	if free != units {
		t.Errorf("%d units are free, want %d", free, units)
	}
}

func TestABufferCostsItsPowerOfTwoUntilItIsReleased(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := budget.New(8 * unit)
		// A buffer that is larger than the budget gets all of it.
		for n, cost := range map[int]int{0: 1, 1: 1, unit: 1, unit + 1: 2, 3 * unit: 4, 9 * unit: 8, 129 * unit: 8} {
			buf := mustTake(t, b, n)
			wantFree(t, b, 8-cost)
			buf.Release()
			buf.Release()
			wantFree(t, b, 8)
		}
		(*budget.Buffer)(nil).Release()
	})
}

func TestTakeWaitsForAReleaseOrItsContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := budget.New(unit)
		first := mustTake(t, b, unit)
		ctx, cancel := context.WithCancelCause(t.Context())
		results := make(chan error, 2)
		for _, ctx := range []context.Context{ctx, t.Context()} {
			go func() {
				_, err := b.Take(ctx, 1)
				results <- err
			}()
		}
		if synctest.Wait(); len(results) > 0 {
			t.Fatal("a Take did not wait:", <-results)
		}
		cause := errors.New("the backup has ended")
		cancel(cause)
		if err := <-results; !errors.Is(err, cause) {
			t.Errorf("the cancelled Take gave %v", err)
		}
		first.Release()
		if err := <-results; err != nil {
			t.Errorf("the other Take gave %v", err)
		}
	})
}

func TestTakeWithPaysForBothBuffers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := budget.New(8 * unit)
		buf, err := b.TakeWith(t.Context(), mustTake(t, budget.New(4*unit), 4*unit), 2*unit)
		if err != nil || len(buf.Bytes) != 2*unit {
			t.Fatal("cannot take the buffer:", err)
		}
		wantFree(t, b, 2)
		buf.Release()
		wantFree(t, b, 8)
	})
}

func TestMoveToMovesTheCostOnlyIfThereIsRoom(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		from, to := budget.New(4*unit), budget.New(3*unit)
		first, second := mustTake(t, from, 2*unit), mustTake(t, from, 2*unit)
		if !first.MoveTo(to) || second.MoveTo(to) {
			t.Fatal("exactly the first buffer should have moved")
		}
		wantFree(t, from, 2)
		wantFree(t, to, 1)
		first.Release()
		second.Release()
		wantFree(t, from, 4)
		wantFree(t, to, 3)
	})
}
