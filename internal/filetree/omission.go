package filetree

import (
	"context"
	"path/filepath"
	"time"

	"github.com/ringvault/ringvault/internal/snapshot"
)

// Omission is something that may exist at the source, and that a backup did not store.
type Omission struct {
	// Path is as in the snapshot.
	Path string
	// Contents says that the directory at Path is stored, and what lies in it is omitted.
	Contents bool
	// EmptySince, unless zero, says that the directory is empty, and has not been changed since then. What a later backup
	// found in it was on a disk that is no longer mounted over it.
	EmptySince time.Time
	// InParent says that the parent snapshot has it. If that cannot be read, it is true unless the directory is empty.
	InParent bool
}

// Empty reports whether nothing was omitted unless a disk is missing.
func (o Omission) Empty() bool { return !o.EmptySince.IsZero() }

// Observer learns what a backup does not see, so that earlier copies of it can be kept. Its methods are called one at a
// time.
type Observer interface {
	// Omitted is called in the order of the paths.
	Omitted(ctx context.Context, o Omission)
	// Mounted is called for each mount point whose content is stored. The path is as in the snapshot, or absolute for a
	// disk on which the backed-up item itself lies.
	Mounted(path string)
}

type noObserver struct{}

func (noObserver) Omitted(context.Context, Omission) {}
func (noObserver) Mounted(string)                    {}

// In reports whether the cursor's tree has what was omitted.
func (o Omission) In(ctx context.Context, c *snapshot.Cursor) (bool, error) {
	if o.Contents {
		return c.HasBelow(ctx, o.Path)
	}
	_, found, err := c.Find(ctx, o.Path)
	return found, err
}

// mountsAbove lists the mount points at and above an absolute path, as far as they can be looked at.
func mountsAbove(path string) (mounts []string) {
	parent, err := filepath.EvalSymlinks(filepath.Dir(path))
	if err != nil {
		return nil
	}
	stat := func(path string) (status, error) {
		dir, name := parentOf(path)
		return dir.stat(name)
	}
	for path = filepath.Join(parent, filepath.Base(path)); path != filepath.Dir(path); path = filepath.Dir(path) {
		st, err := stat(path)
		above, aboveErr := stat(filepath.Dir(path))
		if err == nil && aboveErr == nil && st.entry.Type == snapshot.Dir && st.device != above.device {
			mounts = append(mounts, path)
		}
	}
	return mounts
}
