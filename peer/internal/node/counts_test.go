package node_test

import (
	"context"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/test/rig"
	"github.com/ringvault/ringvault/peer/internal/node"
	"github.com/ringvault/ringvault/peer/internal/ring/overlay"
	"github.com/ringvault/ringvault/peer/internal/test/memring"
	"github.com/ringvault/ringvault/protocol"
)

func TestNothingSeemsLostOrDegradedWhileEveryHolderIsUp(t *testing.T) {
	t.Parallel()
	memring.Run(t, 4, func(t *testing.T, r *memring.Ring) {
		r.Backup("peer1", r.Write("f", rig.Random(1, 100_000)), "3").Done()
		r.Backup("peer1", r.Write("g", rig.Random(2, 100_000)), "2+1").Done()
		kit := r.Kit("peer1")
		// The arcs settle within this time, and STATE must never call the wait a loss.
		watch := func(owner, when string) {
			for start := time.Now(); time.Since(start) < 8*time.Second; time.Sleep(200 * time.Millisecond) {
				if s := r.State(owner); s.Health == client.Lost || s.Health == client.Degraded || s.Health == client.Unknown && len(ofKind(s.Problems, "not_counted")) == 0 {
					t.Fatalf("%v after %s, the backups are %s: %q", time.Since(start), when, s.Health, s.Warnings)
				}
			}
			r.AwaitHealth(owner, client.Healthy)
		}
		r.Stop("peer2", "peer3", "peer4")
		r.AwaitHealth("peer1", client.Lost)
		r.Stop("peer1")
		for _, name := range []string{"peer2", "peer3", "peer4", "peer1"} {
			r.Start(name)
		}
		watch("peer1", "a restart of the owner, whose last count was a loss")

		r.Stop("peer2", "peer3")
		r.Start("peer2")
		r.Start("peer3")
		watch("peer1", "a restart of responsible peers")

		r.Kill("peer1")
		r.Start("recovered", memring.Recover(kit))
		watch("recovered", "a recovery")
	})
}

func TestAReportDoesNotOverwriteAVerifiedCount(t *testing.T) {
	t.Parallel()
	memring.Run(t, 0, func(t *testing.T, r *memring.Ring) {
		// Every responsible peer reports this count, whatever the holders have.
		var reported atomic.Uint32
		stale := func(c *node.Config) {
			c.Wired = func(p *node.Parts) {
				overlay.Handle(p.Router, protocol.CountChunk, func(_ context.Context, _ []chord.Peer, keys []protocol.Key) (counts []protocol.Count, _ error) {
					for range keys {
						counts = append(counts, protocol.Count{Perceived: uint8(reported.Load()), Sure: true})
					}
					return counts, nil
				})
			}
		}
		for i := range 3 {
			r.Start(fmt.Sprint("peer", i+1), stale)
		}
		r.AwaitWhole()
		expect := func(report uint32, want client.Health) {
			t.Helper()
			reported.Store(report)
			time.Sleep(3 * time.Second)
			if s := r.State("peer1"); s.Health != want {
				t.Fatalf("with %d copies reported, the backups are %s and not %s: %q", report, s.Health, want, s.Warnings)
			}
		}
		r.Backup("peer1", r.Write("f", []byte("x")), "2").Done()
		expect(0, client.Healthy)
		r.Stop("peer3")
		r.Verify("peer1").Partial()
		expect(2, client.Degraded)
		r.Start("peer3", stale)
		r.AwaitWhole()
		expect(1, client.Healthy)
	})
}

func TestACopyThatWasReadAndFoundWrongDoesNotCountOnItsHoldersWord(t *testing.T) {
	t.Parallel()
	memring.Run(t, 2, func(t *testing.T, r *memring.Ring) {
		joinFaulty(t, r, faulty.garble)
		r.Backup("peer1", r.Write("f", rig.Random(3, 10_000)), "2").Done()
		r.VerifyData("peer1").Partial("on faulty")
		// The responsible peers doubt the holder for a minute, and then believe it again.
		time.Sleep(70 * time.Second)
		if s := r.State("peer1"); s.Health != client.Degraded {
			t.Errorf("the backups are %s: %q", s.Health, s.Warnings)
		}
		r.Stop("faulty")
		r.Resume("faulty")
		r.VerifyData("peer1").Done()
		r.AwaitHealth("peer1", client.Healthy)
	})
}
