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

// entrant is a tool with its settings. The first word of its name is that of the tool.
type entrant struct {
	name string
	// copies is what the stored bytes are divided by.
	copies float64
	start  func(ctx context.Context, b *bench, c *crew) (tool, error)
}

var (
	ringCopies = entrant{"ringvault 3", 3, func(ctx context.Context, b *bench, c *crew) (tool, error) { return b.newRing(ctx, c, "3") }}
	ringShards = entrant{"ringvault 4+2", 1.5, func(ctx context.Context, b *bench, c *crew) (tool, error) { return b.newRing(ctx, c, "4+2") }}
	baseline   = entrant{"restic ×3", 3, func(ctx context.Context, _ *bench, c *crew) (tool, error) { return newRestic(ctx, c) }}
	localBorg  = entrant{"borg ×1, local", 1, func(ctx context.Context, _ *bench, c *crew) (tool, error) { return newBorg(ctx, c) }}
	localKopia = entrant{"kopia ×1, local", 1, func(ctx context.Context, _ *bench, c *crew) (tool, error) { return newKopia(ctx, c) }}
	floorOf3   = entrant{"floor ×3", 3, func(_ context.Context, _ *bench, c *crew) (tool, error) { return newFloor(c, 6), nil }}
	floorOf42  = entrant{"floor ×1.5", 1.5, func(_ context.Context, _ *bench, c *crew) (tool, error) { return newFloor(c, 3), nil }}
)

type step string

const (
	firstBackup step = "backup"
	unchanged   step = "unchanged"
	restoring   step = "restore"
)

// contest is one input, for which each entrant takes the same steps.
type contest struct {
	title, path string
	entrants    []entrant
	// steps are those that are shown. A restore is always made, and checked.
	steps []step
	// capped puts the owner behind a link with this round trip.
	capped    bool
	roundTrip time.Duration
}

// results has the readings of all runs, by step and entrant.
type results map[step]map[string][]reading

// hold lets the entrants take turns, so that a change in the machine's mood falls on all alike.
func (b *bench) hold(ctx context.Context, c contest) error {
	c.entrants = slices.DeleteFunc(c.entrants, func(e entrant) bool { return !slices.Contains(b.tools, strings.Fields(e.name)[0]) })
	all := results{firstBackup: {}, unchanged: {}, restoring: {}}
	for run := range b.runs {
		for _, e := range c.entrants {
			err := b.enter(ctx, c, e, func(s step, r reading) {
				all[s][e.name] = append(all[s][e.name], r)
				b.say("%s, run %d: %s, %s: %.2f s, %.2f s of CPU", c.title, run+1, e.name, s, r.wall.Seconds(), r.cpu.Seconds())
			})
			if err != nil {
				return fmt.Errorf("%s: %w", e.name, err)
			}
		}
	}
	return b.tabulate(c, all)
}

func (b *bench) enter(ctx context.Context, c contest, e entrant, note func(step, reading)) (err error) {
	var l *link
	if c.capped {
		if l, err = newLink(c.roundTrip); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, l.close()) }()
	}
	return b.withCrew(l, func(crew *crew) error {
		t, err := e.start(ctx, b, crew)
		if err != nil {
			return err
		}
		for _, s := range c.steps {
			if s != restoring {
				r, err := crew.measure(func() error { return t.backup(ctx, c.path) })
				if err != nil {
					return err
				}
				note(s, r)
			}
		}
		into, restored := filepath.Join(crew.dir, "restored"), ""
		if err := os.Mkdir(into, 0o700); err != nil {
			return err
		}
		r, err := crew.measure(func() (err error) {
			restored, err = t.restore(ctx, c.path, into)
			return err
		})
		if err != nil {
			return err
		}
		note(restoring, r)
		return same(ctx, c.path, restored)
	})
}

func (b *bench) withCrew(l *link, work func(*crew) error) error {
	c, err := newCrew(filepath.Join(b.dir, "run"), l)
	if err != nil {
		return err
	}
	return errors.Join(work(c), c.close())
}

// same compares the names, bytes and symlinks of two files or trees.
func same(ctx context.Context, want, got string) error {
	if _, err := output(exec.CommandContext(ctx, "diff", "--recursive", "--brief", "--no-dereference", want, got)); err != nil {
		return fmt.Errorf("the restore differs: %w", err)
	}
	return nil
}
