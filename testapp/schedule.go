package main

import (
	"cmp"
	"fmt"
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
  SCHEDULE pause ID
  SCHEDULE resume ID
  SCHEDULE remove ID

CRON is one argument: five fields, or @hourly, @daily, @weekly, @monthly or
"@every 6h", in the peer's time zone. A run that was missed happens when the peer
returns. The --keep flags thin out the snapshots after each run, but what another
schedule of the path keeps, stays. All flags are for "add". Schedules are kept in
the ring too, and come back paused after a recovery.`,
		examples: []string{
			"peer1 SCHEDULE add '30 2 * * *' ~/work 4+2 --keep-daily 14 --keep-monthly 12",
			"peer1 SCHEDULE add @daily /etc --on-failure 'logger ringvault backup failed'",
			"peer1 SCHEDULE resume 1",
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
	if action == "list" {
		return listSchedules(c, args)
	}
	run, known := map[string]func(*call, int) error{"pause": pauseSchedule, "resume": resumeSchedule, "remove": removeSchedule}[action]
	if !known {
		return c.usageError("SCHEDULE takes add, list, pause, resume or remove, not %q", c.args[0])
	}
	if err := c.checkArgs("ID", args); err != nil {
		return err
	}
	id, err := strconv.Atoi(args[0])
	if err != nil {
		return c.usageError("%q is not the ID of a schedule, which is a number that SCHEDULE list shows", args[0])
	}
	return run(c, id)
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
	var doubt string
	if schedule.Keep, doubt, err = c.retention(); err != nil {
		return err
	}
	if err := c.confirmMinutes(doubt); err != nil {
		return err
	}
	var said []string
	schedule, err = callPeer(c, func(peer *client.Client) (_ client.Schedule, err error) {
		if said, err = firstDeletion(c, peer, schedule); err == nil && len(said) > 0 {
			err = c.confirm("Add it?", said...)
		}
		if err != nil {
			return schedule, err
		}
		return peer.AddSchedule(c.ctx, schedule)
	})
	if err != nil {
		return err
	}
	return c.show(schedule, c.insist(unsaid(client.Outcome{Notices: schedule.Notices}, said)), func() {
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

func pauseSchedule(c *call, id int) error {
	s, err := callPeer(c, func(peer *client.Client) (client.Schedule, error) { return peer.PauseSchedule(c.ctx, id) })
	if err != nil {
		return err
	}
	return c.show(s, fullOutcome, func() { c.line("Paused schedule %d for %s", s.ID, s.Backup.Path) })
}

func resumeSchedule(c *call, id int) error {
	var said []string
	s, err := callPeer(c, func(peer *client.Client) (client.Schedule, error) {
		s, _, err := findSchedule(c, peer, id)
		if err == nil && s.Paused {
			if said, err = firstDeletion(c, peer, s); err == nil {
				err = c.confirm("Resume it?", append(describeCommands(s), said...)...)
			}
		}
		if err != nil {
			return s, err
		}
		return peer.ResumeSchedule(c.ctx, id)
	})
	if err != nil {
		return err
	}
	return c.show(s, c.insist(unsaid(client.Outcome{Notices: s.Notices}, said)), func() {
		c.line("Resumed schedule %d for %s; its next run is at %s", s.ID, s.Backup.Path, formatTime(s.Next))
	})
}

func removeSchedule(c *call, id int) error {
	_, err := callPeer(c, func(peer *client.Client) (int, error) {
		_, others, err := findSchedule(c, peer, id)
		if i := slices.IndexFunc(others, func(s client.Schedule) bool { return s.Keep != nil }); err == nil && i >= 0 {
			err = c.confirm("Remove it?", fmt.Sprintf("without schedule %d, the rules of schedule %d may delete snapshots of %s that it has kept", id, others[i].ID, others[i].Backup.Path))
		}
		if err != nil {
			return id, err
		}
		return id, peer.RemoveSchedule(c.ctx, id)
	})
	if err != nil {
		return err
	}
	return c.show(map[string]int{"removed": id}, fullOutcome, func() { c.line("Removed schedule %d; its snapshots stay", id) })
}

// firstDeletion says what a schedule's next run would delete. It is empty if that is nothing, or the peer cannot tell.
func firstDeletion(c *call, peer *client.Client, s client.Schedule) ([]string, error) {
	preview, err := peer.PreviewSchedule(c.ctx, s)
	if c.lacksPreview(err) {
		return nil, nil
	}
	return preview.Notices, err
}

// findSchedule gives a schedule and the others of its path, or nothing if there is no such schedule.
func findSchedule(c *call, peer *client.Client, id int) (s client.Schedule, others []client.Schedule, err error) {
	all, err := peer.Schedules(c.ctx)
	if i := slices.IndexFunc(all, func(s client.Schedule) bool { return s.ID == id }); i >= 0 {
		s = all[i]
		others = slices.DeleteFunc(all, func(other client.Schedule) bool { return other.ID == id || other.Backup.Path != s.Backup.Path })
	}
	return s, others, err
}

// describeCommands gives what a schedule does, as the commands that would do the same.
func describeCommands(s client.Schedule) []string {
	backup := fmt.Sprintf("schedule %d runs at %q: BACKUP %s %s", s.ID, s.Cron, s.Backup.Path, s.Backup.Degree)
	if len(s.Backup.Excludes) > 0 {
		backup += ", with " + count(len(s.Backup.Excludes), "exclude pattern")
	}
	commands := []string{backup}
	if s.Keep != nil {
		commands = append(commands, fmt.Sprintf("then: DELETE %s %s", s.Backup.Path, describeRules(*s.Keep)))
	}
	if s.OnFailure != "" {
		commands = append(commands, "on failure, in the shell: "+s.OnFailure)
	}
	return commands
}

func (p *printer) scheduleTable(indent string, schedules []client.Schedule) {
	if len(schedules) == 0 {
		p.line("No schedules")
		return
	}
	rows := [][]string{{"ID", "CRON", "PATH", "DEGREE", "NEXT", "LAST"}}
	for _, s := range schedules {
		degree, next := cmp.Or(s.Backup.Degree.String(), "3"), formatTime(s.Next)
		if s.Paused {
			next = "paused"
		}
		rows = append(rows, []string{strconv.Itoa(s.ID), s.Cron, string(s.Backup.Path), degree, next, describeRun(s.Last)})
	}
	p.table(indent, rows)
	for _, s := range schedules {
		if s.Warning != "" {
			p.line("%sSchedule %d: %s", indent, s.ID, s.Warning)
		}
	}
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
