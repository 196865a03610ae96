package main

import (
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/ringvault/ringvault/client"
)

func revokeVerb() command {
	return command{
		name: "REVOKE", args: "MEMBER", about: "shut a member out for good",
		details: `MEMBER is a name, or the start of an ID, from MEMBERS. Only an admin can revoke.
The member's own backups can never be restored afterwards, not even with its kit. If
they are still wanted, recover and restore them first. REVOKE says what will go, and
on a terminal it asks.

Copies that other members' backups cannot do without go to other peers first, and the
rest is repaired afterwards. If no peer can take them, or MEMBER is off and may have
them, REVOKE exits 1 and MEMBER stays. It names any owner that it cannot ask.

More than half of the holders must answer, and all of them if MEMBER is an admin,
except those that you are revoking too. Until then REVOKE exits 3, MEMBER stays in
the ring, and this peer finishes the revocation by itself.

--force is for a stolen machine, or a ring of which half is gone for good. It copies
nothing first, so other members may lose data, and it says whose. If MEMBER
is an admin, it may shut out members that MEMBER has admitted unknown to this peer,
and MEMBER may revoke you in turn on peers that have not heard of it.`,
		examples: []string{"nas REVOKE laptop --dry-run", "nas REVOKE laptop", "nas REVOKE laptop --force"},
		flags:    []cli.Flag{&cli.BoolFlag{Name: "force", Usage: "take effect at once, even if others lose data"}, dryRunFlag()},
		run:      runRevoke,
	}
}

func runRevoke(c *call) error {
	member, force := c.args[0], c.flags.Bool("force")
	if member == "" {
		return c.usageError("the member's name is empty")
	}
	preview, err := callPeer(c, func(peer *client.Client) (client.RevokePreview, error) {
		if force {
			return peer.PreviewForceRevoke(c.ctx, member)
		}
		return peer.PreviewRevoke(c.ctx, member)
	})
	switch {
	case c.lacksPreview(err):
		preview.Member.Name, preview.Effects = member, []string{noPreview}
	case err != nil:
		return err
	case c.flags.Bool("dry-run"):
		return showPreview(c, preview, preview.Outcome, preview.Effects)
	default:
		// The name may come to mean another member while the question is open.
		member = preview.Member.ID.String()
	}
	c.quiet = c.quiet && len(preview.Notices) == 0 // they say that data may be lost
	said := slices.Concat(preview.Effects, preview.Notices)
	if c.asks() {
		said = append(said, preview.Missing...) // otherwise the result says it in a moment
	}
	if preview.Member.Status != "revoked" {
		if err := c.confirm("Revoke "+preview.Member.Name+"?", said...); err != nil {
			return err
		}
	}
	result, err := callPeerWithProgress(c, "Securing copies", func(peer *client.Client, progress func(client.Progress)) (client.RevokeResult, error) {
		if force {
			return peer.ForceRevoke(c.ctx, member)
		}
		return peer.RevokeWithProgress(c.ctx, member, progress)
	})
	if err != nil {
		return err
	}
	return c.show(result, unsaid(result.Outcome, said), func() {
		if m := result.Member; m.Status == "revoked" {
			c.line("Revoked %s (%s)", m.Name, m.ID.Short())
		} else {
			c.line("%s (%s) is still a member", m.Name, m.ID.Short())
		}
	})
}
