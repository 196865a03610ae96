//go:build linux

package main

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/zeebo/blake3"
)

// growth backs up the large file and one of ten times its size, once each. They
// are restored into a hash, which saves the room for another copy.
func (b *bench) growth(ctx context.Context) error {
	t := table{title: "Growth with size, at degree 3", head: []string{"Input", "Backup, s", "Times the first", "Restore to a pipe, s", "Owner, MiB", "Holder, MiB"}}
	var first time.Duration
	for _, size := range []int64{b.size, 10 * b.size} {
		input, err := b.randomFile(size)
		if err != nil {
			return err
		}
		want, err := hashFile(input.path)
		if err != nil {
			return err
		}
		err = b.withProcessGroup(nil, func(g *processGroup) error {
			r, err := b.newRing(ctx, g, "3")
			if err != nil {
				return err
			}
			out, err := g.measure(func() error { return r.backup(ctx, input.path) })
			if err != nil {
				return err
			}
			got := blake3.New()
			back, err := g.measure(func() error { return g.runTo(ctx, got, b.binary, "peer1", "RESTORE", input.path, "-") })
			if err != nil {
				return err
			} else if !bytes.Equal(got.Sum(nil), want) {
				return errors.New("the restore differs")
			}
			if first == 0 {
				first = out.wall
			}
			t.add(input.title, seconds(out.wall), fmt.Sprintf("%.1f", float64(out.wall)/float64(first)), seconds(back.wall),
				mebibytes(max(out.memory[owner], back.memory[owner])), mebibytes(max(out.memory[holder], back.memory[holder])))
			return nil
		})
		if err := errors.Join(err, os.Remove(input.path)); err != nil {
			return err
		}
	}
	return t.print(b.out)
}

// many takes 100,000 tiny files for each GiB of the large one, and then ten times as many, once each.
func (b *bench) many(ctx context.Context) error {
	t := table{title: "Growth with the number of files, at degree 3", head: []string{"Input", "Step", "Time, s", "Times the first", "CPU, s", "Owner, MiB"}}
	first := map[step]time.Duration{}
	for _, perGiB := range []int64{100_000, 1_000_000} {
		input, err := b.smallFiles(b.size>>10*perGiB>>20, 100)
		if err != nil {
			return err
		}
		input.steps = []step{firstBackup, restoring}
		err = b.runSteps(ctx, input, ringCopies, func(s step, r measurement) {
			first[s] = cmp.Or(first[s], r.wall)
			t.add(input.title, string(s), seconds(r.wall), fmt.Sprintf("%.1f", float64(r.wall)/float64(first[s])), seconds(r.cpu), mebibytes(r.memory[owner]))
		})
		if err := errors.Join(err, os.RemoveAll(input.path)); err != nil {
			return err
		}
	}
	return t.print(b.out)
}

func hashFile(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	sum := blake3.New()
	_, err = io.Copy(sum, f)
	return sum.Sum(nil), errors.Join(err, f.Close())
}

// idle watches a ring that holds a backup, and is left alone.
func (b *bench) idle(ctx context.Context) error {
	input, err := b.randomFile(b.size / 8)
	if err != nil {
		return err
	}
	return b.withProcessGroup(nil, func(g *processGroup) error {
		r, err := b.newRing(ctx, g, "3")
		if err != nil {
			return err
		}
		if err := errors.Join(r.backup(ctx, input.path), pause(ctx, 40*time.Second)); err != nil {
			return err
		}
		idle, err := g.measure(func() error { return pause(ctx, time.Minute) })
		if err != nil {
			return err
		}
		each := idle.wall.Seconds() * float64(len(r.peers))
		t := table{title: "An idle ring of seven, for a minute", head: []string{"CPU of a peer, % of a core", "Sent by a peer, bytes a second"}}
		t.add(fmt.Sprintf("%.2f", 100*idle.cpu.Seconds()/each), fmt.Sprintf("%.0f", float64(idle.sent)/each))
		return t.print(b.out)
	})
}

func pause(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return ctx.Err()
}
