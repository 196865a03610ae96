package state

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

func allocate(f *os.File, from, to int64) error {
	err := unix.Fallocate(int(f.Fd()), 0, from, to-from)
	if errors.Is(err, errors.ErrUnsupported) || errors.Is(err, unix.EINTR) {
		return writeRandom(f, from, to)
	}
	return os.NewSyscallError("fallocate", err)
}

// uncache has the kernel forget a synced file's pages. Others' backups are rarely
// read, and would push out what the machine's own programs use.
func uncache(f *os.File) error {
	return os.NewSyscallError("fadvise", unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED))
}
