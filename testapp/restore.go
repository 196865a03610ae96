package main

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/urfave/cli/v2"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/controlsock"
)

func snapshotFlag(usage string) cli.Flag { return &cli.StringFlag{Name: "snapshot", Usage: usage} }

func restoreVerb() command {
	return command{
		name: "RESTORE", args: "[PATH] [DEST]", about: "get a file or directory back",
		details: `PATH is a backed-up path, or lies inside one. The item itself becomes DEST, and
"-" is standard output. Without DEST it returns to PATH, or to PATH.restored if
something is there. Exits 3, naming them, if only some files came back. With
--snapshot, PATH may be left out, and is then the path that was backed up. On a
terminal, --overwrite says which files it would replace, and asks.`,
		examples: []string{
			"peer1 RESTORE README.md",
			"peer1 RESTORE ~/photos/2024 /mnt/disk/2024 --snapshot 3f2a",
			"peer1 RESTORE --snapshot latest --overwrite --dry-run",
			"peer1 RESTORE /dumps/db.sql - | psql",
		},
		flags: []cli.Flag{
			snapshotFlag("restore from the snapshot `ID`, or \"latest\", the default"),
			&cli.BoolFlag{Name: "overwrite", Usage: "write over what is at DEST"},
			&cli.BoolFlag{Name: "dry-run", Usage: "change nothing, and say what would be restored and replaced"},
		},
		run: runRestore,
	}
}

func runRestore(c *call) (err error) {
	req := client.RestoreRequest{Overwrite: c.flags.Bool("overwrite"), DryRun: c.flags.Bool("dry-run")}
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
	if req.DryRun {
		return showDryRun(c, req)
	}
	var asked client.RestoreResult
	if req.Overwrite && c.asks() {
		if asked, err = confirmOverwrite(c, req); err != nil {
			return err
		}
		// A backup that ends while the question waits must not change what is restored.
		req.Snapshot = cmp.Or(asked.Snapshot, req.Snapshot)
	}
	result, err := restore(c, "Restoring", req)
	if err != nil {
		return err
	}
	// The peer leaves out the notices about its choice of a snapshot, once it is given one.
	for _, notice := range asked.Notices {
		if !slices.Contains(result.Notices, notice) {
			result.Notices = append(result.Notices, notice)
		}
	}
	c.problems("not restored", result.Failed)
	outcome := result.Outcome
	if result.Replaced.Files > 0 {
		outcome = c.insist(outcome) // a doubt about the snapshot is one about files that are now gone
	}
	return c.show(result, outcome, func() {
		c.line("Restored %s, %s, from snapshot %s to %s", count(result.Files, "file"), size(result.Bytes), result.Snapshot, result.Dest)
		if result.Replaced.Files > 0 {
			c.note("this replaced " + count(result.Replaced.Files, "existing file"))
		}
	})
}

func restore(c *call, label string, req client.RestoreRequest) (client.RestoreResult, error) {
	return callPeerWithProgress(c, label, func(peer *client.Client, progress func(client.Progress)) (client.RestoreResult, error) {
		return peer.Restore(c.ctx, req, progress)
	})
}

func showDryRun(c *call, req client.RestoreRequest) error {
	result, err := restore(c, "Comparing", req)
	if err != nil {
		return err
	}
	c.query = true
	c.problems("in doubt", result.Failed)
	return c.show(result, result.Outcome, func() {
		for _, line := range describeDryRun(result) {
			c.line("%s", line)
		}
	})
}

// confirmOverwrite makes a dry run, and asks unless that shows that nothing would be replaced.
func confirmOverwrite(c *call, req client.RestoreRequest) (client.RestoreResult, error) {
	const question = "Overwrite?"
	req.DryRun = true
	result, err := restore(c, "Comparing", req)
	switch {
	case err != nil && strings.Contains(err.Error(), controlsock.UnknownRequest):
		return result, c.confirm(question, "The running peer is of an earlier release, and cannot tell which files this would replace.")
	case err != nil || result.Replaced.Files == 0 && len(result.Failed) == 0:
		return result, err
	}
	for _, doubt := range slices.Concat(result.Notices, result.Missing) {
		c.warn("note", doubt)
	}
	return result, c.confirm(question, describeDryRun(result)...)
}

func describeDryRun(result client.RestoreResult) []string {
	lines := []string{fmt.Sprintf("This would restore %s, %s, from snapshot %s to %s.", count(result.Files, "file"), size(result.Bytes), result.Snapshot, result.Dest)}
	r := result.Replaced
	if r.Files == 0 && len(result.Failed) > 0 {
		return append(lines, "It is not known whether that would replace existing files.")
	} else if r.Files == 0 {
		return append(lines, "It would replace no existing file.")
	}
	var kinds []string
	for i, n := range []int64{r.Newer, r.Different, r.Files - r.Newer - r.Different} {
		if n > 0 {
			kinds = append(kinds, humanize.Comma(n)+" "+[]string{"newer than the snapshot's", "older or different", "of the same size and time"}[i])
		}
	}
	lines = append(lines, fmt.Sprintf("It would replace %s: %s.", count(r.Files, "existing file"), strings.Join(kinds, ", ")))
	for i, path := range r.Examples {
		kind := "same"
		if int64(i) < r.Newer {
			kind = "newer"
		} else if int64(i) < r.Newer+r.Different {
			kind = "different"
		}
		lines = append(lines, fmt.Sprintf("  %-9s  %s", kind, string(path)))
	}
	if more := r.Files - int64(len(r.Examples)); more > 0 {
		lines = append(lines, "  and "+humanize.Comma(more)+" more")
	}
	return append(lines, "Files that the snapshot does not have would stay.")
}

func restoreToStdout(c *call, file client.Selection) error {
	if c.json {
		return c.usageError(`--json and the DEST "-" cannot share standard output`)
	}
	if c.flags.Bool("dry-run") {
		return c.usageError(`--dry-run does not go with the DEST "-"`)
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
