//go:build !linux && !darwin

package filetree

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/ringvault/ringvault/internal/snapshot"
)

// This file uses only what package os offers on every system. It works by path, and knows no
// owners, inodes, xattrs, holes or devices.

type directory struct{ path string }

func parentOf(path string) (directory, string) {
	dir, name := filepath.Split(path)
	return directory{dir}, name
}

func (d directory) join(name string) string { return filepath.Join(d.path, name) }

// checkName refuses a name that this system would take for a path, a device or another name.
func checkName(name string) error {
	if !filepath.IsLocal(name) || strings.ContainsAny(name, `\:`) || strings.TrimRight(name, ". ") != name {
		return errors.New("this system does not allow the name")
	}
	return nil
}

func statusOf(info fs.FileInfo, err error) (status, error) {
	if err != nil {
		return status{}, cause(err)
	}
	e := snapshot.Entry{Mode: info.Mode().Perm(), ModTime: info.ModTime()}
	switch info.Mode().Type() {
	case fs.ModeDir:
		e.Type = snapshot.Dir
	case fs.ModeSymlink:
		e.Type = snapshot.Symlink
	case 0:
		e.Type, e.Size = snapshot.File, info.Size()
		e.Origin = snapshot.Origin{Links: 1, ChangeSecond: e.ModTime.Unix(), ChangeNano: uint32(e.ModTime.Nanosecond())}
	}
	return status{entry: e}, nil
}

func (d directory) stat(name string) (status, error) { return statusOf(os.Lstat(d.join(name))) }

func (d directory) openDir(name string) (directory, error) {
	st, err := d.stat(name)
	if err == nil && st.entry.Type != snapshot.Dir {
		err = fmt.Errorf("it is a %s, not a directory", st.entry.Type)
	}
	return directory{d.join(name)}, err
}

func (d directory) open(name string) (*file, error) {
	f, err := os.Open(d.join(name))
	return &file{f}, cause(err)
}

func (d directory) create(name string) (*file, error) {
	f, err := os.OpenFile(d.join(name), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	return &file{f}, cause(err)
}

func (d directory) names() ([]string, error) {
	f, err := os.Open(d.path)
	if err != nil {
		return nil, cause(err)
	}
	names, err := f.Readdirnames(-1)
	return names, errors.Join(cause(err), f.Close())
}

func (d directory) self() *file                            { return nil }
func (d directory) close() error                           { return nil }
func (d directory) readlink(name string) (string, error)   { return os.Readlink(d.join(name)) }
func (d directory) mkdir(name string) error                { return os.Mkdir(d.join(name), 0o700) }
func (d directory) symlink(name, target string) error      { return os.Symlink(target, d.join(name)) }
func (d directory) makeNode(string, *snapshot.Entry) error { return errors.ErrUnsupported }
func (d directory) link(name string, to location) error    { return os.Link(to.path(), d.join(name)) }
func (d directory) rename(from, to string) error           { return os.Rename(d.join(from), d.join(to)) }
func (d directory) renameNew(from, to string) error        { return d.renameIfAbsent(from, to) }
func (d directory) remove(name string) error               { return os.Remove(d.join(name)) }
func (d directory) removeDir(name string) error            { return os.Remove(d.join(name)) }
func (d directory) volume() (volume, error)                { return volume{}, nil }

type file struct{ f *os.File }

func (f *file) readSome(p []byte, offset int64) (int, error) {
	n, err := f.f.ReadAt(p, offset)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return n, cause(err)
}

func (f *file) writeAt(p []byte, offset int64) error {
	_, err := f.f.WriteAt(p, offset)
	return cause(err)
}

func (f *file) close() error                                   { return f.f.Close() }
func (f *file) stat() (status, error)                          { return statusOf(f.f.Stat()) }
func (f *file) truncate(size int64) error                      { return f.f.Truncate(size) }
func (f *file) nextData(offset, size int64) (start, end int64) { return offset, size }
func (f *file) startFlush(_, _ int64)                          {}
func (f *file) flush() error                                   { return f.f.Sync() }

// volume has nothing to sync, because each file was flushed.
type volume struct{}

func (volume) sync() error  { return nil }
func (volume) close() error { return nil }

func (p location) chown(uid, gid uint32) error {
	if uid == 0 && gid == 0 {
		// A backup made on this system records 0 for both, so there is nothing to set.
		return nil
	}
	return errors.ErrUnsupported
}

func (p location) setModTime(t time.Time) error {
	if st, err := p.dir.stat(p.name); err != nil {
		return err
	} else if st.entry.Type == snapshot.Symlink {
		// Chtimes would follow it.
		return errors.ErrUnsupported
	}
	return os.Chtimes(p.path(), time.Time{}, t)
}

func (p location) chmod(mode fs.FileMode) error  { return os.Chmod(p.path(), mode) }
func (p location) xattrNames() ([]string, error) { return nil, nil }
func (p location) xattr(string) ([]byte, error)  { return nil, errors.ErrUnsupported }
func (p location) setXattr(snapshot.Xattr) error { return errors.ErrUnsupported }
func (p location) removeXattr(string) error      { return errors.ErrUnsupported }

// isMountRoot adds nothing here to what device numbers say.
func (directory) isMountRoot() bool { return false }
