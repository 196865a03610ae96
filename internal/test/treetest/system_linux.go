package treetest

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// acl is user::rwx, user:1234:r-x, group::r-x, mask::r-x, other::r-x.
const acl = "\x02\x00\x00\x00" + "\x01\x00\x07\x00\xff\xff\xff\xff" + "\x02\x00\x05\x00\xd2\x04\x00\x00" +
	"\x04\x00\x05\x00\xff\xff\xff\xff" + "\x10\x00\x05\x00\xff\xff\xff\xff" + "\x20\x00\x05\x00\xff\xff\xff\xff"

// netRaw is the file capability cap_net_raw=p, which a later chown would clear.
const netRaw = "\x00\x00\x00\x02\x00\x20\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00"

func buildSpecial(dir string) error {
	at := func(name string) string { return filepath.Join(dir, name) }
	xattr := func(path, name, value string) error {
		err := unix.Lsetxattr(at(path), name, []byte(value), 0)
		if errors.Is(err, errors.ErrUnsupported) {
			return nil
		}
		return err
	}
	err := errors.Join(
		unix.Mkfifo(at("fifo"), 0o640),
		os.Link(at("fifo"), at("links/fifo")),
		unix.Mknod(at("socket"), unix.S_IFSOCK|0o600, 0),
		xattr("xattrs/file", "user.text", "value"),
		xattr("xattrs/file", "user.empty", ""),
		xattr("xattrs/file", "user.\xff=%", "\x00\xff"),
		xattr("xattrs/file", "system.posix_acl_access", acl),
		xattr("xattrs", "user.directory", "too"),
		os.WriteFile(at("xattrs/without"), []byte("inherits no ACL"), 0o644),
		xattr("xattrs", "system.posix_acl_default", acl),
	)
	if os.Geteuid() != 0 {
		return err
	}
	err = errors.Join(err,
		os.Mkdir(at("owned"), 0o700),
		os.WriteFile(at("owned/file"), []byte("another's"), 0o600),
		os.WriteFile(at("owned/unreadable"), []byte("nobody's"), 0),
		os.Symlink("file", at("owned/link")),
		os.Lchown(at("owned/link"), 1001, 1002),
		os.Chown(at("owned/file"), 1003, 1004),
		unix.Chmod(at("owned/file"), 0o6755),
		os.Chown(at("owned"), 1005, 1006),
	)
	// Root in a container may be refused these.
	for _, optional := range []error{
		xattr("owned/file", "security.capability", netRaw),
		xattr("owned/link", "trusted.link", "yes"),
		unix.Mknod(at("owned/char"), unix.S_IFCHR|0o600, int(unix.Mkdev(1, 3))),
		unix.Mknod(at("owned/block"), unix.S_IFBLK|0o600, int(unix.Mkdev(240, 300))),
	} {
		if !errors.Is(optional, unix.EPERM) {
			err = errors.Join(err, optional)
		}
	}
	return err
}

func setTime(path string, when time.Time) error {
	spec, err := unix.TimeToTimespec(when)
	if err != nil {
		return err
	}
	return unix.UtimesNanoAt(unix.AT_FDCWD, path, []unix.Timespec{spec, spec}, unix.AT_SYMLINK_NOFOLLOW)
}

func (it *seen) addSystemFacts(path string) error {
	st := it.info.Sys().(*syscall.Stat_t)
	it.Owner, it.Device, it.allocated = fmt.Sprint(st.Uid, ":", st.Gid), fmt.Sprint(st.Rdev), st.Blocks*512
	if !it.info.IsDir() && st.Nlink > 1 {
		it.inode = inode{st.Dev, st.Ino}
	}
	read := func(call func([]byte) (int, error)) (string, error) {
		n, err := call(nil)
		if err != nil || n == 0 {
			return "", err
		}
		buf := make([]byte, n)
		_, err = call(buf)
		return string(buf), err
	}
	list, err := read(func(buf []byte) (int, error) {
		if it.file != nil {
			return unix.Flistxattr(int(it.file.Fd()), buf)
		}
		return unix.Llistxattr(path, buf)
	})
	if err != nil && !errors.Is(err, errors.ErrUnsupported) {
		return fmt.Errorf("xattrs of %q: %w", path, err)
	}
	for _, name := range slices.Sorted(strings.FieldsFuncSeq(list, func(r rune) bool { return r == 0 })) {
		value, err := read(func(buf []byte) (int, error) {
			if it.file != nil {
				return unix.Fgetxattr(int(it.file.Fd()), name, buf)
			}
			return unix.Lgetxattr(path, name, buf)
		})
		if err != nil {
			return fmt.Errorf("xattr %q of %q: %w", name, path, err)
		}
		it.Xattrs += fmt.Sprintf("%q=%q ", name, value)
	}
	return nil
}

func nextData(f *os.File, offset, size int64) int64 {
	next, err := f.Seek(offset, unix.SEEK_DATA)
	if errors.Is(err, unix.ENXIO) {
		return size
	} else if err != nil {
		return offset
	}
	return next
}
