package main

import (
	"github.com/urfave/cli/v2"

	"github.com/ringvault/ringvault/client"
)

func promoteVerb() command {
	return command{
		name: "PROMOTE", args: "MEMBER", about: "make a member an admin",
		details: `MEMBER is a name, or the start of an ID, from MEMBERS. Only an admin can promote.
An admin can invite, revoke, promote and demote. MEMBER's peer need not be running.
Give a ring two admins: nobody can invite or revoke once the last one and its kit are lost.`,
		examples: []string{"nas PROMOTE desk"},
		run: func(c *call) error {
			if c.args[0] == "" {
				return c.usageError("the member's name is empty")
			}
			result, err := callPeer(c, func(peer *client.Client) (client.RoleResult, error) { return peer.Promote(c.ctx, c.args[0]) })
			if err != nil {
				return err
			}
			return c.show(result, result.Outcome, func() { c.line("%s (%s) is an admin", result.Member.Name, result.Member.ID.Short()) })
		},
	}
}

func demoteVerb() command {
	return command{
		name: "DEMOTE", args: "MEMBER", about: "take the admin role from a member",
		details: `MEMBER is a name, or the start of an ID, from MEMBERS. Only an admin can demote.
MEMBER stays in the ring with its backups, and so do those whom it admitted. Its
unspent tickets stop working. The last admin cannot be demoted: PROMOTE another first.

To demote another member, more than half of the holders must answer, and every other
admin among them. Until then DEMOTE exits 3, and this peer finishes it by itself.

A demotion is obeyed by MEMBER's own peer. If that machine is stolen, or its user is
not trusted, use REVOKE.`,
		examples: []string{"nas DEMOTE laptop", "laptop DEMOTE laptop --yes"},
		flags:    []cli.Flag{&cli.BoolFlag{Name: "force", Usage: "take effect at once, even if the ring is left with no admin"}},
		run:      runDemote,
	}
}

func runDemote(c *call) error {
	req := client.DemoteRequest{Member: c.args[0], Force: c.flags.Bool("force")}
	if req.Member == "" {
		return c.usageError("the member's name is empty")
	}
	if err := c.confirmOwnDemotion(req); err != nil {
		return err
	}
	result, err := callPeer(c, func(peer *client.Client) (client.RoleResult, error) { return peer.Demote(c.ctx, req) })
	if err != nil {
		return err
	}
	return c.show(result, result.Outcome, func() {
		if m := result.Member; m.Admin {
			c.line("%s (%s) is still an admin", m.Name, m.ID.Short())
		} else {
			c.line("%s (%s) is not an admin", m.Name, m.ID.Short())
		}
	})
}

// confirmOwnDemotion asks before an admin demotes itself, since it cannot undo that.
func (c *call) confirmOwnDemotion(req client.DemoteRequest) error {
	req.DryRun = true
	plan, err := callPeer(c, func(peer *client.Client) (client.RoleResult, error) { return peer.Demote(c.ctx, req) })
	if err != nil || len(plan.Notices) == 0 {
		return err
	}
	return c.confirm("Demote "+plan.Member.Name+"?", plan.Notices...)
}
