// Package treetest builds the file trees that have hurt users of backup tools,
// and compares trees. It shares no code with what it checks.
package treetest

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// SparseSize is the length of Build's file "sparse", which has 1 MiB of data.
const SparseSize = 10 << 30

// Random gives n bytes that depend only on seed.
func Random(seed byte, n int) []byte {
	data := make([]byte, n)
	if _, err := rand.NewChaCha8([32]byte{seed}).Read(data); err != nil {
		panic(err)
	}
	return data
}

// TempDir is t.TempDir for trees with read-only directories.
func TempDir(t testing.TB) string {
	t.Helper()
	dir := t.TempDir()
	t.Cleanup(func() { unlock(t, dir) })
	return dir
}

func unlock(t testing.TB, dir string) {
	err := filepath.WalkDir(dir, func(path string, d fs.DirEntry, err error) error {
		if err != nil || !d.IsDir() {
			return err
		}
		if d.Name() == deepTop {
			return fs.SkipDir
		}
		return os.Chmod(path, 0o700)
	})
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("cannot make %s removable: %v", dir, err)
	}
}

const deepTop = "deeper-than-PATH_MAX"

// Build makes the directory dir, with all the hard cases in it. Other owners,
// devices and files that nobody may read are there only for root. Restore it
// into a TempDir.
func Build(t testing.TB, dir string) {
	t.Helper()
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatalf("cannot build the hard cases: %v", err)
		}
	}
	must(os.MkdirAll(dir, 0o755))
	t.Cleanup(func() { unlock(t, dir) })
	root, err := os.OpenRoot(dir)
	must(err)
	defer func() { must(root.Close()) }()
	write := func(name string, data []byte, mode fs.FileMode) {
		t.Helper()
		must(root.MkdirAll(filepath.Dir(name), 0o755))
		must(root.WriteFile(name, data, 0o600))
		must(root.Chmod(name, mode))
	}

	for _, name := range []string{
		"\xfe", "\xff", "new\nline", "-rf", "caf\u00e9", "cafe\u0301", " space ", `back\slash`, "\x1b[31m", "*", "...",
		strings.Repeat("n", 255), "a/b", "a.b", "a-b", "a0", "\xfe\xff/in",
	} {
		write("names/"+name, []byte(name), 0o644)
	}
	write(deepTop+strings.Repeat("/"+strings.Repeat("d", 200), 22)+"/file", []byte("deep"), 0o644)
	write("empty", nil, 0o644)
	must(root.Mkdir("empty-dir", 0o750))
	write("large", Random(1, 5<<20+1), 0o644)
	write("large-copy", Random(1, 5<<20+1), 0o600)
	write("zeros", make([]byte, 5<<20), 0o644)
	write("setuid", []byte("#!/bin/sh\n"), 0o755|fs.ModeSetuid)
	write("setgid/file", []byte("group"), 0o755|fs.ModeSetgid)
	must(root.Chmod("setgid", 0o775|fs.ModeSetgid|fs.ModeSticky))
	write("read-only/file", []byte("read only"), 0o444)
	write("read-only/inner/file", []byte("inner"), 0o400)

	write("links/first", Random(2, 300<<10), 0o644)
	must(root.Link("links/first", "links/second"))
	must(root.Link("links/first", "read-only/third"))
	must(root.Link("read-only/inner/file", "zz-link"))
	for name, target := range map[string]string{
		"dangling": "nowhere", "raw": "\xff\xfe", "absolute": "/", "loop": "loop", "up": "..", "file": "first",
	} {
		must(root.Symlink(target, "links/"+name))
	}

	must(writeSparse(root, "sparse", SparseSize, 1<<20, 5<<30))
	must(writeSparse(root, "sparse-ends", 64<<20, 4096, 0, 8<<20, 64<<20-4096))
	must(writeSparse(root, "sparse-only", 64<<20, 0))

	write("xattrs/file", []byte("attributes"), 0o644)
	must(buildSpecial(dir))
	must(root.Chmod("xattrs/file", 0o444))
	must(root.Chmod("read-only/inner", 0o500))
	must(root.Chmod("read-only", 0o555))

	for name, when := range map[string]time.Time{
		"1960":  time.Date(1960, 1, 2, 3, 4, 5, 678901234, time.UTC),
		"epoch": time.Unix(0, 0),
		"2400":  time.Date(2400, 1, 2, 3, 4, 5, 999999999, time.UTC),
	} {
		write("times/"+name, []byte(name), 0o644)
		must(setTime(filepath.Join(dir, "times", name), when))
	}
	for _, name := range []string{"times", "links/dangling", "read-only", "."} {
		must(setTime(filepath.Join(dir, name), time.Unix(1_000_000_000, 123456789)))
	}
}

func writeSparse(root *os.Root, name string, size int64, length int, offsets ...int64) error {
	f, err := root.Create(name)
	if err != nil {
		return err
	}
	err = f.Truncate(size)
	for i, offset := range offsets {
		_, writeErr := f.WriteAt(Random(byte(3+i), length), offset)
		err = errors.Join(err, writeErr)
	}
	if err = errors.Join(err, f.Close()); err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	return nil
}
