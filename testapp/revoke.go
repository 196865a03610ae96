package main

import (
	"github.com/urfave/cli/v2"

	"github.com/ringvault/ringvault/client"
)

func revokeVerb() command {
	return command{
		name: "REVOKE", args: "MEMBER", about: "shut a member out for good",
		details: `MEMBER is a name, or the start of an ID, from MEMBERS. Only an admin can revoke.
What the member held is repaired on other peers.
Its own backups can never be restored afterwards, not even with its kit. If they are
still wanted, recover and restore them first.

More than half of the holders must answer, and all of them if MEMBER is an admin,
except those that you are revoking too. Until then REVOKE exits 3, MEMBER stays in
the ring, and this peer finishes the revocation by itself.

--force is for a stolen machine, or a ring of which half is gone for good. If MEMBER
is an admin, it may shut out members that MEMBER has admitted unknown to this peer,
and MEMBER may revoke you in turn on peers that have not heard of it.`,
		examples: []string{"nas REVOKE laptop", "nas REVOKE laptop --force"},
		flags:    []cli.Flag{&cli.BoolFlag{Name: "force", Usage: "take effect at once, without waiting for other peers"}},
		run: func(c *call) error {
			if c.args[0] == "" {
				return c.usageError("the member's name is empty")
			}
			result, err := callPeer(c, func(peer *client.Client) (client.RevokeResult, error) {
				if c.flags.Bool("force") {
					return peer.ForceRevoke(c.ctx, c.args[0])
				}
				return peer.Revoke(c.ctx, c.args[0])
			})
			if err != nil {
				return err
			}
			return c.show(result, result.Outcome, func() {
				if m := result.Member; m.Status == "revoked" {
					c.line("Revoked %s (%s)", m.Name, m.ID.Short())
				} else {
					c.line("%s (%s) is still a member", m.Name, m.ID.Short())
				}
			})
		},
	}
}
