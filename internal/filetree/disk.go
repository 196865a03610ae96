package filetree

import (
	"errors"
	"io/fs"
	"os"
	"time"

	"github.com/ringvault/ringvault/internal/snapshot"
)

// Each platform supplies the types directory and file. A directory acts on
// single names and never follows a symlink, so that neither a path's length nor
// a link put in the way can lead a walk or a restore elsewhere.

// status is what the disk says of an item.
type status struct {
	// entry lacks content, target, xattrs and volume. Its Type is 0 for what
	// cannot be stored, such as a socket.
	entry  snapshot.Entry
	device uint64
	inode  uint64
	// changed is a directory's change time, or zero.
	changed time.Time
	// sparse means that the file may have holes.
	sparse bool
}

// unchanged says whether two entries show one file in one state.
func unchanged(a, b *snapshot.Entry) bool {
	return a.Type == b.Type && a.Size == b.Size && a.ModTime.Equal(b.ModTime) && a.Origin.Inode == b.Origin.Inode &&
		a.Origin.ChangeSecond == b.Origin.ChangeSecond && a.Origin.ChangeNano == b.Origin.ChangeNano
}

// location is an item on the disk.
type location struct {
	dir  directory
	name string
	// open is nil for what must not be opened: a symlink, FIFO or device.
	open *file
}

func (p location) path() string { return p.dir.join(p.name) }

// renameIfAbsent is renameNew where the system cannot do that in one step.
func (d directory) renameIfAbsent(from, to string) error {
	if _, err := d.stat(to); err == nil {
		return fs.ErrExist
	}
	return d.rename(from, to)
}

// cause strips the path from an error, because a Problem names the path itself.
func cause(err error) error {
	switch e := err.(type) { //nolint:errorlint // a wrapped one has more to say than its cause
	case *fs.PathError:
		return e.Err
	case *os.LinkError:
		return e.Err
	}
	return err
}

// notAllowed reports whether err means that this user may not do it, or the file system cannot.
func notAllowed(err error) bool {
	return errors.Is(err, fs.ErrPermission) || errors.Is(err, errors.ErrUnsupported)
}
