package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/home"
)

// command describes one command for the parser, help, the man page and completion. It is either a
// verb, which has a name in capitals and follows a peer's name, or a command that needs no peer.
type command struct {
	name string
	// args names the arguments; an optional one is in brackets, and "..." allows more.
	args     string
	about    string
	details  string
	examples []string
	flags    []cli.Flag
	// query marks a command whose output is what the user asks for, so that --quiet leaves it.
	query bool
	run   func(*call) error
}

type group struct {
	title    string
	commands []command
}

// groups lists the commands in the sections and order in which help shows them.
func groups() []group {
	return []group{
		{"Backups", []command{
			backupVerb(), restoreVerb(), deleteVerb(), reclaimVerb(), stateVerb(), snapshotsVerb(),
			pinVerb(), unpinVerb(), lsVerb(), diffVerb(), verifyVerb(), scrubVerb(), kitVerb(), scheduleVerb(),
		}},
		{"Peers", []command{
			upCommand(), downCommand(), demoCommand(), startVerb(), stopVerb(), leaveVerb(),
			inviteVerb(), joinVerb(), membersVerb(), promoteVerb(), demoteVerb(), revokeVerb(),
		}},
		{"The ring", []command{
			putVerb(), getVerb(), unsetVerb(), putRandomVerb(), lookupVerb(), dumpVerb(), pingVerb(), shellVerb(),
			simulateCommand(),
		}},
	}
}

func shownCommands() []command {
	var all []command
	for _, g := range groups() {
		all = append(all, g.commands...)
	}
	return all
}

func allCommands() []command {
	return append(shownCommands(), helpCommand(), manCommand(), completionCommand())
}

func findCommand(name string) (command, bool) {
	for _, cmd := range allCommands() {
		if strings.EqualFold(cmd.name, name) {
			return cmd, true
		}
	}
	return command{}, false
}

func (cmd command) isVerb() bool { return cmd.name == strings.ToUpper(cmd.name) }

func (cmd command) synopsis() string {
	if cmd.isVerb() {
		return strings.TrimSpace("PEER " + cmd.name + " " + cmd.args)
	}
	return strings.TrimSpace(cmd.name + " " + cmd.args)
}

func commonFlags() []cli.Flag {
	return []cli.Flag{
		&cli.StringFlag{Name: "home", Usage: "the `DIR` in which peers live (default: $" + home.Variable + ", or else the user's data directory)"},
		&cli.BoolFlag{Name: "json", Usage: "print one JSON object"},
		&cli.BoolFlag{Name: "yes", Usage: "ask no question, and go on"},
		&cli.BoolFlag{Name: "quiet", Usage: "print nothing if all goes well, unless the output is what was asked for"},
		&cli.BoolFlag{Name: "local", Usage: "first run \"up\", unless the peer is running"},
		&cli.BoolFlag{Name: "help", Usage: "show help; -h does too"},
		&cli.BoolFlag{Name: "version", Usage: "show the version"},
	}
}

func (c *call) dispatch(ctx context.Context, args []string) error {
	line := splitLine(args)
	c.json = line.has("json")
	if line.has("version") {
		return c.printVersion()
	}
	if line.has("help") || line.has("h") {
		c.printHelp(line.words)
		return nil
	}
	words, err := c.selectCommand(line.words)
	if err == nil {
		err = c.checkFlags(line)
	} else if flagErr := line.unknownFlag(); flagErr != nil {
		err = flagErr // its value may have been taken for the verb
	}
	if err != nil {
		return err
	}
	// Ctrl-C in SHELL must end only the command that is running, not the shell.
	if c.command.name != "SHELL" {
		var stop context.CancelFunc
		ctx, stop = interruptible(ctx)
		defer stop()
	}
	c.ctx, c.args = ctx, words
	if err := c.parseFlags(line); err != nil {
		return err
	}
	c.quiet, c.query = c.flags.Bool("quiet"), c.command.query
	c.noteRepeats(line)
	if err := c.checkArgs(c.command.args, c.args); err != nil {
		return err
	}
	if err := c.findHome(); err != nil {
		return err
	}
	err = c.command.run(c)
	if ctx.Err() != nil && errors.Is(err, context.Canceled) {
		return fmt.Errorf("%s was interrupted", c.command.name)
	}
	return err
}

// selectCommand finds the peer and the command among words, and gives the arguments.
func (c *call) selectCommand(words []string) ([]string, error) {
	if len(words) == 0 {
		if !c.json {
			c.warnText(overview())
		}
		return nil, usageErrorWithHint("", "no command was given")
	}
	first, firstKnown := findCommand(words[0])
	switch {
	case c.shell != nil && !firstKnown:
		return nil, usageErrorWithHint(suggest(words[0], `"help" lists the verbs`), "unknown verb %q", words[0])
	case c.shell != nil:
		c.name, c.command = c.shell.name, first
		return words[1:], nil
	case firstKnown && !first.isVerb():
		c.command = first
		return words[1:], nil
	}
	if len(words) > 1 {
		if cmd, ok := findCommand(words[1]); ok && (cmd.isVerb() || cmd.name == "help") {
			c.name, c.command = words[0], cmd
			return words[2:], home.CheckName(c.name)
		}
	}
	switch {
	case firstKnown:
		return nil, usageErrorWithHint("usage: testapp "+first.synopsis(), "%s needs the name of a peer before it", first.name)
	case len(words) == 1:
		return nil, usageErrorWithHint(suggest(words[0], helpHint), "%q is not a command; if it is a peer, a verb must follow", words[0])
	}
	return nil, usageErrorWithHint(suggest(words[1], helpHint), "unknown verb %q", words[1])
}

func (c *call) checkFlags(line commandLine) error {
	known := append(commonFlags(), c.command.flags...)
	for _, given := range line.flags {
		if findFlag(known, given.name) == nil {
			return c.usageError("%s has no flag %s", c.command.name, given.typed)
		}
		if given.lacksValue {
			return c.usageError("--%s needs a value", given.name)
		}
	}
	return nil
}

// noteRepeats says which value counts of a flag that takes one, and was given several.
func (c *call) noteRepeats(line commandLine) {
	known, first := append(commonFlags(), c.command.flags...), map[string]string{}
	for _, given := range line.flags {
		if _, isList := findFlag(known, given.name).(*cli.StringSliceFlag); isList {
			continue
		}
		if earlier, seen := first[given.name]; seen && earlier != given.text {
			c.note(fmt.Sprintf("--%s is given more than once, and the last counts", given.name))
		}
		first[given.name] = given.text
	}
}

func (c *call) parseFlags(line commandLine) error {
	args := []string{"testapp"}
	for _, given := range line.flags {
		args = append(args, given.text)
	}
	app := &cli.App{
		Flags:                     append(commonFlags(), c.command.flags...),
		HideHelp:                  true,
		HideVersion:               true,
		DisableSliceFlagSeparator: true,
		Reader:                    c.stdin,
		Writer:                    c.out,
		ErrWriter:                 io.Discard, // errors are returned, and printed in one place
		ExitErrHandler:            func(*cli.Context, error) {},
		OnUsageError: func(_ *cli.Context, err error, _ bool) error {
			return c.usageError("%s", strings.NewReplacer("flag -", "flag --", "for -", "for --", ": parse error", "").Replace(err.Error()))
		},
		Action: func(parsed *cli.Context) error { c.flags = parsed; return nil },
	}
	return app.RunContext(c.ctx, slices.Concat(args, []string{"--"}, c.args))
}

// checkArgs compares args with their names, as they are written in command.args.
func (c *call) checkArgs(names string, args []string) error {
	wanted := strings.Fields(names)
	if len(args) < len(wanted) && !strings.HasPrefix(wanted[len(args)], "[") {
		return c.usageError("%s needs %s", c.command.name, wanted[len(args)])
	}
	if len(args) > len(wanted) && !strings.Contains(names, "...") {
		return c.usageError("%s has an argument too many: %q", c.command.name, args[len(wanted)])
	}
	return nil
}

// usageError is a usage error that points to the command's help.
func (c *call) usageError(format string, args ...any) error {
	hint := fmt.Sprintf(`usage: testapp %s; "testapp help %s" has its flags and examples`, c.command.synopsis(), c.command.name)
	return usageErrorWithHint(hint, format, args...)
}

func usageErrorWithHint(hint, format string, args ...any) error {
	return &client.Error{Code: client.Usage, Message: fmt.Sprintf(format, args...), Hint: hint}
}
