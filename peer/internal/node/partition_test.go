package node_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/test/rig"
	"github.com/ringvault/ringvault/peer/internal/test/memring"
)

func TestPartitionEndsInOneRingWithBothSidesBackups(t *testing.T) {
	t.Parallel()
	memring.Run(t, 0, func(t *testing.T, r *memring.Ring) {
		for _, name := range []string{"a1", "b1", "a2", "b2", "a3", "b3"} {
			r.Start(name)
		}
		r.AwaitWhole()
		r.Cut("a1", "a2", "a3")
		for _, side := range []string{"a", "b"} {
			r.Await("side "+side+" is a ring of its own", func() error {
				dump := r.Dump(side+"1", client.DumpRequest{All: true})
				for _, table := range dump.Value.Peers {
					if len(table.Successors) != 2 || table.Predecessor == nil || !strings.HasPrefix(table.Predecessor.Name, side) {
						return fmt.Errorf("%s still has neighbours on the other side", table.Peer.Name)
					}
				}
				return dump.Err
			})
			r.Backup(side+"1", r.Write(side, rig.Random(uint64(side[0]), 1<<20)), "2").Done()
			r.Put(side+"2", "shared", side).Done()
			r.Put(side+"2", side, "here").Done()
		}
		// By the end of the cut, every connection across it has timed out.
		time.Sleep(5 * time.Minute)
		r.Cut()
		r.AwaitWhole()
		for _, side := range []string{"a", "b"} {
			r.Restores(side+"1", side, rig.Random(uint64(side[0]), 1<<20))
			r.AwaitHealth(side+"1", client.Healthy)
		}
		for _, name := range r.Running() {
			for key, want := range map[string]string{"a": "here", "b": "here", "shared": "b"} {
				if got := r.Get(name, key).Done(); got != want {
					t.Errorf("%s has %q for %s, want %q", name, got, key, want)
				}
			}
		}
	})
}
