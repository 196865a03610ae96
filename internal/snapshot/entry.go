package snapshot

import (
	"bytes"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"github.com/ringvault/ringvault/chunker"
)

// Type is what an entry is. The values are stored.
type Type uint8

// The types of entry.
const (
	File Type = iota + 1
	Dir
	Symlink
	FIFO
	CharDevice
	BlockDevice
)

func (t Type) String() string {
	if t < File || t > BlockDevice {
		return fmt.Sprintf("type %d", uint8(t))
	}
	return [...]string{"file", "dir", "symlink", "fifo", "chardev", "blockdev"}[t-File]
}

// Entry is one item of a snapshot.
type Entry struct {
	Type Type
	// Mode holds the permissions and the setuid, setgid and sticky bits, but
	// not the type.
	Mode     fs.FileMode
	UID, GID uint32
	ModTime  time.Time
	// Xattrs are sorted by name.
	Xattrs []Xattr
	// Origin is zero for a directory and for a stream.
	Origin Origin

	// Size and Content belong to a file.
	Size    int64
	Content []Extent
	// Target belongs to a symlink.
	Target string
	// Major and Minor belong to a device.
	Major, Minor uint32
}

// Xattr is an extended attribute.
type Xattr struct {
	Name  string
	Value []byte
}

// Origin is the inode that an entry was read from, in the state it then had. Entries with equal
// origins and more than one link are hard links to each other. Each still lists all of its content,
// so that it can be restored alone.
type Origin struct {
	// Volume numbers file systems in the order met, since device numbers
	// change from one boot to the next.
	Volume       uint32
	Links        uint32
	Inode        uint64
	ChangeSecond int64
	ChangeNano   uint32
}

// ExtentKind is what an extent stands for. The values are stored.
type ExtentKind uint8

// The kinds of extent.
const (
	// Hole is zeros that take no space.
	Hole ExtentKind = iota
	// Bytes is the content of a Data piece.
	Bytes
	// Continuation is a Meta piece that lists further extents.
	Continuation
)

// Extent is a stretch of a file.
type Extent struct {
	Kind   ExtentKind
	Length int64
	ID     chunker.PieceID
}

// Check says whether data can be the content of this Bytes extent.
func (x Extent) Check(data []byte) error {
	if int64(len(data)) != x.Length {
		return malformed("piece %s has %d bytes, not %d", x.ID, len(data), x.Length)
	}
	return nil
}

var specialBits = [...]struct {
	mode fs.FileMode
	unix uint32
}{{fs.ModeSetuid, 0o4000}, {fs.ModeSetgid, 0o2000}, {fs.ModeSticky, 0o1000}}

// UnixMode gives a mode as the twelve bits of chmod.
func UnixMode(mode fs.FileMode) uint32 {
	bits := uint32(mode.Perm())
	for _, b := range specialBits {
		if mode&b.mode != 0 {
			bits |= b.unix
		}
	}
	return bits
}

// FileMode is the inverse of UnixMode. It ignores higher bits.
func FileMode(bits uint32) fs.FileMode {
	mode := fs.FileMode(bits).Perm()
	for _, b := range specialBits {
		if bits&b.unix != 0 {
			mode |= b.mode
		}
	}
	return mode
}

func (e *Entry) sameContent(o *Entry) bool {
	return e.Type == o.Type && e.Target == o.Target && e.Major == o.Major && e.Minor == o.Minor &&
		slices.Equal(e.Content, o.Content)
}

func (e *Entry) sameMetadata(o *Entry) bool {
	return e.Mode == o.Mode && e.UID == o.UID && e.GID == o.GID && e.ModTime.Equal(o.ModTime) &&
		slices.EqualFunc(e.Xattrs, o.Xattrs, func(a, b Xattr) bool {
			return a.Name == b.Name && bytes.Equal(a.Value, b.Value)
		})
}

// Links finds the hard links among entries. It remembers an inode only until
// all its names were seen. The zero value is ready; it is not safe for
// concurrent use.
type Links[T any] struct{ open map[Origin]linked[T] }

type linked[T any] struct {
	first T
	left  uint32
}

// Earlier gives the value that came with the first entry of this origin, or
// reports that this entry is the first.
func (l *Links[T]) Earlier(o Origin, value T) (T, bool) {
	if o.Links < 2 {
		return value, false
	}
	if l.open == nil {
		l.open = make(map[Origin]linked[T])
	}
	known, ok := l.open[o]
	if !ok {
		known = linked[T]{value, o.Links}
	}
	if known.left--; known.left == 0 {
		delete(l.open, o)
	} else {
		l.open[o] = known
	}
	return known.first, ok
}
