package main

import (
	"strconv"
	"strings"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/local"
	"github.com/ringvault/ringvault/internal/plural"
)

func upCommand() command {
	return command{
		name: "up", args: "[N]", about: "start a ring of N peers on this machine (7 by default)",
		details: `Starts or resumes peer1 to peerN in the background, on free loopback ports and
with --repair-after 3s, and returns once the ring is whole. All copies share one
machine, so such a ring is for trying things out. A home that has a peer of a real
ring is refused: choose another with --home.`,
		examples: []string{"up", "up 10 --home /tmp/ring"},
		run:      runUp,
	}
}

func runUp(c *call) (err error) {
	n := local.DefaultPeers
	if len(c.args) > 0 {
		if n, err = strconv.Atoi(c.args[0]); err != nil {
			return c.usageError("%q is not a number of peers", c.args[0])
		}
	}
	ring, err := c.home.Up(c.ctx, n)
	if err != nil {
		return err
	}
	return c.show(ring, ring.Outcome, func() {
		c.line("A ring of %s is up in %s", count(len(ring.Peers), "peer"), c.home.Dir)
		rows := [][]string{{"PEER", "ID", "ADDRESS", "PROCESS"}}
		for _, peer := range ring.Peers {
			rows = append(rows, []string{peer.Name, peer.ID.Short(), peer.Address, strconv.Itoa(peer.PID)})
		}
		c.table("  ", rows)
		for _, peer := range ring.Peers {
			c.webPage(peer)
		}
	})
}

func downCommand() command {
	return command{
		name: "down", about: "stop every peer of the home",
		details: `The peers keep their chunks, and "up" resumes those of a trial ring. Before it
stops a peer of a real ring it says so, and on a terminal asks.`,
		examples: []string{"down"},
		run: func(c *call) error {
			if err := confirmDown(c); err != nil {
				return err
			}
			stopped, err := c.home.Down(c.ctx)
			if err != nil {
				return err
			}
			return c.show(map[string][]string{"stopped": stopped}, fullOutcome, func() {
				if len(stopped) == 0 {
					c.line("No peer is running in %s", c.home.Dir)
				} else {
					c.line("Stopped %s", strings.Join(stopped, ", "))
				}
			})
		},
	}
}

func confirmDown(c *call) error {
	names, err := c.home.RunningReal(c.ctx)
	if err != nil {
		c.note("cannot tell of every peer whether its ring is real: " + err.Error())
	}
	if len(names) == 0 {
		return nil
	}
	return c.confirm("Stop every peer of the home?",
		"This stops "+plural.List(names, len(names))+", of a real ring. A stopped peer makes no backups, and serves none to others.",
		`"up" does not resume such a peer; "testapp `+names[0]+` START --detach" does.`)
}

func demoCommand() command {
	return command{
		name: "demo", query: true, args: "[PATH]", about: "watch a throw-away ring lose peers and heal",
		details: `Backs up PATH, or else this program, kills two holders, restores, compares, and
watches the repair with the owner off. It leaves nothing behind.`,
		examples: []string{"demo", "demo ~/photos"},
		run:      runDemo,
	}
}

func runDemo(c *call) error {
	path, err := c.optionalPath(0)
	if err != nil {
		return err
	}
	if path == "" {
		path = client.Path(c.home.Binary)
	}
	if err := mustExist(path); err != nil {
		return err
	}
	result, err := local.Demo(c.ctx, c.home.Binary, string(path), func(step string) {
		if c.json {
			c.warn("demo", step)
		} else {
			c.line("%s", step)
			_ = c.out.Flush() // the last Flush reports it
		}
	})
	if err != nil {
		return err
	}
	return c.show(result, fullOutcome, func() {})
}
