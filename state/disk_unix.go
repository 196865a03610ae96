//go:build unix

package state

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// chunkMapping is the initial size of a chunk file's memory mapping. It covers the largest file,
// because bbolt copies every uncommitted body each time that it has to grow the mapping.
const chunkMapping = 128 << 20

// renamesOpenFiles says whether a file can be renamed while it is open.
const renamesOpenFiles = true

func diskFree(dir string) (int64, error) {
	var s unix.Statfs_t
	if err := unix.Statfs(dir, &s); err != nil {
		return 0, &os.PathError{Op: "statfs", Path: dir, Err: err}
	}
	return int64(s.Bavail * uint64(s.Bsize)), nil
}

func diskFull(err error) bool { return errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) }

// unreadable reports whether err says that the medium or the file system has lost the data.
func unreadable(err error) bool {
	return errors.Is(err, unix.EIO) || errors.Is(err, unix.EBADMSG) ||
		errors.Is(err, unix.EISDIR) || errors.Is(err, unix.ENOTDIR)
}

func syncDir(dir string) error { return withFile(dir, os.O_RDONLY, (*os.File).Sync) }
