// Package rig is what test rings have in common, be they real processes
// (procring) or in one process (memring): folders, waiting, and checks of what the peers hold.
package rig

import (
	"bytes"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/client"
)

// Patience bounds every wait. It is no measure of speed: a test that runs into it has found a hang.
const Patience = 2 * time.Minute

// Ring is a home of peers that is removed with its test. Use it from the test's goroutine.
type Ring struct {
	Home string
	// Work is an empty directory for the files that are backed up.
	Work string
	// Peers has the running peers by name. The ring that starts them keeps it up to date.
	Peers map[string]client.Status

	t     testing.TB
	state func(name string) (client.State, error)
}

// New returns a home without peers. state asks a peer for its STATE.
func New(t testing.TB, state func(name string) (client.State, error)) *Ring {
	return &Ring{Home: t.TempDir(), Work: t.TempDir(), Peers: map[string]client.Status{}, t: t, state: state}
}

// State gives a peer's STATE.
func (r *Ring) State(name string) client.State {
	r.t.Helper()
	s, err := r.state(name)
	if err != nil {
		r.t.Fatal(err)
	}
	return s
}

// Dir is a peer's folder.
func (r *Ring) Dir(name string) string { return filepath.Join(r.Home, name) }

// Peer gives the status of a running peer.
func (r *Ring) Peer(name string) client.Status { return r.Peers[name] }

// Running names the running peers in ring order.
func (r *Ring) Running() []string {
	return slices.SortedFunc(maps.Keys(r.Peers), func(a, b string) int {
		x, y := r.Peers[a].ID, r.Peers[b].ID
		return bytes.Compare(x[:], y[:])
	})
}

// Await ends the test unless check returns nil in the end. It logs how long that took.
func (r *Ring) Await(what string, check func() error) {
	r.t.Helper()
	start := time.Now()
	for err := check(); err != nil; err = check() {
		if time.Since(start) > Patience {
			r.t.Fatalf("gave up waiting until %s: %v", what, err)
		}
		time.Sleep(min(20*time.Millisecond+time.Since(start)/10, 400*time.Millisecond))
	}
	r.t.Logf("%s after %.1f s", what, time.Since(start).Seconds())
}

// Holders names the running peers but peer1, in ring order from it on.
func (r *Ring) Holders() []string {
	names := r.Running()
	i := slices.Index(names, "peer1")
	return slices.Concat(names[i+1:], names[:i])
}

// AwaitHealth waits until an owner's STATE is fresh, and gives the health wanted.
func (r *Ring) AwaitHealth(owner string, want client.Health) {
	r.Await(fmt.Sprintf("%s calls its backups %s", owner, want), func() error {
		if s := r.State(owner); s.Health != want || s.Stale {
			return fmt.Errorf("they are %s, stale %v", s.Health, s.Stale)
		}
		return nil
	})
}

// AwaitEmpty waits until no running peer holds a chunk.
func (r *Ring) AwaitEmpty() {
	r.Await("no peer holds a chunk", func() error {
		if held := r.Held(); len(held) > 0 {
			return fmt.Errorf("%d are held", len(held))
		}
		return nil
	})
}

// StartCoders has zstd make its shared channels now. Call it before synctest.Test, since a channel that is
// made inside could not be used by any other test.
var StartCoders = sync.OnceValue(func() error {
	keys, text := chunker.NewKeys([32]byte{}), make([]byte, 64<<10)
	_, err := keys.NewSealer().Seal(keys.Name(text), text)
	return err
})
