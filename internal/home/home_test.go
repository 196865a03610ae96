package home

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func TestNamesCannotLeaveTheHome(t *testing.T) {
	for _, name := range []string{"", ".", "..", "a/b", `a\b`, "-x", "a b", "a\n", "\xff", "UP", strings.Repeat("a", 64)} {
		if dir, err := Dir("/home", name); err == nil {
			t.Errorf("%q gave %s", name, dir)
		}
	}
	if _, err := Dir("/home", "büro-2.nas"); err != nil {
		t.Error(err)
	}
}

func TestLockAdmitsOnePeerAtATime(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "new", "peer1")
	for range 2 {
		unlock, err := Lock(dir)
		if err != nil {
			t.Fatal(err)
		}
		if _, err := Lock(dir); err == nil || err.Error() != "peer1 is already running" {
			t.Errorf("a second Lock: %v", err)
		}
		if err := unlock(); err != nil {
			t.Fatal(err)
		}
	}
}

func TestPeersAreTheFoldersOnceLocked(t *testing.T) {
	dir := t.TempDir()
	want := []string{"peer1", "peer2", "peer10"}
	for _, name := range want {
		unlock, err := Lock(filepath.Join(dir, name))
		if err != nil || unlock() != nil {
			t.Fatal(err)
		}
	}
	if err := errors.Join(os.Mkdir(filepath.Join(dir, "photos"), 0o700), WriteFile(filepath.Join(dir, "notes"), nil)); err != nil {
		t.Fatal(err)
	}
	if got, err := Peers(dir); err != nil || !slices.Equal(got, want) {
		t.Errorf("%v, %v", got, err)
	}
}

func TestWriteFileReplacesAndLeavesNothingElse(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "file")
	if err := errors.Join(os.WriteFile(path, []byte("old and long"), 0o644), WriteFile(path, []byte("new"))); err != nil {
		t.Fatal(err)
	}
	data, readErr := os.ReadFile(path)
	info, statErr := os.Stat(path)
	entries, listErr := os.ReadDir(dir)
	if err := errors.Join(readErr, statErr, listErr); err != nil {
		t.Fatal(err)
	}
	if string(data) != "new" || info.Mode() != 0o600 || len(entries) != 1 {
		t.Errorf("%q, %v, %v", data, info.Mode(), entries)
	}
}

func TestFileOverTheLimitIsNeitherWrittenNorRead(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file")
	if err := WriteFile(path, make([]byte, maxFile)); err != nil {
		t.Fatal(err)
	}
	if err := WriteFile(path, make([]byte, maxFile+1)); !errors.Is(err, errTooLong) {
		t.Errorf("writing gave %v", err)
	}
	if data, err := ReadFile(path); err != nil || len(data) != maxFile {
		t.Errorf("the longest file came back with %d bytes, %v", len(data), err)
	}
	if err := os.Truncate(path, maxFile+1); err != nil {
		t.Fatal(err)
	}
	if _, err := ReadFile(path); !errors.Is(err, errTooLong) {
		t.Errorf("reading gave %v", err)
	}
}
