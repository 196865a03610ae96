// Command testapp is the command line of ringvault, a backup ring with no server. It parses
// arguments, calls package client and prints the result. START runs the daemon itself, which is
// package peer. command.go lists the commands, and each verb or family of verbs has a file.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/ringvault/ringvault/client"
)

const (
	exitFailed  = 1
	exitUsage   = 2
	exitPartial = 3
)

// exitStatus is an error that only sets the exit code, for a command that has already printed its
// outcome.
type exitStatus int

func (e exitStatus) Error() string { return fmt.Sprintf("exit status %d", int(e)) }

func main() {
	os.Exit(session{stdin: os.Stdin, stdout: os.Stdout, stderr: os.Stderr}.run(context.Background(), os.Args[1:]))
}

// session holds the streams that commands use: those of the process, or of a SHELL.
type session struct {
	stdin          io.Reader
	stdout, stderr io.Writer
	// shell is the call of SHELL, for the commands typed into it.
	shell *call
}

// run carries out one command line, and gives its exit code.
func (s session) run(ctx context.Context, args []string) int {
	c := newCall(s)
	err := c.dispatch(ctx, args)
	if status, ok := errors.AsType[exitStatus](err); ok || err == nil {
		if err = c.out.Flush(); err == nil {
			return int(status)
		}
	}
	failure := client.AsError(err)
	if c.json && !c.jsonStarted {
		err = c.printJSON(map[string]*client.Error{"error": failure})
	} else {
		err = c.out.Flush()
	}
	if err != nil && !strings.Contains(failure.Message, err.Error()) {
		c.warn("testapp", err.Error())
	}
	for line := range strings.Lines(failure.Message) {
		c.warn("testapp", strings.TrimSuffix(line, "\n"))
	}
	if failure.Hint != "" {
		c.warn("hint", failure.Hint)
	}
	if failure.Code == client.Usage {
		return exitUsage
	}
	return exitFailed
}

// interruptible returns a context that is cancelled by Ctrl-C, SIGTERM or SIGHUP. A second signal
// ends the process at once.
func interruptible(ctx context.Context) (context.Context, context.CancelFunc) {
	signals := []os.Signal{os.Interrupt, syscall.SIGTERM}
	if !signal.Ignored(syscall.SIGHUP) { // as it is under nohup
		signals = append(signals, syscall.SIGHUP)
	}
	ctx, stop := signal.NotifyContext(ctx, signals...)
	context.AfterFunc(ctx, stop)
	return ctx, stop
}
