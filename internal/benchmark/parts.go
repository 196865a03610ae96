//go:build linux

package main

import (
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
)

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

// goDistribution reads its input once, so that the first entrant finds it cached like the others.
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
