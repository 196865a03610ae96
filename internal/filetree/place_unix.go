//go:build linux || darwin

package filetree

import (
	"errors"
	"io/fs"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ringvault/ringvault/internal/snapshot"
)

func (p location) chown(uid, gid uint32) error {
	err := retry(func() error {
		if p.open != nil {
			return unix.Fchown(p.open.fd, int(uid), int(gid))
		}
		return unix.Fchownat(p.dir.fd, p.dir.at(p.name), int(uid), int(gid), unix.AT_SYMLINK_NOFOLLOW)
	})
	if errors.Is(err, unix.EINVAL) {
		// A user namespace has no such user.
		return fs.ErrPermission
	}
	return err
}

func (p location) chmod(mode fs.FileMode) error {
	bits := snapshot.UnixMode(mode)
	return retry(func() error {
		if p.open != nil {
			return unix.Fchmod(p.open.fd, bits)
		}
		err := unix.Fchmodat(p.dir.fd, p.dir.at(p.name), bits, unix.AT_SYMLINK_NOFOLLOW)
		if !errors.Is(err, errors.ErrUnsupported) {
			return err
		}
		// Linux before 6.6 lacks the flag, so look first.
		if st, statErr := p.dir.stat(p.name); statErr != nil || st.entry.Type == snapshot.Symlink {
			return errors.Join(err, statErr)
		}
		return unix.Fchmodat(p.dir.fd, p.dir.at(p.name), bits, 0)
	})
}

func (p location) setModTime(t time.Time) error {
	modified, err := unix.TimeToTimespec(t)
	if err != nil {
		return err
	}
	times := []unix.Timespec{unix.NsecToTimespec(time.Now().UnixNano()), modified}
	return retry(func() error { return unix.UtimesNanoAt(p.dir.fd, p.dir.at(p.name), times, unix.AT_SYMLINK_NOFOLLOW) })
}

// readWithLength reads a value whose length must be asked first, and may grow meanwhile.
func readWithLength(read func([]byte) (int, error)) ([]byte, error) {
	var err error
	for range 8 {
		var n int
		if n, err = read(nil); err == nil && n > 0 {
			buf := make([]byte, n)
			if n, err = read(buf); err == nil {
				return buf[:n], nil
			}
		}
		if !errors.Is(err, unix.ERANGE) && !errors.Is(err, unix.EINTR) {
			break
		}
	}
	return nil, err
}

func (p location) xattrNames() ([]string, error) {
	list, err := readWithLength(func(buf []byte) (int, error) {
		if p.open != nil {
			return unix.Flistxattr(p.open.fd, buf)
		}
		return unix.Llistxattr(p.shortPath(), buf)
	})
	if errors.Is(err, errors.ErrUnsupported) {
		return nil, nil
	}
	return strings.FieldsFunc(string(list), func(r rune) bool { return r == 0 }), err
}

func (p location) xattr(name string) ([]byte, error) {
	return readWithLength(func(buf []byte) (int, error) {
		if p.open != nil {
			return unix.Fgetxattr(p.open.fd, name, buf)
		}
		return unix.Lgetxattr(p.shortPath(), name, buf)
	})
}

func (p location) setXattr(x snapshot.Xattr) error {
	return retry(func() error {
		if p.open != nil {
			return unix.Fsetxattr(p.open.fd, x.Name, x.Value, 0)
		}
		return unix.Lsetxattr(p.shortPath(), x.Name, x.Value, 0)
	})
}

func (p location) removeXattr(name string) error {
	return retry(func() error {
		if p.open != nil {
			return unix.Fremovexattr(p.open.fd, name)
		}
		return unix.Lremovexattr(p.shortPath(), name)
	})
}
