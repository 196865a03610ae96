package main

import (
	"errors"

	"github.com/urfave/cli/v2"

	"github.com/ringvault/ringvault/client"
)

func verifyVerb() command {
	return command{
		name: "VERIFY", args: "[PATH]", about: "ask the holders now whether backups are whole",
		details: `Starts repair of what is not. Exits 0 if all is healthy, 3 if a chunk is below
its degree, and 1, naming the files, if one is lost. Other problems that STATE
lists for these paths are notes, and do not change the exit code.`,
		examples: []string{"peer1 VERIFY", "peer1 VERIFY ~/photos --read-data"},
		flags:    []cli.Flag{&cli.BoolFlag{Name: "read-data", Usage: "read and check every copy"}},
		run:      runVerify,
	}
}

func runVerify(c *call) (err error) {
	req := client.VerifyRequest{ReadData: c.flags.Bool("read-data")}
	if req.Path, err = c.optionalPath(0); err != nil {
		return err
	}
	result, err := callPeerWithProgress(c, "Verifying", func(peer *client.Client, progress func(client.Progress)) (client.VerifyResult, error) {
		return peer.Verify(c.ctx, req, progress)
	})
	if err != nil {
		return err
	}
	err = c.show(result, result.Outcome, func() {
		c.line("%s: %s, %d below their degree, %d lost", result.Health, count(result.Chunks, "chunk"), result.Degraded, result.Lost)
		if req.ReadData {
			c.line("%s failed the check", count(result.BadCopies, "copy"))
		}
		for _, path := range result.DegradedPaths {
			c.line("degraded  %s", path)
		}
		for _, file := range result.LostFiles {
			c.line("lost      %s: %s", file.Path, file.Reason)
		}
	})
	switch {
	case err != nil && !errors.Is(err, exitStatus(exitPartial)):
		return err
	case result.Health == client.Lost:
		return exitStatus(exitFailed)
	case result.Health == client.Degraded:
		return exitStatus(exitPartial)
	}
	return err
}

func scrubVerb() command {
	return command{
		name: "SCRUB", about: "check what this peer holds, and have bad copies replaced",
		details:  "The peer also does this by itself, slowly. Exits 3 if a bad copy was not replaced.",
		examples: []string{"peer2 SCRUB"},
		run: func(c *call) error {
			result, err := callPeerWithProgress(c, "Scrubbing", func(peer *client.Client, progress func(client.Progress)) (client.ScrubResult, error) {
				return peer.Scrub(c.ctx, progress)
			})
			if err != nil {
				return err
			}
			return c.show(result, result.Outcome, func() {
				c.line("Checked %s, %s: %d bad, %d replaced", count(result.Checked, "copy"), size(result.Bytes), result.Bad, result.Replaced)
			})
		},
	}
}
