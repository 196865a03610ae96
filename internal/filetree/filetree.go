// Package filetree backs up files from a disk into a snapshot (Archive), and restores them
// (Extract). It reaches stored pieces only through a snapshot.Sink or a snapshot.Source. An item
// that cannot be read or written is reported as a Problem, and does not stop the others. A restored
// file gets its name only once it is complete.
package filetree

import (
	"errors"
	"io"
	"time"

	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/internal/snapshot"
)

// ArchiveOptions say what to back up.
type ArchiveOptions struct {
	// Keys choose where content is cut.
	Keys *chunker.Keys
	// Path is the item to back up. If it is a symlink, it is not followed.
	Path string
	// Stream, unless nil, is stored as one file instead of Path. Archive waits
	// for a Read under way, so the caller must end that when it cancels.
	Stream io.Reader
	// Parent, unless nil, is an earlier snapshot of Path, whose backup began at
	// ParentStarted. Files that have not changed since are not read.
	Parent        *snapshot.Tree
	ParentStarted time.Time
	// Excludes are lines of a gitignore file that lies in Path.
	Excludes []string
	// OneFileSystem stores mount points as empty directories.
	OneFileSystem bool
	// LeaveOut are the homes of peers. Each is left out with a notice.
	LeaveOut []string
	// Observer may be nil. It is not used for a stream.
	Observer Observer
	// Progress, unless nil, is called some times a second and at the end, never
	// twice at once.
	Progress func(Progress)
}

// Summary is the result of a backup.
type Summary struct {
	Root chunker.PieceID
	// Type is that of the item itself.
	Type snapshot.Type
	// Files counts all entries but directories. Bytes adds up their sizes.
	Files, Dirs, Bytes, BytesRead int64
	// Problems are the first of ProblemCount items that are missing from the
	// snapshot, or stored imperfectly.
	Problems     []Problem
	ProblemCount int64
	Notices      []string
}

// ExtractOptions say what to restore, and where.
type ExtractOptions struct {
	// Inside is the item's path in the snapshot.
	Inside string
	// Dest is what the item becomes. Missing directories above it are made.
	Dest string
	// Overwrite allows Dest to exist. What the snapshot does not name stays.
	Overwrite bool
	// Progress is as in ArchiveOptions.
	Progress func(Progress)
}

// Report is the result of a restore.
type Report struct {
	// Files counts the restored entries but directories. Bytes adds up their sizes.
	Files, Bytes int64
	// Replaced counts the existing items but directories that were written over. A Preview also counts those of them that
	// are Newer than the snapshot's or else Different, and names a few Examples.
	Replaced, Newer, Different int64
	Examples                   []string
	// Problems are the first of ProblemCount items that were not restored.
	Problems     []Problem
	ProblemCount int64
	Notices      []string
}

// Problem is an item that could not be dealt with in full.
type Problem struct {
	// Path is the item's place on the disk, in raw bytes.
	Path   string
	Reason string
}

// Progress says how far a backup or restore has come.
type Progress struct {
	// TotalBytes is 0 until it is known.
	Bytes, TotalBytes, Files int64
}

// ErrExists marks a destination that only Overwrite may replace.
var ErrExists = errors.New("the destination exists")
