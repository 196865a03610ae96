package main

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/ringvault/ringvault/client"
)

func scheduleVerb() command {
	return command{
		name: "SCHEDULE", args: "[ACTION...]", about: "have the peer run backups by itself",
		details: `  SCHEDULE add CRON PATH [DEGREE]
  SCHEDULE list
  SCHEDULE remove ID

CRON is one argument: five fields, or @hourly, @daily, @weekly, @monthly or
"@every 6h", in the peer's time zone. A run that was missed happens when the peer
returns. The --keep flags thin out the snapshots after each run. All flags are
for "add".`,
		examples: []string{
			"peer1 SCHEDULE add '30 2 * * *' ~/work 4+2 --keep-daily 14 --keep-monthly 12",
			"peer1 SCHEDULE add @daily /etc --on-failure 'logger ringvault backup failed'",
			"peer1 SCHEDULE remove 1",
		},
		flags: slices.Concat(walkFlags(), keepFlags(),
			[]cli.Flag{&cli.StringFlag{Name: "on-failure", Usage: "run the shell `COMMAND` when a backup fails"}}),
		run: runSchedule,
	}
}

func runSchedule(c *call) error {
	action, args := "list", c.args
	if len(args) > 0 {
		action, args = strings.ToLower(args[0]), args[1:]
	}
	if action == "add" {
		return addSchedule(c, args)
	}
	for _, flag := range c.command.flags {
		if name := flag.Names()[0]; c.flags.IsSet(name) {
			return c.usageError("--%s is only for SCHEDULE add", name)
		}
	}
	switch action {
	case "list":
		return listSchedules(c, args)
	case "remove":
		return removeSchedule(c, args)
	}
	return c.usageError("SCHEDULE takes add, list or remove, not %q", c.args[0])
}

func addSchedule(c *call, args []string) (err error) {
	if len(args) > 3 {
		return c.usageError("SCHEDULE add takes CRON PATH [DEGREE]: put CRON in quotes, as in '30 2 * * *'")
	}
	if err := c.checkArgs("CRON PATH [DEGREE]", args); err != nil {
		return err
	}
	if args[1] == "-" {
		return c.usageError("a schedule cannot back up standard input")
	}
	schedule := client.Schedule{Cron: args[0], OnFailure: c.flags.String("on-failure")}
	if schedule.Backup, err = c.backupRequest(args[1:]); err != nil {
		return err
	}
	if schedule.Keep, err = c.retention(); err != nil {
		return err
	}
	schedule, err = callPeer(c, func(peer *client.Client) (client.Schedule, error) { return peer.AddSchedule(c.ctx, schedule) })
	if err != nil {
		return err
	}
	return c.show(schedule, fullOutcome, func() {
		c.line("Added schedule %d for %s; its first run is at %s", schedule.ID, schedule.Backup.Path, formatTime(schedule.Next))
	})
}

func listSchedules(c *call, args []string) error {
	if err := c.checkArgs("", args); err != nil {
		return err
	}
	c.query = true
	schedules, err := callPeer(c, func(peer *client.Client) ([]client.Schedule, error) { return peer.Schedules(c.ctx) })
	if err != nil {
		return err
	}
	return c.show(map[string][]client.Schedule{"schedules": schedules}, fullOutcome, func() { c.scheduleTable("", schedules) })
}

func removeSchedule(c *call, args []string) error {
	if err := c.checkArgs("ID", args); err != nil {
		return err
	}
	id, err := strconv.Atoi(args[0])
	if err != nil {
		return c.usageError("%q is not the ID of a schedule, which is a number that SCHEDULE list shows", args[0])
	}
	if _, err := callPeer(c, func(peer *client.Client) (int, error) { return id, peer.RemoveSchedule(c.ctx, id) }); err != nil {
		return err
	}
	return c.show(map[string]int{"removed": id}, fullOutcome, func() { c.line("Removed schedule %d; its snapshots stay", id) })
}

func (p *printer) scheduleTable(indent string, schedules []client.Schedule) {
	if len(schedules) == 0 {
		p.line("No schedules")
		return
	}
	rows := [][]string{{"ID", "CRON", "PATH", "DEGREE", "NEXT", "LAST"}}
	for _, s := range schedules {
		degree := cmp.Or(s.Backup.Degree.String(), "3")
		rows = append(rows, []string{strconv.Itoa(s.ID), s.Cron, string(s.Backup.Path), degree, formatTime(s.Next), describeRun(s.Last)})
	}
	p.table(indent, rows)
}

func describeRun(run *client.ScheduleRun) string {
	switch {
	case run == nil:
		return "not yet run"
	case run.Partial:
		return strings.TrimSuffix(formatTime(run.Time)+" IN PART: "+run.Error, ": ")
	case run.Error != "":
		return formatTime(run.Time) + " FAILED: " + run.Error
	}
	return formatTime(run.Time) + " ok, snapshot " + string(run.Snapshot)
}
