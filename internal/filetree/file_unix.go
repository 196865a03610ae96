//go:build linux || darwin

package filetree

import (
	"errors"
	"io"

	"golang.org/x/sys/unix"
)

// file is a bare descriptor: an os.File costs system calls that small files feel.
type file struct{ fd int }

func (f *file) close() error { return unix.Close(f.fd) }

func (f *file) stat() (status, error) {
	var st unix.Stat_t
	err := retry(func() error { return unix.Fstat(f.fd, &st) })
	return statusOf(&st), err
}

// readSome reads once, and gives 0 at the end of the file.
func (f *file) readSome(p []byte, offset int64) (n int, err error) {
	err = retry(func() error {
		n, err = unix.Pread(f.fd, p, offset)
		return err
	})
	return max(n, 0), err
}

func (f *file) writeAt(p []byte, offset int64) error {
	for len(p) > 0 {
		n, err := unix.Pwrite(f.fd, p, offset)
		switch {
		case errors.Is(err, unix.EINTR):
			continue
		case err != nil:
			return err
		case n == 0:
			return io.ErrShortWrite
		}
		p, offset = p[n:], offset+int64(n)
	}
	return nil
}

func (f *file) truncate(size int64) error {
	return retry(func() error { return unix.Ftruncate(f.fd, size) })
}

// nextData finds the first stretch of data from offset on. Where the file system
// cannot tell, all is data.
func (f *file) nextData(offset, size int64) (start, end int64) {
	start, err := unix.Seek(f.fd, offset, unix.SEEK_DATA)
	if errors.Is(err, unix.ENXIO) {
		return size, size
	} else if err != nil || start < offset {
		return offset, size
	}
	if end, err = unix.Seek(f.fd, start, unix.SEEK_HOLE); err != nil || end <= start {
		end = size
	}
	return min(start, size), min(end, size)
}
