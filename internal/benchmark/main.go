//go:build linux

// Command benchmark measures ringvault beside other backup tools on this machine,
// and prints the tables of docs/performance.md. Run it in a clone:
//
//	go run ./internal/benchmark
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/dustin/go-humanize"
)

// bench holds the options and the working directory of one invocation.
type bench struct {
	// dir holds the inputs, and whatever the tool under way stores.
	dir    string
	binary string
	runs   int
	// size is that of the large file.
	size  int64
	tools []string
	// out gets the tables, and log gets each measurement as it is taken.
	out, log io.Writer
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, os.Args[1:], os.Stdout, os.Stderr)
	stop()
	if err != nil && !errors.Is(err, flag.ErrHelp) {
		fmt.Fprintln(os.Stderr, "benchmark:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, args []string, out, log io.Writer) (err error) {
	b := &bench{out: out, log: log}
	var names []string
	for _, p := range parts {
		names = append(names, p.name)
	}
	flags := flag.NewFlagSet("benchmark", flag.ContinueOnError)
	flags.SetOutput(log)
	parent := flags.String("dir", os.TempDir(), "where to work: a real disk with room for 45 times the size")
	size := flags.String("size", "1GiB", "the size of the large file")
	only := flags.String("only", strings.Join(names, ","), "the parts to run; uplink and distance need root")
	tools := flags.String("tools", "ringvault,restic,borg,kopia,floor", "the tools to run")
	flags.IntVar(&b.runs, "runs", 3, "how often to run each workload; the median is shown")
	flags.StringVar(&b.binary, "binary", "", "a testapp to measure, in place of the clone's")
	if err := flags.Parse(args); err != nil {
		return err
	}
	bytes, err := humanize.ParseBytes(*size)
	if err != nil || bytes < 1<<20 || bytes > 1<<40 || b.runs < 1 || flags.NArg() > 0 {
		return errors.New("it takes flags only, a size from 1MiB to 1TiB, and at least one run")
	}
	b.size = int64(bytes)
	chosen := strings.Split(*only, ",")
	for _, name := range chosen {
		if !slices.Contains(names, name) {
			return fmt.Errorf("there is no part %q, only %s", name, strings.Join(names, ", "))
		}
	}
	if err := b.selectTools(strings.Split(*tools, ",")); err != nil {
		return err
	}
	if b.dir, err = os.MkdirTemp(*parent, "ringvault-benchmark"); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(b.dir)) }()
	if b.dir, err = filepath.Abs(b.dir); err != nil {
		return err
	}
	if b.binary == "" {
		b.binary = filepath.Join(b.dir, "testapp")
		if _, err := output(exec.CommandContext(ctx, "go", "build", "-o", b.binary, "github.com/ringvault/ringvault/testapp")); err != nil {
			return err
		}
	}
	if err := b.printEnvironment(ctx); err != nil {
		return err
	}
	for _, p := range parts {
		if slices.Contains(chosen, p.name) {
			if err := p.run(b, ctx); err != nil {
				return fmt.Errorf("%s: %w", p.name, err)
			}
		}
	}
	return nil
}

// selectTools keeps the named tools that are installed. Only a missing restic is an error, because
// it is the baseline.
func (b *bench) selectTools(tools []string) error {
	for _, name := range tools {
		needs, known := programs[name]
		if !known {
			return fmt.Errorf("there is no tool %q", name)
		}
		var missing error
		for _, program := range needs {
			_, err := exec.LookPath(program)
			missing = errors.Join(missing, err)
		}
		switch {
		case missing == nil:
			b.tools = append(b.tools, name)
		case name == "restic":
			return fmt.Errorf("the baseline needs the packages restic and rclone: %w", missing)
		default:
			b.logf("%s is not on PATH, and is left out", name)
		}
	}
	return nil
}

// logf reports progress. A failure to write it is not worth ending the run for.
func (b *bench) logf(format string, args ...any) { _, _ = fmt.Fprintf(b.log, format+"\n", args...) }

// output runs a command and returns what it printed, which on failure is part of the error.
func output(cmd *exec.Cmd) (string, error) {
	out, err := cmd.CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("%s: %w\n%s", cmd, err, out)
	}
	return strings.TrimSpace(string(out)), nil
}
