package local

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"runtime/debug"
	"syscall"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/home"
	"github.com/ringvault/ringvault/internal/settings"
)

// ChildFlag is the flag of START that makes it call RunChild.
const ChildFlag = "detached-child"

const (
	reportPrefix = "ringvault-report "
	maxOutput    = 1 << 20
	crashLog     = "crash.log"
)

// Entry says how a new peer gets into a ring. It holds secrets, so it reaches a detached peer on
// standard input rather than in arguments, which every user can see.
type Entry struct {
	Join    string
	NewRing bool
	Kit     string
}

// report is what a detached peer tells the process that started it.
type report struct {
	Status client.Status
	Error  *client.Error
}

// Start runs a peer in the background, and returns when it is ready or has
// failed to start. If ctx ends before that, the peer is stopped.
func (h Home) Start(ctx context.Context, name string, entry Entry, overrides settings.Overrides) (client.Status, error) {
	dir, err := home.Dir(h.Dir, name)
	if err != nil {
		return client.Status{}, err
	}
	binary, err := filepath.Abs(h.Binary)
	if err != nil {
		return client.Status{}, err
	}
	input, err := json.Marshal(entry)
	if err != nil {
		return client.Status{}, err
	}
	output, childOutput, err := os.Pipe()
	if err != nil {
		return client.Status{}, err
	}
	defer output.Close() //nolint:errcheck // it is only read

	child := exec.Command(binary, append([]string{name, "START", "--home", filepath.Dir(dir), "--" + ChildFlag}, settings.Flags(overrides)...)...)
	child.Dir = filepath.VolumeName(dir) + string(filepath.Separator) // the root, so that the peer keeps no disk from being unmounted
	child.Stdin, child.Stdout, child.Stderr = bytes.NewReader(input), childOutput, childOutput
	child.SysProcAttr = detached()
	if err := errors.Join(child.Start(), childOutput.Close()); err != nil {
		return client.Status{}, fmt.Errorf("cannot start %s: %w", name, err)
	}
	// This goroutine reaps the child whenever it exits, so that it never stays a zombie.
	exited := make(chan struct{})
	var exit error
	go func() {
		exit = child.Wait()
		close(exited)
	}()

	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	killed := make(chan error, 1)
	stopWatching := context.AfterFunc(ctx, func() { killed <- terminate(child.Process, exited) })
	result, otherOutput := readReport(output)
	switch {
	case !stopWatching():
		err := errors.Join(ctx.Err(), <-killed)
		<-exited
		return client.Status{}, fmt.Errorf("%s did not get ready: %w", name, err)
	case result == nil:
		err := kill(child.Process)
		<-exited
		return client.Status{}, fmt.Errorf("%s ended before it was ready: %w\n%s", name, errors.Join(exit, err), bytes.TrimSpace(otherOutput))
	case result.Error != nil:
		<-exited
		return client.Status{}, result.Error
	}
	return result.Status, nil
}

// terminate sends SIGTERM, so that the peer can clean up an unfinished start, and kills it if it
// does not exit in time.
func terminate(process *os.Process, exited <-chan struct{}) error {
	if process.Signal(syscall.SIGTERM) == nil {
		select {
		case <-exited:
		case <-time.After(statusTimeout):
		}
	}
	return kill(process)
}

func kill(process *os.Process) error {
	if err := process.Kill(); !errors.Is(err, os.ErrProcessDone) {
		return err
	}
	return nil
}

// readReport gives the child's report, or else all that it has written.
func readReport(output io.Reader) (result *report, otherOutput []byte) {
	lines := bufio.NewReader(io.LimitReader(output, maxOutput))
	for {
		line, err := lines.ReadBytes('\n')
		var found report
		if text, ok := bytes.CutPrefix(line, []byte(reportPrefix)); ok && json.Unmarshal(text, &found) == nil {
			return &found, nil
		}
		if otherOutput = append(otherOutput, line...); err != nil {
			return nil, otherOutput
		}
	}
}

// RunChild is the child's half of Start. It calls run, which runs the peer in dir, and reports to
// the parent that the peer is ready or why it failed to start.
func RunChild(dir string, run func(entry Entry, ready func(client.Status)) error) error {
	// The parent exits first, and a later write to its pipe must not kill the peer.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	var entry Entry
	if err := json.NewDecoder(io.LimitReader(os.Stdin, maxOutput)).Decode(&entry); err != nil {
		return fmt.Errorf("--%s is only for the process that --detach starts: %w", ChildFlag, err)
	}
	var reported bool
	var reportErr error
	err := run(entry, func(status client.Status) {
		if !reported {
			reported = true
			reportErr = errors.Join(logCrashes(dir), writeReport(report{Status: status}))
		}
	})
	if err != nil && !reported {
		reportErr = writeReport(report{Error: client.AsError(err)})
	}
	return errors.Join(err, reportErr)
}

func writeReport(result report) error {
	text, err := json.Marshal(result)
	if err == nil {
		_, err = fmt.Printf("\n%s%s\n", reportPrefix, text)
	}
	return err
}

// logCrashes sends the runtime's crash output to a file, as nobody reads a detached peer's standard
// error.
func logCrashes(dir string) error {
	path, mode := filepath.Join(dir, crashLog), os.O_APPEND
	if info, err := os.Stat(path); err == nil && info.Size() > maxOutput {
		mode = os.O_TRUNC
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|mode, 0o600)
	if err != nil {
		return err
	}
	return errors.Join(debug.SetCrashOutput(file, debug.CrashOptions{}), file.Close())
}
