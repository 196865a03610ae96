package main

import (
	"fmt"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/local"
	"github.com/ringvault/ringvault/internal/settings"
	"github.com/ringvault/ringvault/internal/textfile"
)

func inviteVerb() command {
	return command{
		name: "INVITE", about: "print a ticket that lets one newcomer in",
		details:  "The ticket is alone on standard output. It works once, while this peer is running.",
		examples: []string{"nas INVITE > ticket.txt", "nas INVITE --admin --valid-for 7d"},
		flags: []cli.Flag{
			&cli.BoolFlag{Name: "admin", Usage: "let the newcomer invite and revoke too"},
			&cli.StringFlag{Name: "valid-for", Usage: "let the ticket expire after `DURATION`, not after a day"},
		},
		run: runInvite,
	}
}

func runInvite(c *call) (err error) {
	req := client.InviteRequest{Admin: c.flags.Bool("admin")}
	if c.flags.IsSet("valid-for") {
		if req.ValidFor, err = settings.ParseDuration(c.flags.String("valid-for")); err != nil {
			return c.usageError("--valid-for: %v", err)
		}
		if req.ValidFor == 0 {
			return c.usageError("--valid-for must be more than 0")
		}
	}
	result, err := callPeer(c, func(peer *client.Client) (client.InviteResult, error) { return peer.Invite(c.ctx, req) })
	if err != nil {
		return err
	}
	return c.show(result, result.Outcome, func() {
		c.line("%s", result.Ticket)
		c.warn("note", "until "+formatTime(result.Expires)+", one newcomer can run: testapp NAME START --join TICKET")
	})
}

func joinVerb() command {
	return command{
		name: "JOIN", args: "[TICKET...]", about: "join a running peer that is alone to a ring",
		details: `TICKET is a ticket, a file that holds one, "-" for standard input, or the name of
a peer of this home. With none, the peer joins a running peer of its home.`,
		examples: []string{"laptop JOIN ticket.txt", "peer8 JOIN peer1"},
		run: func(c *call) (err error) {
			var target string
			if len(c.args) > 0 {
				// A ticket that was wrapped, and pasted without quotes, is several arguments.
				if target, err = c.ticket(strings.Join(c.args, " ")); err != nil {
					return err
				}
			}
			status, err := callPeer(c, func(*client.Client) (client.Status, error) { return c.home.Join(c.ctx, c.name, target) })
			if err != nil {
				return err
			}
			return c.show(status, fullOutcome, func() {
				c.line("%s has joined the ring %s", status.Name, status.Ring.Short())
				c.line("A kit from before names the old ring, and is of no use: print a new one with KIT")
			})
		},
	}
}

func (c *call) ticket(arg string) (string, error) {
	switch strings.TrimSpace(arg) {
	case "":
		return "", c.usageError("the ticket is empty")
	case "-":
		return c.readStdin("ticket")
	}
	return c.home.ReadTicket(arg)
}

// readStdin reads a ticket or a kit. It reads in a goroutine, so that Ctrl-C can end the wait.
func (c *call) readStdin(what string) (string, error) {
	if err := c.needStdin(); err != nil {
		return "", err
	}
	var text string
	done := make(chan error, 1)
	go func() {
		var err error
		text, err = textfile.ReadFrom(c.stdin, local.MaxCode)
		done <- err
	}()
	select {
	case <-c.ctx.Done():
		return "", c.ctx.Err()
	case err := <-done:
		if err != nil {
			return "", fmt.Errorf("cannot read the %s from standard input: %w", what, err)
		}
	}
	if text = strings.TrimSpace(text); text == "" {
		return "", fmt.Errorf("standard input is empty: it holds no %s", what)
	}
	return text, nil
}

func membersVerb() command {
	return command{
		name: "MEMBERS", about: "list the members of the ring",
		examples: []string{"peer1 MEMBERS"},
		run: func(c *call) error {
			result, err := callPeer(c, func(peer *client.Client) (client.MembersResult, error) { return peer.Members(c.ctx) })
			if err != nil {
				return err
			}
			return c.show(result, fullOutcome, func() { c.memberTable(result.Members) })
		},
	}
}

func (p *printer) memberTable(members []client.Member) {
	rows := [][]string{{"NAME", "MEMBER", "STATUS", "ROLE", "ADDRESS", "USED", "CAPACITY", "ZONE"}}
	for _, member := range members {
		role, used, lent := "member", "-", "-"
		if member.Admin {
			role = "admin"
		}
		if member.Status == "up" {
			used, lent = size(member.Used), capacity(member.Capacity)
		}
		rows = append(rows, []string{member.Name, member.ID.Short(), member.Status, role, member.Address, used, lent, member.Zone})
	}
	p.table("", rows)
}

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

func kitVerb() command {
	return command{
		name: "KIT", about: "print the recovery kit, to keep elsewhere",
		details: `With the kit and one reachable peer, START --recover gets every backup back on a
blank machine. Without the kit, the backups are lost with this machine. Whoever
has the kit can read them.`,
		examples: []string{"peer1 KIT > /media/usb/kit.txt"},
		run: func(c *call) error {
			result, err := callPeer(c, func(peer *client.Client) (client.KitResult, error) { return peer.Kit(c.ctx) })
			if err != nil {
				return err
			}
			return c.show(result, fullOutcome, func() {
				for line := range strings.Lines(result.Kit) {
					c.line("%s", strings.TrimSuffix(line, "\n"))
				}
			})
		},
	}
}
