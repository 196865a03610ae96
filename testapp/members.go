package main

import (
	"cmp"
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
		name: "INVITE", query: true, about: "print a ticket that lets one newcomer in",
		details:  "The ticket is alone on standard output. It works once, while this peer is running.",
		examples: []string{"nas INVITE > ticket.txt", "nas INVITE --admin --valid-for 7d"},
		flags: []cli.Flag{
			&cli.BoolFlag{Name: "admin", Usage: "let the newcomer invite and revoke too; for one that is a member already, use PROMOTE"},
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
		c.note("until " + formatTime(result.Expires) + ", one newcomer can run: testapp NAME START --join TICKET")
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
			} else if target, err = c.chooseInviter(); err != nil {
				return err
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

// readStdin reads a ticket or a kit.
func (c *call) readStdin(what string) (string, error) {
	if err := c.needStdin(); err != nil {
		return "", err
	}
	text, err := untilDone(c, func() (string, error) { return textfile.ReadFrom(c.stdin, local.MaxCode) })
	if err != nil {
		return "", fmt.Errorf("cannot read the %s from standard input: %w", what, err)
	}
	if text = strings.TrimSpace(text); text == "" {
		return "", fmt.Errorf("standard input is empty: it holds no %s", what)
	}
	return text, nil
}

func membersVerb() command {
	return command{
		name: "MEMBERS", query: true, about: "list the members of the ring",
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

func kitVerb() command {
	return command{
		name: "KIT", query: true, about: "print the recovery kit, to keep elsewhere",
		details: `With the kit and one reachable peer, START --recover gets every backup back on a
blank machine. Without the kit, the backups are lost with this machine. Whoever
has the kit can read them.`,
		examples: []string{"peer1 KIT > /media/usb/kit.txt"},
		run:      runKit,
	}
}

// runKit lets the peer note that a kit exists only after it has been written.
func runKit(c *call) error {
	note := func(peer *client.Client) (client.KitResult, error) { return peer.Kit(c.ctx) }
	result, err := callPeer(c, func(peer *client.Client) (client.KitResult, error) { return peer.PreviewKit(c.ctx) })
	if c.lacksPreview(err) {
		result, err = callPeer(c, note)
	}
	if err != nil {
		return err
	}
	err = c.show(result, fullOutcome, func() {
		for line := range strings.Lines(result.Kit) {
			c.line("%s", strings.TrimSuffix(line, "\n"))
		}
	})
	if err = cmp.Or(err, c.out.Flush()); err != nil {
		return err
	}
	if _, err := callPeer(c, note); err != nil {
		c.warn("note", "the kit is complete, but the peer may go on asking for one: "+err.Error())
	}
	return nil
}
