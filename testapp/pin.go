package main

import (
	"context"

	"github.com/ringvault/ringvault/client"
)

func pinVerb() command {
	return command{
		name: "PIN", args: "ID", about: "spare a snapshot from every deletion",
		details:  `No retention rule takes it, and a DELETE that would is refused. ID may be "latest".`,
		examples: []string{"peer1 PIN 3f2a", "peer1 PIN latest"},
		run:      func(c *call) error { return changePin(c, "Pinned", (*client.Client).Pin) },
	}
}

func unpinVerb() command {
	return command{
		name: "UNPIN", args: "ID", about: "let a snapshot be deleted again",
		details: `Retention rules also spare a snapshot that has the last copy of something that
later backups did not see, such as a disk that is no longer mounted. UNPIN accepts
that it is gone. It deletes nothing itself.`,
		examples: []string{"peer1 UNPIN 3f2a"},
		run:      func(c *call) error { return changePin(c, "Unpinned", (*client.Client).Unpin) },
	}
}

func changePin(c *call, done string, change func(*client.Client, context.Context, client.SnapshotID) (client.PinResult, error)) error {
	if c.args[0] == "" {
		return c.usageError("the snapshot's ID is empty")
	}
	result, err := callPeer(c, func(peer *client.Client) (client.PinResult, error) {
		return change(peer, c.ctx, client.SnapshotID(c.args[0]))
	})
	if err != nil {
		return err
	}
	return c.show(result, result.Outcome, func() {
		c.line("%s snapshot %s of %s, made at %s", done, result.Snapshot.ID, result.Snapshot.Path, formatTime(result.Snapshot.Time))
	})
}
