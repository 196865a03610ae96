package local

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/home"
)

// Stop shuts a peer down, and returns when its process has gone.
func (h Home) Stop(ctx context.Context, name string) error {
	status, err := h.Status(ctx, name)
	if err != nil {
		return err
	}
	peer, err := h.Client(name)
	if err != nil {
		return err
	}
	bounded, cancel := context.WithTimeout(ctx, stopTimeout)
	defer cancel()
	if err := peer.Stop(bounded); err != nil && !hasCode(err, client.NotRunning) {
		return err
	}
	return AwaitExit(ctx, status)
}

// Kill ends a peer's process without warning, as a power cut would.
func Kill(ctx context.Context, peer client.Status) error {
	process, err := os.FindProcess(peer.PID)
	if err != nil {
		return err
	}
	if err := errors.Join(kill(process), process.Release()); err != nil {
		return fmt.Errorf("cannot kill %s: %w", peer.Name, err)
	}
	return AwaitExit(ctx, peer)
}

// AwaitExit returns when the peer's process has gone, or at once if the peer runs inside the
// caller's process.
func AwaitExit(ctx context.Context, peer client.Status) error {
	return await(ctx, stopTimeout, func(context.Context) error {
		if peer.PID > 0 && peer.PID != os.Getpid() && alive(peer.PID) {
			return fmt.Errorf("the process %d of %s is still there", peer.PID, peer.Name)
		}
		return nil
	})
}

// Down stops every running peer of the home, and names those that it stopped.
// It stops them together, so that none starts repairs for the others.
func (h Home) Down(ctx context.Context) ([]string, error) {
	names, err := home.Peers(h.Dir)
	if err != nil {
		return nil, err
	}
	failures := make([]error, len(names))
	var stopping sync.WaitGroup
	for i, name := range names {
		stopping.Go(func() { failures[i] = h.Stop(ctx, name) })
	}
	stopping.Wait()
	stopped := []string{}
	for i, name := range names {
		if failures[i] == nil {
			stopped = append(stopped, name)
		} else if hasCode(failures[i], client.NotRunning) {
			failures[i] = nil
		}
	}
	return stopped, errors.Join(failures...)
}
