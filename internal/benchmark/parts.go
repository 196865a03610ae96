//go:build linux

package main

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/zeebo/blake3"
)

// parts lists the sections of the benchmark, by their names in -only.
var parts = []struct {
	name string
	run  func(*bench, context.Context) error
}{
	{"file", (*bench).file}, {"tree", (*bench).tree}, {"uplink", (*bench).uplink}, {"distance", (*bench).distance},
	{"growth", (*bench).growth}, {"many", (*bench).many}, {"idle", (*bench).idle}, {"state", (*bench).state},
}

func (b *bench) file(ctx context.Context) error {
	w, err := b.randomFile(b.size)
	if err != nil {
		return err
	}
	w.configs = []toolConfig{ringCopies, ringShards, baseline, localBorg, localKopia, floorOf3, floorOf42}
	w.steps = []step{firstBackup, restoring}
	return b.compare(ctx, w)
}

func (b *bench) tree(ctx context.Context) error {
	w, err := goDistribution(ctx)
	if err != nil {
		return err
	}
	w.configs = []toolConfig{ringCopies, baseline, localBorg, localKopia}
	w.steps = []step{firstBackup, unchanged, restoring}
	return b.compare(ctx, w)
}

func (b *bench) uplink(ctx context.Context) error {
	w, err := b.randomFile(b.size / 8)
	if err != nil {
		return err
	}
	w.title += ", uplink of 100 Mbit/s"
	w.configs, w.steps, w.capped = []toolConfig{ringCopies, baseline}, []step{firstBackup}, true
	return b.compare(ctx, w)
}

func (b *bench) distance(ctx context.Context) error {
	large, err := b.randomFile(b.size / 4)
	if err != nil {
		return err
	}
	small, err := b.smallFiles(b.size/4>>14, 1<<14)
	if err != nil {
		return err
	}
	tree, err := goDistribution(ctx)
	if err != nil {
		return err
	}
	for _, w := range []workload{large, small, tree} {
		w.title += ", uplink of 100 Mbit/s, round trip of 50 ms"
		w.configs, w.steps, w.capped, w.roundTrip = []toolConfig{ringCopies}, []step{firstBackup}, true, 50*time.Millisecond
		if err := b.compare(ctx, w); err != nil {
			return err
		}
	}
	return nil
}

// randomFile makes an input that neither compresses nor repeats itself, unless it is there already.
func (b *bench) randomFile(size int64) (workload, error) {
	w := workload{title: humanize.IBytes(uint64(size)) + " of random bytes", path: filepath.Join(b.dir, fmt.Sprint("random-", size))}
	f, err := os.OpenFile(w.path, os.O_CREATE|os.O_EXCL|os.O_WRONLY, 0o600)
	if errors.Is(err, os.ErrExist) {
		return w, nil
	} else if err != nil {
		return w, err
	}
	_, err = io.CopyN(f, rand.NewChaCha8([32]byte{}), size)
	return w, errors.Join(err, f.Close())
}

// smallFiles makes a tree of random files, a hundred to a directory.
func (b *bench) smallFiles(files, size int64) (workload, error) {
	w := workload{
		title: fmt.Sprintf("%s random files of %s", humanize.Comma(files), humanize.IBytes(uint64(size))),
		path:  filepath.Join(b.dir, fmt.Sprint("small-", files, "-", size)),
	}
	source, data := rand.NewChaCha8([32]byte{1}), make([]byte, size)
	for i := range files {
		dir := filepath.Join(w.path, fmt.Sprint(i/10_000), fmt.Sprint(i/100))
		_, err := source.Read(data)
		if i%100 == 0 {
			err = errors.Join(err, os.MkdirAll(dir, 0o700))
		}
		if err := errors.Join(err, os.WriteFile(filepath.Join(dir, fmt.Sprint(i)), data, 0o600)); err != nil {
			return w, err
		}
	}
	return w, nil
}

// goDistribution gives GOROOT as an input. It reads every file once, so that the first tool finds
// them in the page cache as the later ones do.
func goDistribution(ctx context.Context) (workload, error) {
	root, err := output(exec.CommandContext(ctx, "go", "env", "GOROOT"))
	if err == nil {
		root, err = filepath.EvalSymlinks(root)
	}
	if err != nil {
		return workload{}, err
	}
	var files, bytes int
	err = filepath.WalkDir(root, func(path string, d os.DirEntry, err error) error {
		if err != nil || !d.Type().IsRegular() {
			return err
		}
		data, err := os.ReadFile(path)
		files, bytes = files+1, bytes+len(data)
		return err
	})
	return workload{title: fmt.Sprintf("The Go distribution (%s files, %s)", humanize.Comma(int64(files)), humanize.Bytes(uint64(bytes))), path: root}, err
}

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
			first = cmp.Or(first, out.wall)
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

// many backs up and restores 100,000 tiny files for each GiB of -size, and then ten times as many,
// once each.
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

// idle measures the CPU time and traffic of a ring that holds a backup and gets no requests.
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
