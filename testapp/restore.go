package main

import (
	"os"
	"path/filepath"

	"github.com/urfave/cli/v2"

	"github.com/ringvault/ringvault/client"
)

func snapshotFlag(usage string) cli.Flag { return &cli.StringFlag{Name: "snapshot", Usage: usage} }

func restoreVerb() command {
	return command{
		name: "RESTORE", args: "PATH [DEST]", about: "get a file or directory back",
		details: `PATH is a backed-up path, or lies inside one. The item itself becomes DEST, and
"-" is standard output. Without DEST it returns to PATH, or to PATH.restored if
something is there. Exits 3, naming them, if only some files came back.`,
		examples: []string{
			"peer1 RESTORE README.md",
			"peer1 RESTORE ~/photos/2024 /mnt/disk/2024 --snapshot 3f2a",
			"peer1 RESTORE /dumps/db.sql - | psql",
		},
		flags: []cli.Flag{
			snapshotFlag("restore from the snapshot `ID`, not the newest"),
			&cli.BoolFlag{Name: "overwrite", Usage: "write over what is at DEST"},
		},
		run: runRestore,
	}
}

func runRestore(c *call) (err error) {
	req := client.RestoreRequest{Overwrite: c.flags.Bool("overwrite")}
	if req.Selection, err = c.selection(); err != nil {
		return err
	}
	if len(c.args) > 1 && c.args[1] == "-" {
		return restoreToStdout(c, req.Selection)
	}
	if req.Dest, err = c.optionalPath(1); err != nil {
		return err
	}
	if req.Dest != "" && os.IsPathSeparator(c.args[1][len(c.args[1])-1]) {
		req.Dest += client.Path(filepath.Separator)
	}
	result, err := callPeerWithProgress(c, "Restoring", func(peer *client.Client, progress func(client.Progress)) (client.RestoreResult, error) {
		return peer.Restore(c.ctx, req, progress)
	})
	if err != nil {
		return err
	}
	c.problems("not restored", result.Failed)
	return c.show(result, result.Outcome, func() {
		c.line("Restored %s, %s, from snapshot %s to %s", count(result.Files, "file"), size(result.Bytes), result.Snapshot, result.Dest)
	})
}

func restoreToStdout(c *call, file client.Selection) error {
	if c.json {
		return c.usageError(`--json and the DEST "-" cannot share standard output`)
	}
	label := "Restoring"
	if _, ok := terminal(c.stdout); ok {
		label = "" // a bar would be drawn over the content
	}
	result, err := callPeerWithProgress(c, label, func(peer *client.Client, progress func(client.Progress)) (client.RestoreResult, error) {
		return peer.RestoreTo(c.ctx, file, c.stdout, progress)
	})
	if err != nil {
		return err
	}
	return c.show(result, result.Outcome, func() { c.problems("not restored", result.Failed) })
}
