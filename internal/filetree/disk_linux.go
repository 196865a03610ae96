package filetree

import (
	"errors"
	"fmt"
	"io/fs"

	"golang.org/x/sys/unix"
)

const keepAccessTime = unix.O_NOATIME

func (d directory) mknod(name string, mode uint32, device int) error {
	return unix.Mknodat(d.fd, d.at(name), mode, device)
}

// renameNew is a rename that replaces nothing.
func (d directory) renameNew(from, to string) error {
	err := retry(func() error { return unix.Renameat2(d.fd, d.at(from), d.fd, d.at(to), unix.RENAME_NOREPLACE) })
	if errors.Is(err, unix.EINVAL) || errors.Is(err, errors.ErrUnsupported) {
		return d.renameIfAbsent(from, to)
	}
	return err
}

// shortPath is a path to the item for calls that take no directory.
func (p location) shortPath() string {
	if path := p.path(); len(path) < unix.PathMax {
		return path
	}
	return fmt.Sprintf("/proc/self/fd/%d/%s", p.dir.fd, p.name)
}

// startFlush starts writing a range to the disk, so that little is left for the final sync.
func (f *file) startFlush(offset, length int64) {
	// The error is ignored, because the final sync reports any failed write.
	_ = unix.SyncFileRange(f.fd, offset, length, unix.SYNC_FILE_RANGE_WRITE)
	// A large file gives back the pages far behind, so that it does not flush the machine's cache.
	const step, behind = 16 << 20, 64 << 20
	if end := offset + length; end > behind && end/step != offset/step {
		_ = unix.Fadvise(f.fd, 0, end-behind, unix.FADV_DONTNEED)
	}
}

// flush does nothing, because a volume's sync covers its files.
func (f *file) flush() error { return nil }

// volume is a file system that a restore writes to.
type volume struct{ fd int }

// volume opens the directory's file system for syncing. It must be called before writing, because
// syncfs reports only the errors that happen after the descriptor was opened.
func (d directory) volume() (volume, error) {
	fd, err := d.openAt(".", unix.O_RDONLY|unix.O_DIRECTORY)
	if errors.Is(err, fs.ErrPermission) {
		return volume{-1}, nil
	}
	return volume{fd}, err
}

func (v volume) sync() error {
	if v.fd < 0 {
		// A directory that can be written but not read gives no handle.
		unix.Sync()
		return nil
	}
	return retry(func() error { return unix.Syncfs(v.fd) })
}

func (v volume) close() error {
	if v.fd < 0 {
		return nil
	}
	return unix.Close(v.fd)
}

// isMountRoot also finds a bind mount, which has the device number of its source. Linux tells since 5.8.
func (d directory) isMountRoot() bool {
	var st unix.Statx_t
	err := retry(func() error { return unix.Statx(d.fd, "", unix.AT_EMPTY_PATH|unix.AT_STATX_DONT_SYNC, 0, &st) })
	return err == nil && st.Attributes&unix.STATX_ATTR_MOUNT_ROOT != 0
}
