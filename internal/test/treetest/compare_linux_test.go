package treetest

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestDifferencesSeesEachKindOfChange(t *testing.T) {
	const size = 8 << 20
	for want, change := range map[string]func(f, g string) error{
		"":            func(_, _ string) error { return nil },
		"is missing":  func(_, g string) error { return os.Remove(g) },
		"should not":  func(_, g string) error { return os.WriteFile(g+"2", nil, 0o600) },
		"-rwx------":  func(f, _ string) error { return os.Chmod(f, 0o700) },
		"user.x":      func(f, _ string) error { return unix.Setxattr(f, "user.x", nil, 0) },
		`LinkedTo:"f`: func(f, g string) error { return errors.Join(os.Remove(g), os.Link(f, g)) },
		"of the disk": func(f, _ string) error { return os.WriteFile(f, make([]byte, size), 0o600) },
		"other bytes": func(f, _ string) error { return errors.Join(os.WriteFile(f, []byte{1}, 0o600), os.Truncate(f, size)) },
	} {
		dirs := []string{t.TempDir(), t.TempDir()}
		var err error
		for i, dir := range dirs {
			f, g := filepath.Join(dir, "f"), filepath.Join(dir, "g")
			for _, path := range []string{f, g} {
				err = errors.Join(err, os.WriteFile(path, nil, 0o600), os.Truncate(path, size))
			}
			if i == 1 {
				err = errors.Join(err, change(f, g))
			}
			for _, path := range []string{f, g, dir} {
				if timeErr := setTime(path, time.Unix(1, 2)); !errors.Is(timeErr, os.ErrNotExist) {
					err = errors.Join(err, timeErr)
				}
			}
		}
		list, compareErr := Differences(dirs[0], dirs[1])
		if err = errors.Join(err, compareErr); err != nil {
			t.Fatal(err)
		}
		if got := strings.Join(list, "\n"); !strings.Contains(got, want) || want == "" && got != "" {
			t.Errorf("differences are %q, want %q", got, want)
		}
	}
}
