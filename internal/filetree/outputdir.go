package filetree

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/ringvault/ringvault/internal/snapshot"
)

// outputDir is a directory that is being restored into. The planner opens it with enter. The writer
// closes it with leave, after the last batch that writes to it.
type outputDir struct {
	parent *outputDir // nil for the one above the destination
	path   string     // in the snapshot
	name   string
	// temporary is its name until leave, if it is to replace an item that is not a directory.
	temporary string
	dir       directory
	// entry is nil if the snapshot's entry for it is lost.
	entry *snapshot.Entry
	// existed means that it may hold things from before, and had oldMode.
	existed bool
	oldMode fs.FileMode
	closed  bool
}

func (f *outputDir) currentName() string { return cmp.Or(f.temporary, f.name) }

// finalPath is the path that name in this directory will have once the restore is done.
func (f *outputDir) finalPath(name string) string {
	if f.parent == nil {
		return f.dir.join(name)
	}
	return filepath.Join(f.parent.finalPath(f.name), name)
}

// enter makes or opens the directory f, which stays private until it is left.
func (d *destination) enter(f *outputDir) error {
	in := f.parent.dir
	err := in.mkdir(f.name)
	if err != nil {
		st, statErr := in.stat(f.name)
		switch {
		case statErr != nil:
			return err
		case st.entry.Type == snapshot.Dir:
			return d.enterExisting(f, st)
		case f.entry == nil || !d.overwrite || !f.parent.existed:
			return errors.New("something that is no directory is in the way")
		}
		f.temporary = d.temporaryName()
		if err := in.mkdir(f.temporary); err != nil {
			return err
		}
	}
	if f.dir, err = in.openDir(f.currentName()); err != nil {
		return err
	}
	if f.parent.parent == nil {
		d.removeDefaultACL(f)
	}
	return nil
}

func (d *destination) enterExisting(f *outputDir, st status) (err error) {
	f.existed, f.oldMode = true, st.entry.Mode
	if f.oldMode&0o700 != 0o700 {
		// Another user's directory cannot be made writable. Each item that then fails is reported.
		if err := (location{dir: f.parent.dir, name: f.name}).chmod(f.oldMode | 0o700); err != nil && !notAllowed(err) {
			return err
		}
	}
	if f.dir, err = f.parent.dir.openDir(f.name); err != nil {
		return err
	}
	if err := d.addVolume(f.dir, st.device); err != nil {
		return errors.Join(err, f.dir.close())
	}
	d.removeLeftovers(f.dir)
	d.removeDefaultACL(f)
	return nil
}

func (f *outputDir) location() location { return location{f.parent.dir, f.currentName(), f.dir.self()} }

// removeDefaultACL keeps the restored items from inheriting an ACL that they did not have.
func (d *destination) removeDefaultACL(f *outputDir) {
	if f.entry != nil {
		d.removeXattrs(f.location(), func(name string) bool { return name == defaultACL })
	}
}

func (d *destination) removeXattrs(at location, unwanted func(name string) bool) {
	names, err := at.xattrNames()
	for _, name := range names {
		if unwanted(name) {
			err = errors.Join(err, at.removeXattr(name))
		}
	}
	if err != nil {
		d.unset.xattrs.Add(1)
	}
}

// leave gives f its metadata, now that nothing more is written to it.
func (d *destination) leave(f *outputDir) {
	var err error
	if f.entry != nil {
		if f.existed || f.parent.parent == nil {
			d.removeXattrs(f.location(), func(name string) bool { return strings.HasPrefix(name, "user.") || name == accessACL })
		}
		err = d.setMetadata(f.location(), f.entry)
	} else {
		err = f.putBackMode()
	}
	f.closed = true
	if err = errors.Join(err, f.dir.close()); err != nil {
		d.tracker.problem(f.parent.finalPath(f.name), err)
	}
	if f.temporary == "" {
		return
	}
	if err = d.sync(); err == nil {
		err = f.parent.dir.remove(f.name)
	}
	if err == nil {
		err = f.parent.dir.rename(f.temporary, f.name)
	}
	if err != nil {
		d.tracker.problem(f.parent.finalPath(f.name), fmt.Errorf("it was restored as %q, and cannot take its name: %w", f.temporary, err))
		return
	}
	f.temporary = ""
	d.replaced.Add(1)
}

func (f *outputDir) putBackMode() error {
	if f.existed && f.oldMode&0o700 != 0o700 {
		return f.location().chmod(f.oldMode)
	}
	return nil
}

// abandon closes f after the restore broke off.
func (d *destination) abandon(f *outputDir) {
	if f.closed {
		return
	}
	f.closed = true
	err := errors.Join(f.putBackMode(), f.dir.close())
	if f.temporary != "" {
		err = errors.Join(err, os.RemoveAll(f.parent.dir.join(f.temporary)))
	}
	if err != nil {
		d.tracker.problem(f.parent.finalPath(f.name), err)
	}
}
