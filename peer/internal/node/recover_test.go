package node_test

import (
	"context"
	"fmt"
	"slices"
	"testing"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/test/rig"
	"github.com/ringvault/ringvault/peer/internal/api/control"
	"github.com/ringvault/ringvault/peer/internal/node"
	"github.com/ringvault/ringvault/peer/internal/test/memring"
)

func TestRecoveredPeerCallsAPathLostWhoseTreeIsOutOfReach(t *testing.T) {
	t.Parallel()
	memring.Run(t, 3, func(_ *testing.T, r *memring.Ring) {
		r.Reclaim("peer3", 0).Done()
		r.Backup("peer1", r.Write("f", rig.Random(54, 1<<20)), "1").Done()
		kit := r.Kit("peer1")
		r.Kill("peer1", "peer2")
		r.Start("recovered", memring.Recover(kit))
		r.Await("STATE calls the path lost", func() error {
			if s := r.State("recovered"); s.Health != client.Lost {
				return fmt.Errorf("it is %s", s.Health)
			}
			return nil
		})
		r.Verify("recovered").Fails("no peer that answers has")
		r.Start("peer2")
		r.AwaitHealth("recovered", client.Healthy)
	})
}

func TestMemberWithAPastJoinsAnotherRing(t *testing.T) {
	t.Parallel()
	memring.Run(t, 2, func(_ *testing.T, r *memring.Ring) {
		r.Backup("peer1", r.Write("f", []byte("before")), "1").Done()
		r.Delete("peer1", "f").Done()
		r.Leave("peer2").Done()
		r.Gone("peer2")
		r.Start("other", func(c *node.Config) { c.Entry.NewRing = true })
		ticket := ticketFrom(r, "other")
		joined := memring.Ask(r, "peer1", func(ctx context.Context, s control.Services) (client.Status, error) {
			return s.Daemon.Join(ctx, ticket)
		}).Done()
		r.Await("peer1 runs in its new ring", func() error {
			if status := r.Status("peer1"); status.Err != nil || status.Value.Ring != joined.Ring {
				return fmt.Errorf("its ring is %s: %w", status.Value.Ring.Short(), status.Err)
			}
			return nil
		})
		r.Backup("peer1", r.Write("f", []byte("after")), "1").Done()
		r.Restores("peer1", "f", []byte("after"))
	})
}

func TestRecoveredPeerOutranksAnEarlierOneThatItNeverSaw(t *testing.T) {
	t.Parallel()
	memring.Run(t, 3, func(_ *testing.T, r *memring.Ring) {
		r.Backup("peer1", r.Write("f", []byte("x")), "1").Done()
		kit := r.Kit("peer1")
		r.Kill("peer1", "peer3")
		r.Start("recovered", memring.Recover(kit))
		r.Kill("recovered")
		r.Start("recovered", memring.Zone("attic"))
		r.Kill("recovered", "peer2")

		r.Start("peer3")
		r.Start("recovered-again", memring.Recover(kit))
		r.Backup("recovered-again", "f", "1").Done()
		r.Start("peer2")
		r.AwaitWhole()
		r.Delete("recovered-again", "f").Done()
	})
}

func TestOldPeerThatLostItsMemoryYieldsToTheRecoveredOne(t *testing.T) {
	t.Parallel()
	memring.Run(t, 3, func(t *testing.T, r *memring.Ring) {
		r.Backup("peer1", r.Write("f", []byte("x")), "1").Done()
		kit := r.Kit("peer1")
		r.Kill("peer1")
		r.Start("recovered", memring.Recover(kit))
		lose(t, r, "peer1", "memory")
		r.Start("peer1")
		r.AwaitWhole()
		r.Backup("peer1", "f", "1").Fails("recovered on another peer")
		r.Delete("recovered", "f").Done()
	})
}

func TestOldPeerRefusesToWriteAfterARecovery(t *testing.T) {
	t.Parallel()
	memring.Run(t, 3, func(t *testing.T, r *memring.Ring) {
		path := r.Write("f", []byte("first"))
		r.Backup("peer2", path, "2").Done()
		kit := r.Kit("peer2")
		r.Kill("peer2")
		r.Start("recovered", memring.Recover(kit), memring.Join(r.Peer("peer3").Address))
		r.Backup("recovered", r.Write("f", []byte("second")), "2").Done()

		r.Start("peer2")
		r.Backup("peer2", path, "2").Fails("recovered on another peer")
		r.Delete("peer2", path).Fails("recovered on another peer")
		memring.Ask(r, "peer2", func(ctx context.Context, s control.Services) (client.Schedule, error) {
			return s.Schedules.Add(ctx, client.Schedule{Cron: "@daily", Backup: client.BackupRequest{Path: r.Path(path)}})
		}).Fails("recovered on another peer")
		r.Restores("peer2", path, []byte("second"))
		r.Backup("recovered", path, "2").Done()
		if members := r.Members("peer1").Done().Members; !slices.ContainsFunc(members, func(m client.Member) bool { return m.Name == "recovered" }) {
			t.Errorf("peer1 lists %+v", members)
		}
	})
}
