//go:build linux || darwin

package filetree

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ringvault/ringvault/internal/snapshot"
)

// directory is an open directory. It is safe for concurrent use.
type directory struct {
	fd   int
	path string
}

// parentOf gives the directory that holds an absolute path, and the name in it. It
// opens nothing, because that directory need not be readable.
func parentOf(path string) (directory, string) {
	return directory{unix.AT_FDCWD, filepath.Dir(path)}, filepath.Base(path)
}

func (d directory) join(name string) string {
	if name == "/" {
		return name
	}
	return strings.TrimSuffix(d.path, "/") + "/" + name
}

func (d directory) at(name string) string {
	if d.fd == unix.AT_FDCWD {
		return d.join(name)
	}
	return name
}

// retry repeats a call that a signal cut short, as the runtime's own signals do
// on network file systems.
func retry(call func() error) error {
	for {
		if err := call(); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}

// checkName accepts every name, because the snapshot format already rules out those that Unix would
// take for a path.
func checkName(string) error { return nil }

func (d directory) stat(name string) (status, error) {
	var st unix.Stat_t
	err := retry(func() error { return unix.Fstatat(d.fd, d.at(name), &st, unix.AT_SYMLINK_NOFOLLOW) })
	return statusOf(&st), err
}

func statusOf(st *unix.Stat_t) status {
	mode, device, special := uint32(st.Mode), uint64(st.Dev), uint64(st.Rdev) //nolint:unconvert // the widths vary
	s := status{device: device, inode: st.Ino, sparse: st.Blocks*512 < st.Size}
	e := &s.entry
	*e = snapshot.Entry{Mode: snapshot.FileMode(mode), UID: st.Uid, GID: st.Gid, ModTime: time.Unix(st.Mtim.Unix())}
	switch mode & unix.S_IFMT {
	case unix.S_IFDIR:
		e.Type, s.changed = snapshot.Dir, time.Unix(st.Ctim.Unix())
		return s
	case unix.S_IFREG:
		e.Type, e.Size = snapshot.File, st.Size
	case unix.S_IFLNK:
		e.Type = snapshot.Symlink
	case unix.S_IFIFO:
		e.Type = snapshot.FIFO
	case unix.S_IFCHR:
		e.Type, e.Major, e.Minor = snapshot.CharDevice, unix.Major(special), unix.Minor(special)
	case unix.S_IFBLK:
		e.Type, e.Major, e.Minor = snapshot.BlockDevice, unix.Major(special), unix.Minor(special)
	}
	second, nano := st.Ctim.Unix()
	links := uint32(st.Nlink) //nolint:unconvert,nolintlint // the width varies
	e.Origin = snapshot.Origin{Links: links, Inode: st.Ino, ChangeSecond: second, ChangeNano: uint32(nano)}
	return s
}

func (d directory) openAt(name string, flags int) (fd int, err error) {
	err = retry(func() error {
		fd, err = unix.Openat(d.fd, d.at(name), flags|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0o600)
		return err
	})
	return fd, err
}

func (d directory) openDir(name string) (directory, error) {
	fd, err := d.openAt(name, unix.O_RDONLY|unix.O_DIRECTORY)
	return directory{fd, d.join(name)}, err
}

// open opens a file to read. It does not wait if a FIFO has taken its place.
func (d directory) open(name string) (*file, error) {
	const flags = unix.O_RDONLY | unix.O_NONBLOCK | unix.O_NOCTTY
	fd, err := d.openAt(name, flags|keepAccessTime)
	if errors.Is(err, unix.EPERM) {
		fd, err = d.openAt(name, flags)
	}
	if errors.Is(err, unix.EWOULDBLOCK) {
		// A file server holds a lease on it, which the kernel breaks in bounded time.
		fd, err = d.openAt(name, flags&^unix.O_NONBLOCK)
	}
	return &file{fd}, err
}

func (d directory) create(name string) (*file, error) {
	fd, err := d.openAt(name, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL)
	return &file{fd}, err
}

// self is the directory as an open file, which is closed with it.
func (d directory) self() *file { return &file{d.fd} }

func (d directory) close() error { return unix.Close(d.fd) }

// names lists the directory, once. With an error it gives those it has read.
func (d directory) names() ([]string, error) {
	fd, err := unix.FcntlInt(uintptr(d.fd), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	f := os.NewFile(uintptr(fd), d.path)
	names, err := f.Readdirnames(-1)
	return names, errors.Join(cause(err), f.Close())
}

func (d directory) readlink(name string) (string, error) {
	// Neither system has a target as long as this.
	buf := make([]byte, 4097)
	var n int
	err := retry(func() (err error) {
		n, err = unix.Readlinkat(d.fd, d.at(name), buf)
		return err
	})
	if err == nil && n == len(buf) {
		err = unix.ENAMETOOLONG
	}
	return string(buf[:max(n, 0)]), err
}

func (d directory) mkdir(name string) error {
	return retry(func() error { return unix.Mkdirat(d.fd, d.at(name), 0o700) })
}

func (d directory) symlink(name, target string) error {
	return retry(func() error { return unix.Symlinkat(target, d.fd, d.at(name)) })
}

func (d directory) makeNode(name string, e *snapshot.Entry) error {
	mode := uint32(unix.S_IFIFO)
	switch e.Type {
	case snapshot.CharDevice:
		mode = unix.S_IFCHR
	case snapshot.BlockDevice:
		mode = unix.S_IFBLK
	}
	return retry(func() error { return d.mknod(name, mode|0o600, int(unix.Mkdev(e.Major, e.Minor))) })
}

func (d directory) link(name string, to location) error {
	return retry(func() error { return unix.Linkat(to.dir.fd, to.dir.at(to.name), d.fd, d.at(name), 0) })
}

func (d directory) rename(from, to string) error {
	return retry(func() error { return unix.Renameat(d.fd, d.at(from), d.fd, d.at(to)) })
}

func (d directory) remove(name string) error {
	return retry(func() error { return unix.Unlinkat(d.fd, d.at(name), 0) })
}

func (d directory) removeDir(name string) error {
	return retry(func() error { return unix.Unlinkat(d.fd, d.at(name), unix.AT_REMOVEDIR) })
}

// file is a bare descriptor, because the extra system calls of an os.File slow down small files.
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
