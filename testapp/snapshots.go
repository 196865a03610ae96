package main

import (
	"fmt"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/ringvault/ringvault/client"
)

func snapshotsVerb() command {
	return command{
		name: "SNAPSHOTS", query: true, args: "[PATH]", about: "list snapshots, oldest first",
		examples: []string{"peer1 SNAPSHOTS", "peer1 SNAPSHOTS ~/photos --json"},
		run: func(c *call) error {
			path, err := c.optionalPath(0)
			if err != nil {
				return err
			}
			result, err := callPeer(c, func(peer *client.Client) (client.SnapshotsResult, error) { return peer.Snapshots(c.ctx, path) })
			if err != nil {
				return err
			}
			return c.show(result, result.Outcome, func() { c.snapshotTable(result.Snapshots) })
		},
	}
}

func (p *printer) snapshotTable(snapshots []client.Snapshot) {
	if len(snapshots) == 0 {
		p.line("No snapshots")
		return
	}
	p.snapshotColumns(snapshots, "NOTE", func(s client.Snapshot) string {
		var remarks []string
		if s.Pinned {
			remarks = append(remarks, "[pinned]")
		}
		if s.LastCopyOf != "" {
			remarks = append(remarks, "[last copy of "+string(s.LastCopyOf)+"]")
		}
		return strings.TrimSpace(strings.Join(append(remarks, string(s.Note)), " "))
	})
}

// snapshotColumns lists snapshots, with a last column that is shown if any of them has something in it.
func (p *printer) snapshotColumns(snapshots []client.Snapshot, head string, last func(client.Snapshot) string) {
	if !slices.ContainsFunc(snapshots, func(s client.Snapshot) bool { return last(s) != "" }) {
		head = ""
	}
	rows := [][]string{{"SNAPSHOT", "TIME", "DEGREE", "FILES", "SIZE", "PATH", head}}
	for _, s := range snapshots {
		files := humanize.Comma(s.Files)
		if s.Skipped > 0 {
			files += fmt.Sprintf(" (%d skipped)", s.Skipped)
		}
		rows = append(rows, []string{string(s.ID), formatTime(s.Time), s.Degree.String(), files, size(s.Bytes), string(s.Path), last(s)})
	}
	p.table("", rows)
}
