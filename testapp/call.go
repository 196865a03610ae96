package main

import (
	"bufio"
	"context"
	"os"
	"path/filepath"

	"github.com/urfave/cli/v2"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/home"
	"github.com/ringvault/ringvault/internal/local"
)

// call is one run of one command. It holds the parsed command line and the printer, and is used by
// one goroutine.
type call struct {
	session
	*printer
	ctx     context.Context
	command command
	flags   *cli.Context
	args    []string
	home    local.Home
	// name is the name of the peer that a verb is for.
	name string
}

func newCall(s session) *call {
	return &call{session: s, printer: &printer{out: bufio.NewWriterSize(s.stdout, 64<<10), messages: s.stderr}}
}

func (c *call) findHome() (err error) {
	switch {
	case c.command.name == "help" || c.command.name == "man" || c.command.name == "completion":
		return nil
	case c.flags.IsSet("home") && c.flags.String("home") == "":
		return c.usageError("--home is empty")
	case c.flags.IsSet("home"):
		c.home.Dir, err = filepath.Abs(c.flags.String("home"))
	case c.shell != nil:
		c.home.Dir = c.shell.home.Dir
	case c.command.isVerb() || c.command.name == "up" || c.command.name == "down":
		c.home.Dir, err = home.Default()
	}
	if err != nil {
		return err
	}
	c.home.Binary, err = os.Executable()
	return err
}

// ensureLocal carries out --local. A verb calls it once its arguments are known
// to be right, so that a mistake starts nothing.
func (c *call) ensureLocal() error {
	if !c.flags.Bool("local") {
		return nil
	}
	ring, err := c.home.Ensure(c.ctx, c.name)
	if err == nil && len(ring.Peers) > 0 {
		c.note("started a ring of " + count(len(ring.Peers), "peer") + " in " + c.home.Dir + `; "testapp down" stops it`)
		for _, notice := range ring.Notices {
			c.note(notice)
		}
	}
	return err
}

// callPeer makes a request of the call's peer.
func callPeer[Result any](c *call, request func(*client.Client) (Result, error)) (result Result, err error) {
	peer, err := c.home.Client(c.name)
	if err == nil {
		err = c.ensureLocal()
	}
	if err != nil {
		return result, err
	}
	result, err = request(peer.WithNotices(func(n client.Notice) { c.note(n.Text) }))
	return result, c.home.ExplainStopped(c.name, err)
}

// callPeerWithProgress makes a request under a progress bar.
func callPeerWithProgress[Result any](c *call, label string, request func(*client.Client, func(client.Progress)) (Result, error)) (Result, error) {
	return callPeer(c, func(peer *client.Client) (Result, error) {
		if c.quiet {
			label = ""
		}
		bar := &progressBar{out: c.stderr, label: label}
		defer bar.close()
		above := printer{out: c.out, messages: bar, quiet: c.quiet}
		return request(peer.WithNotices(func(n client.Notice) { above.note(n.Text) }), bar.update)
	})
}

// path makes an argument absolute, since the peer has another working directory.
func (c *call) path(arg string) (client.Path, error) {
	if arg == "" {
		// An empty path would mean the working directory, but more likely comes from an unset
		// variable.
		return "", c.usageError("a path is empty")
	}
	path, err := absolute(arg)
	return client.Path(path), err
}

// optionalPath gives the argument at index, or "" if there is none.
func (c *call) optionalPath(index int) (client.Path, error) {
	if index >= len(c.args) {
		return "", nil
	}
	return c.path(c.args[index])
}

// selection reads the first argument and --snapshot. Either may be left out.
func (c *call) selection() (client.Selection, error) {
	id := c.flags.String("snapshot")
	if id == "" && c.flags.IsSet("snapshot") {
		return client.Selection{}, c.usageError("--snapshot is empty")
	}
	if id == "" && len(c.args) == 0 {
		return client.Selection{}, c.usageError("%s needs PATH, or else --snapshot", c.command.name)
	}
	path, err := c.optionalPath(0)
	return client.Selection{Path: path, Snapshot: client.SnapshotID(id)}, err
}

// needStdin fails inside SHELL, where standard input carries the commands.
func (c *call) needStdin() error {
	if c.shell != nil {
		return c.usageError(`"-" does not work in SHELL, which reads standard input itself`)
	}
	return nil
}
