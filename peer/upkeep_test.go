package peer_test

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/test/procring"
	"github.com/ringvault/ringvault/internal/test/rig"
	"github.com/ringvault/ringvault/peer"
	"github.com/ringvault/ringvault/peer/internal/node"
	"github.com/ringvault/ringvault/peer/internal/timing"
)

// runHurried runs a peer in this process, with the month between scrubs and the hour of a surplus cut to seconds.
func runHurried(t *testing.T, r *procring.Ring, name string) (stop func()) {
	t.Helper()
	hurried := timing.Default()
	hurried.Scrub, hurried.Surplus = 3*time.Second, time.Second
	return runInside(t, r, peer.Options{Name: name}, hurried, func(*node.Parts) {})
}

// runInside runs a peer in this process.
func runInside(t *testing.T, r *procring.Ring, opts peer.Options, periods timing.Timing, rewire func(*node.Parts)) (stop func()) {
	t.Helper()
	ctx, cancel := context.WithCancel(context.Background())
	ready, done := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(done)
		opts.Home, opts.Ready = r.Home, func(client.Status) { close(ready) }
		if err := peer.RunAltered(ctx, opts, periods, rewire); err != nil {
			t.Error(err)
		}
	}()
	stop = func() { cancel(); <-done }
	t.Cleanup(stop)
	select {
	case <-ready:
	case <-done:
		t.FailNow()
	}
	return stop
}

func TestBackgroundScrubAndTrim(t *testing.T) {
	t.Parallel()
	r := procring.New(t)
	stop := map[string]func(){}
	for _, name := range []string{"owner", "a", "b"} {
		stop[name] = runHurried(t, r, name)
	}
	backUp(r, "owner", r.Write("f", rig.Random(60, 3<<20)), "2")
	repaired := func() (sent int64) { return r.State("a").Repair.BytesSent + r.State("b").Repair.BytesSent }
	r.Rot("a")
	r.Await("the scrub has had a copy replaced", func() error {
		if repaired() == 0 {
			return errors.New("nothing was repaired")
		}
		return nil
	})
	r.AwaitHealth("owner", client.Healthy)

	runHurried(t, r, "c")
	stop["a"]()
	chunks := len(r.Chunks("owner"))
	count := func(want int, names ...string) func() error {
		return func() error {
			bodies := 0
			for _, name := range names {
				bodies += len(r.State(name).Stored)
			}
			if bodies != want {
				return fmt.Errorf("%d bodies are held, not %d", bodies, want)
			}
			return nil
		}
	}
	r.Await("the others have two copies", count(2*chunks, "b", "c"))
	runHurried(t, r, "a")
	r.Await("the surplus is trimmed", count(2*chunks, "a", "b", "c"))
	r.Must("owner", "VERIFY", "--read-data")
}
