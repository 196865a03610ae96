package filetree

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/ringvault/ringvault/internal/snapshot"
)

// folder is a directory that is being restored into.
type folder struct {
	parent *folder // nil for the one above the destination
	path   string  // in the snapshot
	name   string
	// temporary is its name for now, if it is to replace what is no directory.
	temporary string
	dir       directory
	// entry is nil if the snapshot's entry for it is lost.
	entry *snapshot.Entry
	// existed means that it may hold things from before, and had oldMode.
	existed bool
	oldMode fs.FileMode
	closed  bool
}

func (f *folder) currentName() string {
	if f.temporary != "" {
		return f.temporary
	}
	return f.name
}

// final is where name in this folder will be in the end.
func (f *folder) final(name string) string {
	if f.parent == nil {
		return f.dir.join(name)
	}
	return filepath.Join(f.parent.final(f.name), name)
}

// enter makes or opens the directory f, which stays private until it is left.
func (s *site) enter(f *folder) error {
	in := f.parent.dir
	err := in.mkdir(f.name)
	if err != nil {
		st, statErr := in.stat(f.name)
		switch {
		case statErr != nil:
			return err
		case st.entry.Type == snapshot.Dir:
			return s.reenter(f, st)
		case f.entry == nil || !s.overwrite || !f.parent.existed:
			return errors.New("something that is no directory is in the way")
		}
		f.temporary = s.temporaryName()
		if err := in.mkdir(f.temporary); err != nil {
			return err
		}
	}
	if f.dir, err = in.openDir(f.currentName()); err != nil {
		return err
	}
	if f.parent.parent == nil {
		s.disinherit(f)
	}
	return nil
}

func (s *site) reenter(f *folder, st status) (err error) {
	f.existed, f.oldMode = true, st.entry.Mode
	if f.oldMode&0o700 != 0o700 {
		// If it is someone else's, what cannot be done in it is named in turn.
		if err := (place{dir: f.parent.dir, name: f.name}).chmod(f.oldMode | 0o700); err != nil && !refused(err) {
			return err
		}
	}
	if f.dir, err = f.parent.dir.openDir(f.name); err != nil {
		return err
	}
	if err := s.addVolume(f.dir, st.device); err != nil {
		return errors.Join(err, f.dir.close())
	}
	s.sweep(f.dir)
	s.disinherit(f)
	return nil
}

func (f *folder) place() place { return place{f.parent.dir, f.currentName(), f.dir.self()} }

// disinherit keeps a default ACL from passing to items that had none.
func (s *site) disinherit(f *folder) {
	if f.entry != nil {
		s.prune(f.place(), func(name string) bool { return name == defaultACL })
	}
}

func (s *site) prune(at place, unwanted func(name string) bool) {
	names, err := at.xattrNames()
	for _, name := range names {
		if unwanted(name) {
			err = errors.Join(err, at.removeXattr(name))
		}
	}
	if err != nil {
		s.unset.xattrs.Add(1)
	}
}

// leave gives f its metadata, now that nothing more is written to it.
func (s *site) leave(f *folder) {
	var err error
	if f.entry != nil {
		if f.existed || f.parent.parent == nil {
			s.prune(f.place(), func(name string) bool { return strings.HasPrefix(name, "user.") || name == accessACL })
		}
		err = s.apply(f.place(), f.entry)
	} else {
		err = f.putBackMode()
	}
	f.closed = true
	if err = errors.Join(err, f.dir.close()); err != nil {
		s.tally.problem(f.parent.final(f.name), err)
	}
	if f.temporary == "" {
		return
	}
	if err = s.sync(); err == nil {
		err = f.parent.dir.remove(f.name)
	}
	if err == nil {
		err = f.parent.dir.rename(f.temporary, f.name)
	}
	if err != nil {
		s.tally.problem(f.parent.final(f.name), fmt.Errorf("it was restored as %q, and cannot take its name: %w", f.temporary, err))
		return
	}
	f.temporary = ""
}

func (f *folder) putBackMode() error {
	if f.existed && f.oldMode&0o700 != 0o700 {
		return f.place().chmod(f.oldMode)
	}
	return nil
}

// abandon closes f after the restore broke off.
func (s *site) abandon(f *folder) {
	if f.closed {
		return
	}
	f.closed = true
	err := errors.Join(f.putBackMode(), f.dir.close())
	if f.temporary != "" {
		err = errors.Join(err, os.RemoveAll(f.parent.dir.join(f.temporary)))
	}
	if err != nil {
		s.tally.problem(f.parent.final(f.name), err)
	}
}
