package main

import (
	"bufio"
	"fmt"
	"path/filepath"
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/ringvault/ringvault/client"
)

func deleteVerb() command {
	return command{
		name: "DELETE", args: "[PATH]", about: "remove snapshots from the ring",
		details: `Removes every snapshot of PATH, which need not exist on disk, unless a flag says
which. With --keep flags, a snapshot stays if any of them keeps it, or if it is
pinned or has the last copy of something. On a terminal it asks first. Holders that
are away drop their copies when they return. Files on disk are never touched.
PATH may be left out with --snapshot, and with --accept-gap, which then removes no
snapshot.`,
		examples: []string{"peer1 DELETE README.md", "peer1 DELETE ~/photos --keep-daily 7 --keep-monthly 12 --dry-run"},
		flags: append(keepFlags(),
			snapshotFlag("remove only the snapshot `ID`"),
			&cli.BoolFlag{Name: "dry-run", Usage: "say why each snapshot would stay or go, and change nothing"},
			&cli.BoolFlag{Name: "accept-gap", Usage: "give up what the catalogue has lost for good, and free the space"}),
		run: runDelete,
	}
}

func runDelete(c *call) error {
	req, doubt, err := c.deleteRequest()
	if err != nil {
		return err
	}
	if c.query = req.DryRun; req.DryRun && doubt != "" {
		c.note(doubt)
	} else if err := c.confirmMinutes(doubt); err != nil {
		return err
	}
	var said []string
	result, err := callPeer(c, func(peer *client.Client) (_ client.DeleteResult, err error) {
		if !req.DryRun && c.asks() {
			if said, err = c.confirmDelete(peer, &req); err != nil {
				return client.DeleteResult{}, err
			}
		}
		return peer.Delete(c.ctx, req)
	})
	if err != nil {
		return err
	}
	return c.show(result, unsaid(result.Outcome, said), func() { c.printDeletion(req, result) })
}

func (c *call) deleteRequest() (req client.DeleteRequest, doubt string, err error) {
	req = client.DeleteRequest{DryRun: c.flags.Bool("dry-run"), AcceptGap: c.flags.Bool("accept-gap")}
	if req.Keep, doubt, err = c.retention(); err != nil {
		return req, "", err
	}
	named := c.flags.IsSet("snapshot")
	switch {
	case req.Keep != nil && named:
		return req, "", c.usageError("--snapshot and the --keep flags do not go together")
	case len(c.args) == 0 && !named && (!req.AcceptGap || req.Keep != nil):
		return req, "", c.usageError("DELETE needs PATH")
	case len(c.args) == 0 && !named:
		return req, "", nil
	}
	if req.Selection, err = c.selection(); err != nil || len(c.args) == 0 {
		return req, "", err
	}
	// A link with a trailing slash means its target. But shell completion adds that slash unasked,
	// and the link's own path may have snapshots too, so the user must say which is meant.
	if link, err := c.path(filepath.Clean(c.args[0])); err == nil && link != req.Path {
		return req, "", c.usageError("the path goes through a link: name %s, or %s", link, req.Path)
	}
	return req, doubt, nil
}

// confirmDelete shows what a request would take, asks, and then limits the request to that. It gives the notices shown.
func (c *call) confirmDelete(peer *client.Client, req *client.DeleteRequest) ([]string, error) {
	trial := *req
	trial.DryRun = true
	plan, err := peer.Delete(c.ctx, trial)
	// A path without snapshots may still have the data of an unfinished backup, which only the real request finds.
	noSnapshots := err != nil && client.AsError(err).Code == client.NotFound
	if err != nil && !noSnapshots {
		return nil, err
	}
	shown := make([]client.SnapshotID, len(plan.Deleted))
	for i, s := range plan.Deleted {
		shown[i] = s.ID
	}
	if req.Only = &shown; len(shown) == 0 && (!req.AcceptGap || noSnapshots) {
		return nil, nil
	}
	sentences, question := plan.Notices, "Give up what the catalogue has lost, and the data of snapshots that is on no peer?"
	if len(shown) > 0 {
		screen := &printer{out: bufio.NewWriter(c.stderr)}
		screen.snapshotTable(plan.Deleted)
		if err := screen.out.Flush(); err != nil {
			return nil, err
		}
		stay := fmt.Sprintf("%d will stay", len(plan.Kept))
		if len(plan.Kept) == 0 {
			stay = "No backup of it will be left"
		}
		question = fmt.Sprintf("Delete %s of %s for good? %s.", count(len(shown), "snapshot"), plan.Deleted[0].Path, stay)
	}
	return sentences, c.confirm(question, sentences...)
}

func (p *printer) printDeletion(req client.DeleteRequest, result client.DeleteResult) {
	all, path := slices.Concat(result.Deleted, result.Kept), req.Path
	if len(all) > 0 {
		path = all[0].Path
	}
	freed := fmt.Sprintf("%s in %s", size(result.BytesFreed), count(result.Chunks, "chunk"))
	switch snapshots := count(len(result.Deleted), "snapshot"); {
	case path == "" && req.DryRun:
		p.line("Would delete no snapshot that is listed")
	case path == "":
		p.line("Deleted no snapshot that is listed, and freed %s", freed)
	case req.DryRun:
		p.reasonTable(result.Deleted)
		p.line("Would delete %s of %s and keep %d", snapshots, path, len(result.Kept))
		if req.Keep != nil {
			p.line("These would stay:")
			p.reasonTable(result.Kept)
		}
	case len(result.Deleted) == 0 && result.Chunks > 0:
		p.line("Deleted 0 snapshots of %s and kept %d, and freed %s that no snapshot needed", path, len(result.Kept), freed)
	default:
		if len(result.Deleted) > 0 {
			p.snapshotTable(result.Deleted)
		}
		p.line("Deleted %s of %s and kept %d, which frees %s", snapshots, path, len(result.Kept), freed)
	}
}

func (p *printer) reasonTable(snapshots []client.Snapshot) {
	if len(snapshots) > 0 {
		p.snapshotColumns(snapshots, "REASON", func(s client.Snapshot) string { return s.Reason })
	}
}
