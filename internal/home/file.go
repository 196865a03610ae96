package home

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"
)

// maxFile bounds the small files of a peer's folder. WriteFile enforces it too, so that it never
// writes what ReadFile would refuse.
const maxFile = 32 << 20

var errTooLong = fmt.Errorf("it is longer than the limit of %d MiB", maxFile>>20)

// ReadFile reads a file that WriteFile wrote.
func ReadFile(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	data, err := io.ReadAll(io.LimitReader(file, maxFile+1))
	if len(data) > maxFile {
		err = &os.PathError{Op: "read", Path: path, Err: errTooLong}
	}
	return data, errors.Join(err, file.Close())
}

// WriteFile replaces the file at path with one that only its user can read.
// After a crash it has the old content or the new, and once WriteFile has
// returned, the new.
func WriteFile(path string, data []byte) error {
	if err := replace(path, data); err != nil {
		return fmt.Errorf("cannot write %s: %w", path, err)
	}
	return nil
}

func replace(path string, data []byte) error {
	if len(data) > maxFile {
		return errTooLong
	}
	dir := filepath.Dir(path)
	file, err := os.CreateTemp(dir, "."+filepath.Base(path)+".*")
	if err != nil {
		return err
	}
	_, err = file.Write(data)
	if err = errors.Join(err, file.Sync(), file.Close()); err == nil {
		err = os.Rename(file.Name(), path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(file.Name()))
	}
	if runtime.GOOS == "windows" {
		return nil // it cannot sync a directory
	}
	parent, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(parent.Sync(), parent.Close())
}
