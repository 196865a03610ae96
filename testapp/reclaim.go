package main

import (
	"fmt"

	"github.com/urfave/cli/v2"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/local"
)

func reclaimVerb() command {
	return command{
		name: "RECLAIM", args: "SIZE", about: "set the space lent to others",
		details: `SIZE is such as 500MB, 2GiB, 0 or unlimited; a bare number counts KB. What does
not fit is handed to other peers, and RECLAIM returns when the disk space is
free. It keeps copies that a chunk cannot do without, and then exits 3.
--force drops those. It says first whose they are and whether data is lost, and
on a terminal it asks.`,
		examples: []string{"peer2 RECLAIM 50GB", "peer2 RECLAIM 0", "peer2 RECLAIM 0 --force --dry-run"},
		flags:    []cli.Flag{&cli.BoolFlag{Name: "force", Usage: "drop copies that nobody can take over, even if others lose data"}, dryRunFlag()},
		run:      runReclaim,
	}
}

func runReclaim(c *call) (err error) {
	req := client.ReclaimRequest{Force: c.flags.Bool("force")}
	if req.Capacity, err = client.ParseSize(c.args[0]); err != nil {
		return err
	}
	c.noteBareSize("RECLAIM", c.args[0], req.Capacity)
	if dryRun := c.flags.Bool("dry-run"); dryRun || req.Force {
		preview, err := callPeer(c, func(peer *client.Client) (client.ReclaimPreview, error) { return peer.PreviewReclaim(c.ctx, req) })
		req.MaxLast = c.confirmedLast(preview)
		switch {
		case c.lacksPreview(err):
			err = c.confirm("Drop the copies that no peer takes?", noPreview)
		case err != nil:
		case dryRun:
			holds := fmt.Sprintf("%s will hold %s for others, and its capacity will be %s", c.name, size(preview.Used), capacity(preview.Capacity))
			return showPreview(c, preview, preview.Outcome, append(preview.Effects, holds))
		case preview.HandedOver+preview.Dropped > 0:
			err = c.confirm("Drop the copies that no peer takes?", preview.Effects...)
		}
		if err != nil {
			return err
		}
	}
	result, err := callPeerWithProgress(c, "Handing over", func(peer *client.Client, progress func(client.Progress)) (client.ReclaimResult, error) {
		return peer.Reclaim(c.ctx, req, progress)
	})
	if err != nil {
		return err
	}
	c.quiet = c.quiet && !droppedLast(result)
	return c.show(result, result.Outcome, func() {
		c.printHandOver(result)
		c.line("%s holds %s for others; its capacity is %s", c.name, size(result.Used), capacity(result.Capacity))
	})
}

// confirmedLast limits --force to the last copies that a question has named. Where none is put, there is no limit.
func (c *call) confirmedLast(preview client.ReclaimPreview) *int {
	if !c.asks() {
		return nil
	}
	return new(lastCopies(preview.ReclaimResult))
}

func lastCopies(result client.ReclaimResult) (n int) {
	for _, copies := range result.Owners {
		n += copies.Last
	}
	return n
}

// droppedLast reports whether data was lost, which --quiet does not hide.
func droppedLast(result client.ReclaimResult) bool {
	return result.Dropped > 0 && lastCopies(result) > 0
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
		details: `LEAVE is final: this peer cannot be started again. It says first what will move
and what becomes of the member's own backups, and on a terminal it asks.

If the running peers cannot take every copy, the peer stays and LEAVE exits 3.
Where that can be foreseen, it moves nothing.`,
		examples: []string{"peer7 LEAVE --dry-run", "peer7 LEAVE"},
		flags:    []cli.Flag{&cli.BoolFlag{Name: "force", Usage: "leave all the same, even if others lose data"}, dryRunFlag()},
		run:      runLeave,
	}
}

func runLeave(c *call) error {
	req := client.LeaveRequest{Force: c.flags.Bool("force")}
	preview, err := callPeer(c, func(peer *client.Client) (client.ReclaimPreview, error) { return peer.PreviewLeave(c.ctx, req) })
	switch {
	case c.lacksPreview(err):
		preview.Effects = []string{noPreview}
	case err != nil:
		return err
	case c.flags.Bool("dry-run"):
		return showPreview(c, preview, preview.Outcome, preview.Effects)
	case len(preview.Missing) > 0:
		return c.show(preview.ReclaimResult, preview.Outcome, func() { c.printHandOver(preview.ReclaimResult) })
	}
	if err := c.confirm("Take "+c.name+" out of the ring for good?", preview.Effects...); err != nil {
		return err
	}
	req.MaxLast = c.confirmedLast(preview)
	var status client.Status
	result, err := callPeerWithProgress(c, "Handing over", func(peer *client.Client, progress func(client.Progress)) (_ client.ReclaimResult, err error) {
		if status, err = peer.Status(c.ctx); err != nil {
			return client.ReclaimResult{}, err
		}
		return peer.Leave(c.ctx, req, progress)
	})
	left := err == nil && len(result.Missing) == 0
	if left {
		err = local.AwaitExit(c.ctx, status)
	}
	if err != nil {
		return err
	}
	c.quiet = c.quiet && !droppedLast(result)
	return c.show(result, unsaid(result.Outcome, preview.Effects), func() {
		if c.printHandOver(result); left {
			c.line("%s has left the ring", c.name)
		}
	})
}
