package main

import (
	"github.com/urfave/cli/v2"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/local"
)

func reclaimVerb() command {
	return command{
		name: "RECLAIM", args: "SIZE", about: "set the space lent to others",
		details: `SIZE is such as 500MB, 2GiB, 0 or unlimited; a bare number counts KB. What does
not fit is handed to other peers, and RECLAIM returns when the disk space is
free. It keeps copies that a chunk cannot do without, and then exits 3.`,
		examples: []string{"peer2 RECLAIM 50GB", "peer2 RECLAIM 0"},
		flags:    []cli.Flag{&cli.BoolFlag{Name: "force", Usage: "drop copies that nobody can take over, even if others lose data"}},
		run: func(c *call) (err error) {
			req := client.ReclaimRequest{Force: c.flags.Bool("force")}
			if req.Capacity, err = client.ParseSize(c.args[0]); err != nil {
				return err
			}
			result, err := callPeerWithProgress(c, "Handing over", func(peer *client.Client, progress func(client.Progress)) (client.ReclaimResult, error) {
				return peer.Reclaim(c.ctx, req, progress)
			})
			if err != nil {
				return err
			}
			return c.show(result, result.Outcome, func() {
				c.printHandOver(result)
				c.line("%s holds %s for others; its capacity is %s", c.name, size(result.Used), capacity(result.Capacity))
			})
		},
	}
}

func (p *printer) printHandOver(result client.ReclaimResult) {
	if result.HandedOver > 0 {
		p.line("Handed over %s", count(result.HandedOver, "copy"))
	}
	if result.Dropped > 0 {
		p.line("Dropped %s with no replacement", count(result.Dropped, "copy"))
	}
	if result.Kept > 0 {
		p.line("Kept %s that no other peer could take", count(result.Kept, "copy"))
	}
}

func leaveVerb() command {
	return command{
		name: "LEAVE", about: "hand everything over and leave the ring for good",
		details:  "If some copies find no other peer, the peer stays and LEAVE exits 3.",
		examples: []string{"peer7 LEAVE"},
		flags:    []cli.Flag{&cli.BoolFlag{Name: "force", Usage: "leave all the same, even if others lose data"}},
		run:      runLeave,
	}
}

func runLeave(c *call) error {
	var status client.Status
	result, err := callPeerWithProgress(c, "Handing over", func(peer *client.Client, progress func(client.Progress)) (_ client.ReclaimResult, err error) {
		if status, err = peer.Status(c.ctx); err != nil {
			return client.ReclaimResult{}, err
		}
		return peer.Leave(c.ctx, client.LeaveRequest{Force: c.flags.Bool("force")}, progress)
	})
	left := err == nil && len(result.Missing) == 0
	if left {
		err = local.AwaitExit(c.ctx, status)
	}
	if err != nil {
		return err
	}
	return c.show(result, result.Outcome, func() {
		if c.printHandOver(result); left {
			c.line("%s has left the ring", c.name)
		}
	})
}
