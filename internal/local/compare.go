package local

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
)

// compareTrees checks that restored has the files and links of original, but
// for what a backup leaves out: the peers' home, caches and sockets.
func compareTrees(ctx context.Context, original, restored, home string) error {
	return filepath.WalkDir(original, func(path string, entry fs.DirEntry, err error) error {
		if err = errors.Join(err, ctx.Err()); err != nil || entry.Type() == fs.ModeSocket {
			return err
		}
		if entry.IsDir() && path != original {
			if _, err := os.Lstat(filepath.Join(path, "CACHEDIR.TAG")); err == nil || path == home {
				return fs.SkipDir
			}
		}
		inside, err := filepath.Rel(original, path)
		if err != nil {
			return err
		}
		want, wantErr := fingerprint(path)
		got, gotErr := fingerprint(filepath.Join(restored, inside))
		if err = errors.Join(wantErr, gotErr); err == nil && got != want {
			err = fmt.Errorf("%s differs from its restored copy", path)
		}
		return err
	})
}

func fingerprint(path string) (string, error) {
	info, err := os.Lstat(path)
	switch {
	case err != nil:
		return "", err
	case info.Mode().Type() == fs.ModeSymlink:
		target, err := os.Readlink(path)
		return "link to " + target, err
	case !info.Mode().IsRegular():
		return info.Mode().Type().String(), nil
	}
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	hash := sha256.New()
	_, err = io.Copy(hash, file)
	return fmt.Sprintf("file of %x", hash.Sum(nil)), errors.Join(err, file.Close())
}
