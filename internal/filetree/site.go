package filetree

import (
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/internal/snapshot"
)

const (
	partialSuffix = ".partial"
	defaultACL    = "system.posix_acl_default"
	accessACL     = "system.posix_acl_access"
)

// site is the destination of one restore.
type site struct {
	dest  string
	tally *tally
	unset shortfalls

	// Temporary names start with family, which is the same for every restore of
	// this snapshot to this name, so that one cleans up after another that was
	// killed. No snapshot can hold such a name: it depends on the snapshot's root.
	family, run string
	serial      atomic.Uint64

	mu      sync.Mutex // guards volumes
	volumes map[uint64]volume
}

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

func newSite(root chunker.PieceID, dest string, t *tally) *site {
	sum := sha256.Sum256(append(root[:], filepath.Base(dest)...))
	return &site{
		dest: dest, tally: t, volumes: make(map[uint64]volume),
		family: fmt.Sprintf(".ringvault-%x-", sum[:6]), run: rand.Text()[:8] + "-",
	}
}

func (s *site) temporaryName() string {
	return s.family + s.run + strconv.FormatUint(s.serial.Add(1), 10) + partialSuffix
}

// top prepares the directory above the destination, and gives the name in it.
func (s *site) top() (*folder, string, error) {
	if err := os.MkdirAll(filepath.Dir(s.dest), 0o755); err != nil {
		return nil, "", fmt.Errorf("cannot restore to %q: %w", s.dest, err)
	}
	dir, name := above(s.dest)
	st, err := dir.stat(".")
	if err == nil {
		err = s.addVolume(dir, st.device)
	}
	if err != nil {
		return nil, "", fmt.Errorf("cannot restore to %q: %w", s.dest, err)
	}
	// If it cannot be listed, nothing left over in it can be found.
	if listable, err := dir.openDir("."); err == nil {
		s.sweep(listable)
		closeDirectory(s.tally, listable)
	}
	return &folder{dir: dir, existed: true}, name, nil
}

// sweep removes what a killed restore left behind.
func (s *site) sweep(dir directory) {
	names, err := dir.names()
	for _, name := range names {
		if strings.HasPrefix(name, s.family) && strings.HasSuffix(name, partialSuffix) {
			err = errors.Join(err, os.RemoveAll(dir.join(name)))
		}
	}
	if err != nil {
		s.tally.notice("cannot clear %q of what an earlier restore left: %v", dir.path, err)
	}
}

func (s *site) addVolume(dir directory, device uint64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, ok := s.volumes[device]; ok {
		return nil
	}
	v, err := dir.volume()
	if err == nil {
		s.volumes[device] = v
	}
	return err
}

func (s *site) sync() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, v := range s.volumes {
		if err := v.sync(); err != nil {
			return fmt.Errorf("cannot sync %q to its disk: %w", s.dest, err)
		}
	}
	return nil
}

func (s *site) close(sync bool) (err error) {
	if sync {
		err = s.sync()
	}
	for _, v := range s.volumes {
		err = errors.Join(err, v.close())
	}
	return err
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
		case f.entry == nil:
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

// apply sets an item's metadata. What is not allowed here is only counted.
func (s *site) apply(at place, e *snapshot.Entry) (failure error) {
	try := func(what string, count *atomic.Int64, err error) {
		if refused(err) {
			count.Add(1)
		} else if err != nil && failure == nil {
			failure = fmt.Errorf("restored, but cannot set its %s: %w", what, cause(err))
		}
	}
	// The owner comes first, because setting it clears setuid and capabilities.
	mode := e.Mode
	if err := at.chown(e.UID, e.GID); err != nil {
		try("owner", &s.unset.owners, err)
		if e.Type != snapshot.Dir {
			// These would lend the rights of whoever restores.
			mode &^= fs.ModeSetuid | fs.ModeSetgid
		}
	}
	// Backwards, "user." comes before an ACL that takes away the right to write.
	for _, x := range slices.Backward(e.Xattrs) {
		if err := at.setXattr(x); err != nil {
			try(fmt.Sprintf("extended attribute %q", x.Name), &s.unset.xattrs, err)
		}
	}
	if e.Type != snapshot.Symlink {
		try("mode", &s.unset.modes, at.chmod(mode))
	}
	try("time", &s.unset.times, at.setModTime(e.ModTime))
	return failure
}
