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
	dest      string
	overwrite bool
	tally     *tally
	unset     shortfalls

	// Temporary names start with family, which is the same for every restore of
	// this snapshot to this name, so that one cleans up after another that was
	// killed. No snapshot can hold such a name: it depends on the snapshot's root.
	family, run string
	serial      atomic.Uint64

	mu      sync.Mutex // guards volumes
	volumes map[uint64]volume
}

func newSite(root chunker.PieceID, dest string, overwrite bool, t *tally) *site {
	sum := sha256.Sum256(append(root[:], filepath.Base(dest)...))
	return &site{
		dest: dest, overwrite: overwrite, tally: t, volumes: make(map[uint64]volume),
		family: fmt.Sprintf(".ringvault-%x-", sum[:6]), run: rand.Text()[:8] + "-",
	}
}

func (s *site) temporaryName() string {
	return s.family + s.run + strconv.FormatUint(s.serial.Add(1), 10) + partialSuffix
}

// rename puts an item in place. A directory with something in it is never
// replaced. Nor is what was not there before: on a file system that folds case,
// that is another item of the snapshot.
func (s *site) rename(in *folder, temporary, name string) error {
	rename := in.dir.renameNew
	if s.overwrite && in.existed {
		rename = in.dir.rename
	}
	err := rename(temporary, name)
	if err == nil || !in.existed {
		return err
	}
	if st, statErr := in.dir.stat(name); statErr != nil || st.entry.Type != snapshot.Dir {
		return err
	}
	if err := in.dir.removeDir(name); err != nil {
		return fmt.Errorf("a directory is in the way: %w", cause(err))
	}
	return rename(temporary, name)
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
