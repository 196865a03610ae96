//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

// tool is a backup program with an empty store.
type tool interface {
	backup(ctx context.Context, path string) error
	// restore puts the newest backup somewhere below the empty directory into, and says where.
	restore(ctx context.Context, path, into string) (string, error)
}

// toolConfig is a tool with its settings. The first word of name is the tool's name in -tools.
type toolConfig struct {
	name string
	// copies is the tool's redundancy, by which the stored bytes are divided.
	copies float64
	start  func(ctx context.Context, b *bench, g *processGroup) (tool, error)
}

var (
	ringCopies = toolConfig{"ringvault 3", 3, func(ctx context.Context, b *bench, g *processGroup) (tool, error) { return b.newRing(ctx, g, "3") }}
	ringShards = toolConfig{"ringvault 4+2", 1.5, func(ctx context.Context, b *bench, g *processGroup) (tool, error) { return b.newRing(ctx, g, "4+2") }}
	baseline   = toolConfig{"restic ×3", 3, func(ctx context.Context, _ *bench, g *processGroup) (tool, error) { return newRestic(ctx, g) }}
	localBorg  = toolConfig{"borg ×1, local", 1, func(ctx context.Context, _ *bench, g *processGroup) (tool, error) { return newBorg(ctx, g) }}
	localKopia = toolConfig{"kopia ×1, local", 1, func(ctx context.Context, _ *bench, g *processGroup) (tool, error) { return newKopia(ctx, g) }}
	floorOf3   = toolConfig{"floor ×3", 3, func(_ context.Context, _ *bench, g *processGroup) (tool, error) { return newFloor(g, 6), nil }}
	floorOf42  = toolConfig{"floor ×1.5", 1.5, func(_ context.Context, _ *bench, g *processGroup) (tool, error) { return newFloor(g, 3), nil }}
)

type step string

const (
	firstBackup step = "backup"
	unchanged   step = "unchanged"
	restoring   step = "restore"
)

// workload is one input, on which each tool configuration takes the same steps.
type workload struct {
	title, path string
	configs     []toolConfig
	// steps are those that are shown. A restore is always made, and checked.
	steps []step
	// capped puts the owner behind a link of uplinkRate, with a round trip of roundTrip.
	capped    bool
	roundTrip time.Duration
}

// results has the measurements of all runs, by step and by the name of the configuration.
type results map[step]map[string][]measurement

// compare runs a workload and prints its table. The configurations alternate within each run, so
// that a drift in the machine's speed affects them all alike.
func (b *bench) compare(ctx context.Context, w workload) error {
	w.configs = slices.DeleteFunc(w.configs, func(config toolConfig) bool { return !slices.Contains(b.tools, strings.Fields(config.name)[0]) })
	all := results{firstBackup: {}, unchanged: {}, restoring: {}}
	for run := range b.runs {
		for _, config := range w.configs {
			err := b.runSteps(ctx, w, config, func(s step, r measurement) {
				all[s][config.name] = append(all[s][config.name], r)
				b.logf("%s, run %d: %s, %s: %.2f s, %.2f s of CPU", w.title, run+1, config.name, s, r.wall.Seconds(), r.cpu.Seconds())
			})
			if err != nil {
				return fmt.Errorf("%s: %w", config.name, err)
			}
		}
	}
	return b.tabulate(w, all)
}

// runSteps runs a workload once on a fresh instance of a tool, and checks the restore.
func (b *bench) runSteps(ctx context.Context, w workload, config toolConfig, record func(step, measurement)) (err error) {
	var l *link
	if w.capped {
		if l, err = newLink(w.roundTrip); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, l.close()) }()
	}
	return b.withProcessGroup(l, func(g *processGroup) error {
		t, err := config.start(ctx, b, g)
		if err != nil {
			return err
		}
		for _, s := range w.steps {
			if s != restoring {
				r, err := g.measure(func() error { return t.backup(ctx, w.path) })
				if err != nil {
					return err
				}
				record(s, r)
			}
		}
		into, restored := filepath.Join(g.dir, "restored"), ""
		if err := os.Mkdir(into, 0o700); err != nil {
			return err
		}
		r, err := g.measure(func() (err error) {
			restored, err = t.restore(ctx, w.path, into)
			return err
		})
		if err != nil {
			return err
		}
		record(restoring, r)
		return checkRestore(ctx, w.path, restored)
	})
}

// checkRestore compares the names, bytes and symlinks of two files or trees.
func checkRestore(ctx context.Context, want, got string) error {
	if _, err := output(exec.CommandContext(ctx, "diff", "--recursive", "--brief", "--no-dereference", want, got)); err != nil {
		return fmt.Errorf("the restore differs: %w", err)
	}
	return nil
}
