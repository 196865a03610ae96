package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/ringvault/ringvault/client"
)

func lsVerb() command {
	return command{
		name: "LS", query: true, args: "[PATH]", about: "list what a snapshot has at PATH",
		details:  "With --snapshot, PATH may be left out, and is then the path that was backed up.",
		examples: []string{"peer1 LS ~/photos", "peer1 LS ~/photos/2024 --snapshot 3f2a --recursive", "peer1 LS --snapshot latest"},
		flags: []cli.Flag{
			snapshotFlag("look into the snapshot `ID`, or \"latest\", the default"),
			&cli.BoolFlag{Name: "recursive", Usage: "list subdirectories too"},
		},
		run: runLs,
	}
}

func runLs(c *call) (err error) {
	req := client.ListRequest{Recursive: c.flags.Bool("recursive")}
	if req.Selection, err = c.selection(); err != nil {
		return err
	}
	list := &listing[client.Entry]{printer: c.printer, key: "entries", describe: describeEntry}
	snapshot, err := callPeer(c, func(peer *client.Client) (client.Snapshot, error) {
		return peer.WithNotices(list.notice).List(c.ctx, req, list.add)
	})
	return list.end(err, "snapshot", snapshot)
}

func describeEntry(entry client.Entry) string {
	mode := []byte(fs.FileMode(entry.Mode).Perm().String())
	if letter, ok := map[string]byte{"dir": 'd', "symlink": 'l', "fifo": 'p', "chardev": 'c', "blockdev": 'b'}[entry.Type]; ok {
		mode[0] = letter
	}
	for i, letters := range []string{"sS", "sS", "tT"} {
		if at := 3 * (i + 1); entry.Mode&(0o4000>>i) != 0 && mode[at] == 'x' {
			mode[at] = letters[0]
		} else if entry.Mode&(0o4000>>i) != 0 {
			mode[at] = letters[1]
		}
	}
	text := fmt.Sprintf("%s %8s  %s  %s", mode, size(entry.Size), formatTime(time.Unix(entry.Modified, 0)), entry.Path)
	if entry.Target != "" {
		text += " -> " + entry.Target.String()
	}
	return text
}

func diffVerb() command {
	return command{
		name: "DIFF", query: true, args: "ID ID", about: "list the changes from one snapshot to another",
		details: `A path is "added", "removed", "modified", or changed only in its "metadata".
The ID "latest" is the newest snapshot of all.`,
		examples: []string{"peer1 DIFF 3f2a 91c0", "peer1 DIFF 3f2a latest"},
		run: func(c *call) error {
			req := client.DiffRequest{From: client.SnapshotID(c.args[0]), To: client.SnapshotID(c.args[1])}
			if req.From == "" || req.To == "" {
				return c.usageError("a snapshot's ID is empty")
			}
			list := &listing[client.Change]{printer: c.printer, key: "changes", describe: func(change client.Change) string {
				return fmt.Sprintf("%-8s  %s", change.Change, change.Path)
			}}
			_, err := callPeer(c, func(peer *client.Client) (struct{}, error) {
				return struct{}{}, peer.WithNotices(list.notice).Diff(c.ctx, req, list.add)
			})
			return list.end(err, "snapshots", req)
		},
	}
}

// listing prints items as they arrive, since there may be millions. It prints them as lines, or
// with --json as an array that is the first field of the object.
type listing[Item any] struct {
	*printer
	key      string
	describe func(Item) string
	// notices are printed after the items, where a long listing does not push them off the screen.
	notices []string
}

func (l *listing[Item]) notice(n client.Notice) {
	if n.Waiting {
		l.note(n.Text)
	} else {
		l.notices = append(l.notices, n.Text)
	}
}

func (l *listing[Item]) add(item Item) error {
	if !l.json {
		_, err := l.out.WriteString(escape(l.describe(item)) + "\n")
		return err
	}
	if l.jsonStarted {
		l.text(",")
	}
	l.begin()
	return json.NewEncoder(l.out).Encode(item)
}

func (l *listing[Item]) begin() {
	if !l.jsonStarted {
		l.text(fmt.Sprintf("{%q:[", l.key))
	}
	l.jsonStarted = true
}

// end prints the notices, and closes the JSON object with them and with one more field, or the failure.
func (l *listing[Item]) end(failure error, key string, value any) error {
	defer func() {
		for _, text := range l.notices {
			l.note(text)
		}
	}()
	if !l.json || failure != nil && !l.jsonStarted {
		return failure
	}
	if failure != nil {
		key, value = "error", client.AsError(failure)
	}
	last, err := json.Marshal(value)
	notices, noticesErr := json.Marshal(append([]string{}, l.notices...))
	l.begin()
	l.text(fmt.Sprintf("],\"notices\":%s,%q:%s}\n", notices, key, last))
	return errors.Join(failure, err, noticesErr)
}
