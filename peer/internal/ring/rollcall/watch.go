package rollcall

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/notice"
	"github.com/ringvault/ringvault/peer/internal/timing"
)

var errRingOff = errors.New("no other peer of the ring can be reached")

// UnreachableError marks a failure that holders which are off may have caused. Watch names them in its hint.
type UnreachableError struct{ Err error }

func (e UnreachableError) Error() string { return e.Err.Error() }

func (e UnreachableError) Unwrap() error { return e.Err }

// Request is a user's request that depends on holders.
type Request struct {
	// Run does the work. It calls advanced, from any goroutine, whenever it has come further.
	Run func(ctx context.Context, advanced func()) error
	// GiveUp, unless empty, lets Watch cancel the request while no holder answers, and begins the error's message. It is
	// for requests that only read.
	GiveUp string
}

// Watch runs a request. While that does not advance, it sends notices that name the holders which do not answer.
func (c Caller) Watch(ctx context.Context, req Request) error {
	running, stop := context.WithCancelCause(ctx)
	w := watch{Caller: c, mayGiveUp: req.GiveUp != "", told: map[string]bool{}}
	var watching sync.WaitGroup
	watching.Go(func() { stop(w.run(running)) })
	err := req.Run(running, func() { w.steps.Add(1) })
	stop(nil)
	watching.Wait()
	if err == nil || ctx.Err() != nil {
		return err
	}
	if errors.Is(context.Cause(running), errRingOff) {
		return &client.Error{Message: req.GiveUp + ": " + errRingOff.Error(), Hint: w.absent.Hint()}
	}
	if _, unreachable := errors.AsType[UnreachableError](err); unreachable {
		if absent := c.Call(ctx); len(absent.Names) > 0 {
			named := client.AsError(err)
			named.Hint = absent.Hint()
			return named
		}
	}
	return err
}

// watch follows one request. Only steps is used by more than one goroutine at a time.
type watch struct {
	Caller
	mayGiveUp bool
	steps     atomic.Int64
	absent    Absent
	// told has the members that a notice has named.
	told map[string]bool
}

// run returns errRingOff when the request is to be given up, and nil once ctx has ended.
func (w *watch) run(ctx context.Context) error {
	lastHeard := time.Now()
	for {
		before := w.steps.Load()
		if !timing.Pause(ctx, w.Timing.Round/2) {
			return nil
		}
		// A restore also advances over files that it cannot read, so only an answer shows that the ring is back.
		if w.steps.Load() != before && !w.absent.All {
			lastHeard = time.Now()
			continue
		}
		if w.absent = w.Call(ctx); w.absent.All || w.steps.Load() == before {
			w.tell(ctx)
		}
		if !w.absent.All {
			timing.Pause(ctx, w.Timing.Stall)
			lastHeard = time.Now()
		} else if w.mayGiveUp && time.Since(lastHeard) >= w.patience() {
			return errRingOff
		}
	}
}

// patience is longer for a request that has begun well, so that a short outage does not undo hours of work.
func (w *watch) patience() time.Duration {
	if w.steps.Load() > 0 {
		return 2 * w.Timing.Backoff
	}
	return w.Timing.Stall
}

// tell sends a notice if it would name a member for the first time.
func (w *watch) tell(ctx context.Context) {
	before := len(w.told)
	for _, name := range w.absent.Names {
		w.told[name] = true
	}
	text := w.absent.String() + ", so this may take longer"
	if w.absent.All {
		text = "waiting for " + w.absent.List() + ": no other peer of the ring answers"
	}
	if len(w.told) > before {
		notice.Send(ctx, client.Notice{Text: text, Waiting: true})
	}
}
