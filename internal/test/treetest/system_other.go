//go:build !linux

package treetest

import (
	"os"
	"time"
)

// The hard cases are those of Linux. Elsewhere, only what package os shows is
// built and compared.

func buildSpecial(string) error { return nil }

func setTime(path string, when time.Time) error {
	if info, err := os.Lstat(path); err != nil || info.Mode().Type() == os.ModeSymlink {
		return err
	}
	return os.Chtimes(path, when, when)
}

func (*seen) addSystemFacts(string) error { return nil }

func nextData(_ *os.File, offset, _ int64) int64 { return offset }
