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

// processGroup owns the processes and the directory of one tool in one run. It tracks every process
// that it starts, so that their CPU time and memory can be summed and none outlives the run.
// Commands may run concurrently, but daemons are started and stopped by one goroutine.
type processGroup struct {
	// dir is the tool's working directory. Stored bytes are counted below store, except those below
	// cache.
	dir, store, cache string
	// link is nil on loopback.
	link *link
	env  []string

	mu    sync.Mutex // guards the fields below
	alive map[int]side
	// exitedCPU is the CPU time of the commands that have ended.
	exitedCPU time.Duration
	daemons   []*exec.Cmd
}

// withProcessGroup calls work with an empty group. Afterwards it kills the group's
// daemons and removes all that the tool has written.
func (b *bench) withProcessGroup(l *link, work func(*processGroup) error) error {
	dir := filepath.Join(b.dir, "run")
	g := &processGroup{dir: dir, store: filepath.Join(dir, "store"), link: l, alive: map[int]side{}}
	// No tool may find the user's settings, or a cache of an earlier run.
	g.env = []string{"HOME=" + dir, "PATH=" + os.Getenv("PATH"), "TMPDIR=" + dir}
	if err := os.MkdirAll(g.store, 0o700); err != nil {
		return err
	}
	return errors.Join(work(g), g.stop(), os.RemoveAll(dir))
}

// host is the IP address of a side.
func (g *processGroup) host(s side) string {
	if g.link == nil {
		return "127.0.0.1"
	}
	return linkHosts[s]
}

func (g *processGroup) spawn(ctx context.Context, s side, stdout io.Writer, args []string) (*exec.Cmd, error) {
	if g.link != nil {
		args = append([]string{"ip", "netns", "exec", g.link.namespaces[s]}, args...)
	}
	log, err := os.OpenFile(filepath.Join(g.dir, "log"), os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	if err != nil {
		return nil, err
	}
	cmd := exec.CommandContext(ctx, args[0], args[1:]...)
	cmd.Dir, cmd.Env, cmd.Stdout, cmd.Stderr = g.dir, g.env, stdout, log
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := errors.Join(cmd.Start(), log.Close()); err != nil {
		return nil, err
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	g.alive[cmd.Process.Pid] = s
	return cmd, nil
}

// startDaemon starts a process that runs until stop.
func (g *processGroup) startDaemon(ctx context.Context, s side, args ...string) error {
	cmd, err := g.spawn(ctx, s, nil, args)
	if err == nil {
		g.daemons = append(g.daemons, cmd)
	}
	return err
}

// run runs a command at the owner's end, and waits for it.
func (g *processGroup) run(ctx context.Context, args ...string) error {
	return g.runTo(ctx, nil, args...)
}

// runTo is like run, and sends the command's output to stdout.
func (g *processGroup) runTo(ctx context.Context, stdout io.Writer, args ...string) error {
	cmd, err := g.spawn(ctx, owner, stdout, args)
	if err != nil {
		return err
	}
	err = cmd.Wait()
	g.mu.Lock()
	defer g.mu.Unlock()
	delete(g.alive, cmd.Process.Pid)
	if err != nil {
		log, unread := os.ReadFile(filepath.Join(g.dir, "log"))
		return errors.Join(fmt.Errorf("%q: %w\n%s", args, err, log[max(len(log)-2000, 0):]), unread)
	}
	g.exitedCPU += cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()
	return nil
}

// stop kills the daemons. No command may be under way.
func (g *processGroup) stop() (err error) {
	for _, cmd := range g.daemons {
		if failure := cmd.Process.Kill(); !errors.Is(failure, os.ErrProcessDone) {
			err = errors.Join(err, failure)
		}
	}
	for _, cmd := range g.daemons {
		_ = cmd.Wait() // it reports the kill
		delete(g.alive, cmd.Process.Pid)
	}
	g.daemons = nil
	return err
}

// await repeats try for up to a minute, while a daemon starts.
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
