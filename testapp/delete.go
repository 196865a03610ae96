package main

import (
	"path/filepath"

	"github.com/urfave/cli/v2"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/settings"
)

func keepFlags() []cli.Flag {
	return []cli.Flag{
		&cli.IntFlag{Name: "keep-last", Base: 10, Usage: "keep the newest `N` snapshots"},
		&cli.IntFlag{Name: "keep-daily", Base: 10, Usage: "keep the newest of each of the last `N` days that have one"},
		&cli.IntFlag{Name: "keep-weekly", Base: 10, Usage: "keep the newest of each of the last `N` weeks that have one"},
		&cli.IntFlag{Name: "keep-monthly", Base: 10, Usage: "keep the newest of each of the last `N` months that have one"},
		&cli.StringFlag{Name: "keep-within", Usage: "keep all within `DURATION` of the newest, such as 36h, 30d or 1y"},
	}
}

// retention reads the flags of keepFlags. It is nil if none is given.
func (c *call) retention() (*client.Retention, error) {
	given := false
	for _, flag := range keepFlags() {
		name := flag.Names()[0]
		given = given || c.flags.IsSet(name)
		if _, isCount := flag.(*cli.IntFlag); isCount && c.flags.Int(name) < 0 {
			return nil, c.usageError("--%s cannot be negative", name)
		}
	}
	if !given {
		return nil, nil
	}
	keep := client.Retention{
		Last: c.flags.Int("keep-last"), Daily: c.flags.Int("keep-daily"),
		Weekly: c.flags.Int("keep-weekly"), Monthly: c.flags.Int("keep-monthly"),
	}
	if c.flags.IsSet("keep-within") {
		var err error
		if keep.Within, err = settings.ParseDuration(c.flags.String("keep-within")); err != nil {
			return nil, c.usageError("--keep-within: %v", err)
		}
	}
	if keep == (client.Retention{}) {
		return nil, usageErrorWithHint("to remove every snapshot of a path, run DELETE with no --keep flag", "these rules would keep nothing")
	}
	return &keep, nil
}

func deleteVerb() command {
	return command{
		name: "DELETE", args: "[PATH]", about: "remove snapshots from the ring",
		details: `Removes every snapshot of PATH, which need not exist on disk, unless a flag says
which. With --keep flags, a snapshot stays if any of them keeps it. Holders that
are away drop their copies when they return. Files on disk are never touched.
PATH may be left out only with --accept-gap, which then removes no snapshot.`,
		examples: []string{"peer1 DELETE README.md", "peer1 DELETE ~/photos --keep-daily 7 --keep-monthly 12 --dry-run"},
		flags: append(keepFlags(),
			snapshotFlag("remove only the snapshot `ID`"),
			&cli.BoolFlag{Name: "dry-run", Usage: "list what would be deleted, and change nothing"},
			&cli.BoolFlag{Name: "accept-gap", Usage: "give up what the catalogue has lost for good, and free the space"}),
		run: runDelete,
	}
}

func runDelete(c *call) (err error) {
	req := client.DeleteRequest{DryRun: c.flags.Bool("dry-run"), AcceptGap: c.flags.Bool("accept-gap")}
	if len(c.args) == 0 {
		return runAcceptGap(c, req)
	}
	if req.Selection, err = c.selection(); err != nil {
		return err
	}
	// A link with a trailing slash means its target. But shell completion adds that slash unasked,
	// and the link's own path may have snapshots too, so the user must say which is meant.
	if link, err := c.path(filepath.Clean(c.args[0])); err == nil && link != req.Path {
		return c.usageError("the path goes through a link: name %s, or %s", link, req.Path)
	}
	if req.Keep, err = c.retention(); err != nil {
		return err
	}
	if req.Keep != nil && req.Snapshot != "" {
		return c.usageError("--snapshot and the --keep flags do not go together")
	}
	result, err := callPeer(c, func(peer *client.Client) (client.DeleteResult, error) { return peer.Delete(c.ctx, req) })
	if err != nil {
		return err
	}
	return c.show(result, result.Outcome, func() {
		if len(result.Deleted) > 0 {
			c.snapshotTable(result.Deleted)
		}
		snapshots := count(len(result.Deleted), "snapshot")
		if req.DryRun {
			c.line("Would delete %s of %s and keep %d", snapshots, req.Path, len(result.Kept))
			return
		}
		c.line("Deleted %s of %s and kept %d, which frees %s in %s", snapshots, req.Path, len(result.Kept), size(result.BytesFreed), count(result.Chunks, "chunk"))
	})
}

// runAcceptGap is DELETE without a path.
func runAcceptGap(c *call, req client.DeleteRequest) error {
	if keep, err := c.retention(); !req.AcceptGap || c.flags.IsSet("snapshot") || keep != nil || err != nil {
		return c.usageError("DELETE needs PATH")
	}
	result, err := callPeer(c, func(peer *client.Client) (client.DeleteResult, error) { return peer.Delete(c.ctx, req) })
	if err != nil {
		return err
	}
	return c.show(result, result.Outcome, func() {
		if req.DryRun {
			c.line("Would delete no snapshot that is listed")
			return
		}
		c.line("Deleted no snapshot that is listed, and freed %s in %s", size(result.BytesFreed), count(result.Chunks, "chunk"))
	})
}
