package node_test

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/test/rig"
	"github.com/ringvault/ringvault/peer/internal/node"
	"github.com/ringvault/ringvault/peer/internal/test/memring"
)

func TestBackgroundScrubAndTrim(t *testing.T) {
	t.Parallel()
	memring.Run(t, 0, func(_ *testing.T, r *memring.Ring) {
		for _, name := range []string{"owner", "a", "b"} {
			r.Start(name, hurried)
		}
		r.Backup("owner", r.Write("f", rig.Random(60, 3<<20)), "2").Done()
		repaired := func() (sent int64) { return r.State("a").Repair.BytesSent + r.State("b").Repair.BytesSent }
		r.Rot("a")
		r.Await("the scrub has had a copy replaced", func() error {
			if repaired() == 0 {
				return errors.New("nothing was repaired")
			}
			return nil
		})
		r.AwaitHealth("owner", client.Healthy)

		r.Start("c", hurried)
		r.Stop("a")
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
		r.Start("a", hurried)
		r.Await("the surplus is trimmed", count(2*chunks, "a", "b", "c"))
		r.VerifyData("owner").Done()
	})
}

// hurried cuts the month between scrubs and the hour of a surplus to seconds. Even on
// the virtual clock, a month is ten million ticks of each peer.
func hurried(c *node.Config) { c.Timing.Scrub, c.Timing.Surplus = 3*time.Second, time.Second }
