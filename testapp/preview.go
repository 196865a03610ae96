package main

import (
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/controlsock"
)

func dryRunFlag() cli.Flag {
	return &cli.BoolFlag{Name: "dry-run", Usage: "say what would happen, and change nothing"}
}

// noPreview stands in for the effects of a command if the running peer cannot give them.
const noPreview = "the running peer is of an earlier release, and cannot say beforehand what would be lost; restart it to have that checked"

// lacksPreview reports whether the error is that of a peer which still runs an earlier release than this program, and
// the command can go on without a preview. Such a peer gives no code for that.
func (c *call) lacksPreview(err error) bool {
	return err != nil && !c.flags.Bool("dry-run") && strings.HasPrefix(err.Error(), controlsock.UnknownRequest)
}

// showPreview prints the result of --dry-run, which exits as the command itself would.
func showPreview[Preview client.RevokePreview | client.ReclaimPreview](c *call, preview Preview, outcome client.Outcome, effects []string) error {
	c.quiet = false
	return c.show(preview, outcome, func() {
		for _, effect := range effects {
			c.line("%s", effect)
		}
		c.line("Nothing was changed, because of --dry-run")
	})
}

// unsaid gives the outcome without the notices that the user has been shown already.
func unsaid(outcome client.Outcome, said []string) client.Outcome {
	outcome.Notices = slices.DeleteFunc(slices.Clone(outcome.Notices), func(notice string) bool { return slices.Contains(said, notice) })
	return outcome
}
