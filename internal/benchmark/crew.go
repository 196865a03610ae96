//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"syscall"
	"time"
)

// side is the end of the network at which a process runs.
type side int

const (
	owner side = iota
	holder
)

// crew is the processes of one tool in one run.
type crew struct {
	// dir is the tool's own. What it stores goes below store, of which cache does not count.
	dir, store, cache string
	// link is nil on loopback.
	link *link
	env  []string

	mu    sync.Mutex // guards the fields below
	alive map[int]side
	// spent is the CPU time of the commands that have ended.
	spent   time.Duration
	daemons []*exec.Cmd
}

func newCrew(dir string, l *link) (*crew, error) {
	c := &crew{dir: dir, store: filepath.Join(dir, "store"), link: l, alive: map[int]side{}}
	// No tool may find the user's settings, or a cache of an earlier run.
	c.env = []string{"HOME=" + dir, "PATH=" + os.Getenv("PATH"), "TMPDIR=" + dir}
	return c, os.MkdirAll(c.store, 0o700)
}

// host is the IP address of a side.
func (c *crew) host(s side) string {
	if c.link == nil {
		return "127.0.0.1"
	}
	return linkHosts[s]
}

func (c *crew) begin(ctx context.Context, s side, stdout io.Writer, args []string) (*exec.Cmd, error) {
	if c.link != nil {
		args = append([]string{"ip", "netns", "exec", c.link.namespaces[s]}, args...)
	}
	log, err := os.OpenFile(filepath.Join(c.dir, "log"), os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	if err != nil {
		return nil, err
	}
	cmd := exec.CommandContext(ctx, args[0], args[1:]...)
	cmd.Dir, cmd.Env, cmd.Stdout, cmd.Stderr = c.dir, c.env, stdout, log
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := errors.Join(cmd.Start(), log.Close()); err != nil {
		return nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.alive[cmd.Process.Pid] = s
	return cmd, nil
}

// serve starts a daemon, which runs until close.
func (c *crew) serve(ctx context.Context, s side, args ...string) error {
	cmd, err := c.begin(ctx, s, nil, args)
	if err == nil {
		c.daemons = append(c.daemons, cmd)
	}
	return err
}

// run runs a command at the owner's end. It is safe for concurrent use.
func (c *crew) run(ctx context.Context, args ...string) error { return c.pipe(ctx, nil, args...) }

// pipe is run for a command whose output matters.
func (c *crew) pipe(ctx context.Context, stdout io.Writer, args ...string) error {
	cmd, err := c.begin(ctx, owner, stdout, args)
	if err != nil {
		return err
	}
	err = cmd.Wait()
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.alive, cmd.Process.Pid)
	if err != nil {
		log, unread := os.ReadFile(filepath.Join(c.dir, "log"))
		return errors.Join(fmt.Errorf("%q: %w\n%s", args, err, log[max(len(log)-2000, 0):]), unread)
	}
	c.spent += cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()
	return nil
}

// close ends the daemons, and removes all that the tool has written.
func (c *crew) close() error { return errors.Join(c.stop(), os.RemoveAll(c.dir)) }

// stop kills the daemons. No command may be under way.
func (c *crew) stop() (err error) {
	for _, cmd := range c.daemons {
		if failure := cmd.Process.Kill(); !errors.Is(failure, os.ErrProcessDone) {
			err = errors.Join(err, failure)
		}
	}
	for _, cmd := range c.daemons {
		_ = cmd.Wait() // it reports the kill
		delete(c.alive, cmd.Process.Pid)
	}
	c.daemons = nil
	return err
}

// await tries until a daemon has come up.
func await(ctx context.Context, try func() error) error {
	deadline := time.Now().Add(time.Minute)
	for {
		err := try()
		if err == nil || ctx.Err() != nil || time.Now().After(deadline) {
			return err
		}
		time.Sleep(50 * time.Millisecond)
	}
}
