package state

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

// makeDir creates dir and its missing parents so that they outlast a power cut.
func makeDir(dir string) error {
	_, err := os.Stat(dir)
	parent := filepath.Dir(dir)
	if !errors.Is(err, fs.ErrNotExist) || parent == dir {
		return err
	}
	if err := makeDir(parent); err != nil {
		return err
	}
	if err := os.Mkdir(dir, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return syncDir(parent)
}

// removeFile removes path, if it exists, so that the removal outlasts a power cut.
func removeFile(path string) error {
	err := os.Remove(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	return syncDir(filepath.Dir(path))
}

// withFile opens path, calls use, and closes the file.
func withFile(path string, flag int, use func(*os.File) error) error {
	f, err := os.OpenFile(path, flag, 0o600)
	if err != nil {
		return err
	}
	return errors.Join(use(f), f.Close())
}

// crashPoint is called between the steps of a write. Tests replace it, to see
// what a crash there would leave behind.
var crashPoint = func(string) {}
