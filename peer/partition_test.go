package peer_test

import (
	"flag"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/test/procring"
	"github.com/ringvault/ringvault/internal/test/rig"
)

var cutFor = flag.Duration("cut", 0, "the least time for which the halves of a ring stay apart")

func TestPartitionEndsInOneRingWithBothSidesBackups(t *testing.T) {
	t.Parallel()
	r := procring.New(t)
	network := r.Network()
	for _, name := range []string{"a1", "b1", "a2", "b2", "a3", "b3"} {
		network.Start(name)
	}
	r.AwaitWhole()
	network.Cut("a1", "a2", "a3")
	cut := time.Now()
	for _, side := range []string{"a", "b"} {
		r.Await("side "+side+" is a ring of its own", func() error {
			dump, err := r.Client(side+"1").Dump(t.Context(), client.DumpRequest{All: true})
			for _, table := range dump.Peers {
				if len(table.Successors) != 2 || table.Predecessor == nil || !strings.HasPrefix(table.Predecessor.Name, side) {
					return fmt.Errorf("%s has not settled", table.Peer.Name)
				}
			}
			return err
		})
		backUp(r, side+"1", r.Write(side, rig.Random(uint64(side[0]), 1<<20)), "2")
		r.Must(side+"2", "PUT", "shared", side)
		r.Must(side+"2", "PUT", side, "here")
	}
	time.Sleep(time.Until(cut.Add(*cutFor)))
	network.Cut()
	r.AwaitWhole()
	for _, side := range []string{"a", "b"} {
		r.Restores(side+"1", side, rig.Random(uint64(side[0]), 1<<20))
		r.AwaitHealth(side+"1", client.Healthy)
	}
	for _, name := range r.Running() {
		for key, want := range map[string]string{"a": "here", "b": "here", "shared": "b"} {
			if got := r.Must(name, "GET", key); got != want+"\n" {
				t.Errorf("%s has %q for %s, want %q", name, got, key, want)
			}
		}
	}
}
