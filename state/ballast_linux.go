package state

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

func allocate(f *os.File, from, to int64) error {
	err := unix.Fallocate(int(f.Fd()), 0, from, to-from)
	if errors.Is(err, errors.ErrUnsupported) || errors.Is(err, unix.EINTR) {
		return writeNoise(f, from, to)
	}
	return os.NewSyscallError("fallocate", err)
}
