package node_test

import (
	"context"
	"fmt"
	"log/slog"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/test/rig"
	"github.com/ringvault/ringvault/peer/internal/api/control"
	"github.com/ringvault/ringvault/peer/internal/node"
	"github.com/ringvault/ringvault/peer/internal/test/memring"
)

func TestStateShowsDegreesRolesAndTheSuccessor(t *testing.T) {
	t.Parallel()
	memring.Run(t, 4, func(_ *testing.T, r *memring.Ring) {
		r.Backup("peer1", r.Write("f", rig.Random(2, 12<<20)), "2").Done()
		order, file := r.Running(), r.State("peer1").Files[0]
		r.Await("every peer's STATE agrees with the others'", func() error {
			for i, name := range order {
				s, next := r.State(name), r.State(order[(i+1)%len(order)])
				if s.Successor == nil || s.Successor.Name != next.Peer.Name || len(s.SuccessorChunks) != len(next.Stored) {
					return fmt.Errorf("%s sees %d chunks on %v, which has %d", name, len(s.SuccessorChunks), s.Successor, len(next.Stored))
				}
				var used int64
				for _, c := range s.Stored {
					responsible := r.Lookup(name, c.ID).Done().Peer.Name
					if used += c.Size; c.Perceived != 2 || c.FileID != file.ID || (c.Role == "primary") != (responsible == name) {
						return fmt.Errorf("%s has %+v, for which %s is responsible", name, c, responsible)
					}
				}
				if used != s.Used {
					return fmt.Errorf("%s uses %d bytes for chunks of %d", name, s.Used, used)
				}
			}
			return nil
		})
	})
}

func TestTooFewPeers(t *testing.T) {
	t.Parallel()
	memring.Run(t, 1, func(t *testing.T, r *memring.Ring) {
		data := rig.Random(3, 5<<20)
		path := r.Write("f", data)
		r.Backup("peer1", path, "3").Fails("no other peer")
		r.Up(3)
		r.Backup("peer1", path, "4+2").Fails("needs at least 4 other peers")
		if s := r.State("peer1"); len(s.Files) > 0 || len(r.Held()) > 0 {
			t.Fatal("a backup that failed left a snapshot or chunks")
		}
		r.Backup("peer1", path, "3").Partial("degree 3 is not reached")
		r.AwaitHealth("peer1", client.Degraded)
		r.Restores("peer1", path, data)

		chunks := r.Chunks("peer1")
		r.Kill("peer1")
		r.Start("peer4")
		r.AwaitDegree(chunks)
		r.Start("peer1")
		r.AwaitHealth("peer1", client.Healthy)
	})
}

func TestFullPeersPassChunksOn(t *testing.T) {
	t.Parallel()
	memring.Run(t, 6, func(t *testing.T, r *memring.Ring) {
		holders := r.Holders()
		for _, name := range holders[:4] {
			r.Reclaim(name, 0).Done()
		}
		data := rig.Random(4, 12<<20)
		path := r.Write("f", data)
		r.Backup("peer1", path, "1").Done()
		if s := r.State(holders[4]); len(s.Stored) != len(r.Chunks("peer1")) {
			t.Fatalf("the one peer with room has %d of %d chunks", len(s.Stored), len(r.Chunks("peer1")))
		}
		// After a restart no responsible peer knows a holder, so GETCHUNK walks.
		r.Kill(r.Running()...)
		r.Up(6)
		r.Restores("peer1", path, data)

		r.Reclaim(holders[4], 0).Partial("--force")
		r.Restores("peer1", path, data)
		r.Backup("peer1", r.Write("g", []byte("more")), "1").Fails("have no room")
		memring.Ask(r, holders[4], func(ctx context.Context, s control.Services) (client.ReclaimResult, error) {
			return s.Daemon.Reclaim(ctx, client.ReclaimRequest{Force: true}, memring.NoProgress)
		}).Done()
		r.Restore("peer1", path, "lost").Fails("no reachable copy")
		if left, _ := filepath.Glob(filepath.Join(r.Work, "*lost*")); len(left) > 0 {
			t.Errorf("a restore that failed left %q", left)
		}
		r.Verify("peer1").Fails(path)
	})
}

func TestPutChunkTakesSeveralHops(t *testing.T) {
	t.Parallel()
	memring.Run(t, 0, func(t *testing.T, r *memring.Ring) {
		for i := range 32 {
			r.Start(fmt.Sprint("peer", i+1), func(c *node.Config) { c.Overrides.LogLevel = new(slog.LevelDebug) })
		}
		r.AwaitWhole()
		for i := range 8 {
			r.Backup("peer1", r.Write(fmt.Sprint(i), rig.Random(uint64(i), 1000)), "3").Done()
		}
		most := 0
		for _, name := range r.Running() {
			for _, m := range regexp.MustCompile(`msg=PUTCHUNK .* path="?\[(peer1 .*)\]"? .*next=arrived`).FindAllStringSubmatch(r.Log(name), -1) {
				most = max(most, strings.Count(m[1], " "))
			}
		}
		if most < 2 {
			t.Errorf("no PUTCHUNK took more than %d hops", most)
		}
	})
}
