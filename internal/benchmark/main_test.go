//go:build linux

package main

import (
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/ringvault/ringvault/internal/test/procring"
)

func TestMain(m *testing.M) { procring.Main(m) }

func TestSmallWorkloadIsTabulatedAndLeavesNothing(t *testing.T) {
	dir := t.TempDir()
	var out strings.Builder
	args := []string{"-dir", dir, "-binary", procring.Binary(t), "-only", "file", "-tools", "ringvault,floor", "-size", "5MiB", "-runs", "1"}
	if err := run(t.Context(), args, &out, io.Discard); err != nil {
		t.Fatal(err)
	}
	for _, row := range []string{"| backup | ringvault 3 |", "| restore | ringvault 4+2 |", "| restore | floor ×3 |", "| 5.24 |"} {
		if !strings.Contains(out.String(), row) {
			t.Errorf("no %q in\n%s", row, &out)
		}
	}
	if left, err := os.ReadDir(dir); err != nil || len(left) > 0 {
		t.Errorf("it left %v: %v", left, err)
	}
}

func TestRestoreThatDiffersIsRefused(t *testing.T) {
	want, got := t.TempDir(), t.TempDir()
	for _, dir := range []string{want, got} {
		if err := os.WriteFile(filepath.Join(dir, "f"), []byte(dir), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	if checkRestore(t.Context(), want, got) == nil || checkRestore(t.Context(), want, t.TempDir()) == nil {
		t.Error("a changed or missing file passed")
	}
}

func TestMedianKeepsTheHighestMemory(t *testing.T) {
	got := median([]measurement{{wall: 9 * time.Second, memory: [2]int64{1, 5}}, {wall: time.Second, memory: [2]int64{7, 2}}, {wall: 2 * time.Second}})
	if want := (measurement{wall: 2 * time.Second, memory: [2]int64{7, 5}}); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}
