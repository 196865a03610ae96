package main

import (
	"fmt"
	"io"
	"os"
	"runtime"
	"runtime/debug"
	"strconv"

	"github.com/urfave/cli/v2"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/home"
	"github.com/ringvault/ringvault/internal/local"
	"github.com/ringvault/ringvault/internal/settings"
	"github.com/ringvault/ringvault/internal/textfile"
	"github.com/ringvault/ringvault/peer"
)

func startVerb() command {
	flags := []cli.Flag{
		&cli.BoolFlag{Name: "detach", Usage: "run in the background, and return when the peer is ready"},
		&cli.StringFlag{Name: "join", Usage: "join with `TICKET`, a file that holds one, or the name of a peer of this home; with --recover, the HOST:PORT of any peer"},
		&cli.BoolFlag{Name: "new-ring", Usage: "found a ring"},
		&cli.StringFlag{Name: "recover", Usage: "become the member whose recovery kit is in `FILE`"},
		&cli.BoolFlag{Name: "existing", Usage: "fail unless the peer exists, rather than make a new member; for services and scripts"},
		&cli.BoolFlag{Name: local.ChildFlag, Hidden: true},
	}
	for _, key := range settings.Keys {
		if key.Value == "" {
			flags = append(flags, &cli.BoolFlag{Name: key.Flag(), Usage: key.About})
		} else {
			flags = append(flags, &cli.StringFlag{Name: key.Flag(), Usage: "`" + key.Value + "`: " + key.About})
		}
	}
	return command{
		name: "START", about: "run a peer",
		details: `A new peer takes --join, --new-ring or --recover. With none, it joins a running
peer of its home, or else founds a ring, and on a terminal it asks first, as it
does for --recover. It listens on loopback unless told otherwise. The flags from
--listen on are remembered, in ` + settings.FileName + ` in the peer's folder. A TICKET or
FILE "-" is read from standard input.`,
		examples: []string{
			"nas START --detach --new-ring --listen 0.0.0.0:4170 --advertise nas.example:4170",
			"laptop START --detach --client-only --join ticket.txt",
			"laptop START --detach --recover kit.txt --join nas.example:4170",
		},
		flags: flags,
		run:   runStart,
	}
}

func runStart(c *call) error {
	overrides, err := c.overrides()
	if err != nil {
		return err
	}
	// Most of a peer's heap is buffers without pointers. They are cheap to collect, so collecting
	// more often than Go's default saves much memory for little CPU.
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(40)
		// With a small heap, that setting would collect after every few chunks and empty the buffer
		// pools each time. This ballast counts as heap, but is never touched and takes no memory.
		defer runtime.KeepAlive(make([]byte, 48<<20))
	}
	run := func(entry local.Entry, log io.Writer, ready func(client.Status)) error {
		return peer.Run(c.ctx, peer.Options{
			Home: c.home.Dir, Name: c.name, Settings: overrides,
			Join: entry.Join, NewRing: entry.NewRing, Kit: entry.Kit, Log: log, Ready: ready,
		})
	}
	dir, err := home.Dir(c.home.Dir, c.name)
	if err != nil {
		return err
	}
	if c.flags.Bool(local.ChildFlag) {
		return local.RunChild(dir, func(entry local.Entry, ready func(client.Status)) error { return run(entry, nil, ready) })
	}
	entry, err := c.entry()
	switch {
	case err != nil:
		return err
	case c.flags.Bool("local"):
		return c.usageError(`--local does not go with START: "testapp up" starts a local ring`)
	case c.shell != nil && !c.flags.Bool("detach"):
		return c.usageError("in SHELL, START needs --detach")
	case c.flags.Bool("existing"):
		err = c.home.CheckExists(c.name)
	}
	if err == nil {
		err = c.noteSizes(dir)
	}
	if err != nil {
		return err
	}
	plan, err := c.home.Plan(c.ctx, c.name, entry, overrides.ClientOnly != nil && *overrides.ClientOnly)
	// Where nobody is asked about a new member, the notices of the result say all that the warnings would.
	if err == nil && plan.Question != "" && (c.asks() || !plan.Unasked()) {
		err = c.confirm(plan.Question, plan.Warnings...)
	}
	if err != nil {
		return err
	}
	if c.flags.Bool("detach") {
		status, err := c.home.Start(c.ctx, c.name, plan.Entry, overrides)
		if err != nil {
			return err
		}
		return c.showStarted(c.home.Report(c.ctx, plan, status))
	}
	return run(plan.Entry, c.stderr, func(status client.Status) {
		if err := c.showStarted(c.home.Report(c.ctx, plan, status)); err != nil {
			c.warn("testapp", err.Error())
		}
	})
}

// noteSizes says what each size without a unit means, be it in a flag or in the settings of the peer in dir.
func (c *call) noteSizes(dir string) error {
	for _, key := range settings.Keys {
		if written, ok := key.ReadSize(c.flags.String(key.Flag())); ok {
			c.noteBareSize("--"+key.Flag(), written.Text, written.Size)
		}
	}
	stored, err := settings.Sizes(dir)
	for _, written := range stored {
		if !c.flags.IsSet(written.Key.Flag()) {
			c.noteBareSize("in "+settings.FileName+", "+written.Key.Name+" =", written.Text, written.Size)
		}
	}
	return err
}

func (c *call) showStarted(started local.Started) error {
	status := started.Status
	outcome := started.Outcome
	if started.Action != local.Resumed {
		outcome = c.insist(outcome)
	}
	err := c.show(started, outcome, func() {
		c.line("%s is running %s, with ID %s, as process %d", status.Name, describeAddress(status.Address), status.ID.Short(), status.PID)
		c.webPage(status)
	})
	if err != nil {
		return err
	}
	return c.out.Flush()
}

func (p *printer) webPage(status client.Status) {
	if status.Web != "" {
		p.line("The web page of %s: %s", status.Name, status.Web)
	}
}

func (c *call) overrides() (settings.Overrides, error) {
	var overrides settings.Overrides
	for _, key := range settings.Keys {
		if !c.flags.IsSet(key.Flag()) {
			continue
		}
		text := c.flags.String(key.Flag())
		if key.Value == "" {
			text = strconv.FormatBool(c.flags.Bool(key.Flag()))
		}
		if err := key.Set(&overrides, text); err != nil {
			return overrides, usageErrorWithHint(client.AsError(err).Hint, "--%s: %v", key.Flag(), err)
		}
	}
	return overrides, nil
}

func (c *call) entry() (entry local.Entry, err error) {
	entry = local.Entry{Join: c.flags.String("join"), NewRing: c.flags.Bool("new-ring")}
	joins, recovers := c.flags.IsSet("join"), c.flags.IsSet("recover")
	switch {
	case c.flags.Bool("existing") && (entry.NewRing || joins || recovers):
		return entry, c.usageError("--existing goes with none of --join, --new-ring and --recover")
	case entry.NewRing && (joins || recovers):
		return entry, c.usageError("--new-ring goes with neither --join nor --recover")
	case recovers && c.flags.String("recover") == "-":
		entry.Kit, err = c.readStdin("recovery kit")
	case recovers:
		if entry.Kit, err = textfile.Read(c.flags.String("recover"), local.MaxCode); err != nil {
			err = fmt.Errorf("--recover: %w", err)
		} else if entry.Kit == "" {
			err = fmt.Errorf("%s is empty: it holds no recovery kit", c.flags.String("recover"))
		}
	case joins:
		entry.Join, err = c.ticket(entry.Join)
	}
	return entry, err
}

// chooseInviter finds the peer of the home through which a JOIN without a ticket goes, and has the user confirm it.
func (c *call) chooseInviter() (string, error) {
	inviter, err := callPeer(c, func(*client.Client) (client.Status, error) { return c.home.Inviter(c.ctx, c.name) })
	if err != nil {
		return "", err
	}
	return inviter.Name, c.confirm("Join that ring?",
		fmt.Sprintf("With no ticket, %s joins the ring of %s, which runs in the same home, and becomes an admin there.", c.name, inviter.Name))
}

func stopVerb() command {
	return command{
		name: "STOP", about: "stop a peer, which keeps its chunks",
		details:  "Returns when the process has gone. SIGTERM stops a peer just as well.",
		examples: []string{"peer3 STOP"},
		run: func(c *call) error {
			if err := c.home.Stop(c.ctx, c.name); err != nil {
				return err
			}
			return c.show(map[string][]string{"stopped": {c.name}}, fullOutcome, func() { c.line("Stopped %s", c.name) })
		},
	}
}
