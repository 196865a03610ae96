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

// destination is where one restore writes. It gives out temporary names, renames items into place,
// sets their metadata, and owns the handles by which the file systems are synced. The planner and
// the writer use it concurrently.
type destination struct {
	path      string
	overwrite bool
	tracker   *tracker
	unset     unsetCounts
	// replaced counts the existing items but directories that were written over.
	replaced atomic.Int64

	// Temporary names start with prefix, which is the same for every restore of this snapshot to
	// this name, so that a restore can clean up after one that was killed. The snapshot cannot hold
	// such a name, because prefix depends on the snapshot's root.
	prefix, run string
	serial      atomic.Uint64

	mu      sync.Mutex // guards volumes
	volumes map[uint64]volume
}

func newDestination(root chunker.PieceID, dest string, overwrite bool, t *tracker) *destination {
	sum := sha256.Sum256(append(root[:], filepath.Base(dest)...))
	return &destination{
		path: dest, overwrite: overwrite, tracker: t, volumes: make(map[uint64]volume),
		prefix: fmt.Sprintf(".ringvault-%x-", sum[:6]), run: rand.Text()[:8] + "-",
	}
}

func (d *destination) temporaryName() string {
	return d.prefix + d.run + strconv.FormatUint(d.serial.Add(1), 10) + partialSuffix
}

// rename gives an item its final name. It never replaces a directory that has items. In a directory
// that this restore made it replaces nothing, because on a file system that ignores case, what is
// in the way is another item of the snapshot.
func (d *destination) rename(in *outputDir, temporary, name string) error {
	if !in.existed {
		return in.dir.renameNew(temporary, name)
	}
	rename := in.dir.renameNew
	if d.overwrite {
		rename = in.dir.rename
	}
	there, statErr := in.dir.stat(name)
	err := rename(temporary, name)
	switch {
	case statErr != nil:
		return err
	case there.entry.Type != snapshot.Dir:
		if err == nil {
			d.replaced.Add(1)
		}
		return err
	case err == nil:
		return nil
	}
	if err := in.dir.removeDir(name); err != nil {
		return fmt.Errorf("a directory is in the way: %w", cause(err))
	}
	return rename(temporary, name)
}

// top prepares the directory above the destination, and gives the name in it.
func (d *destination) top() (*outputDir, string, error) {
	if err := os.MkdirAll(filepath.Dir(d.path), 0o755); err != nil {
		return nil, "", fmt.Errorf("cannot restore to %q: %w", d.path, err)
	}
	dir, name := parentOf(d.path)
	st, err := dir.stat(".")
	if err == nil {
		err = d.addVolume(dir, st.device)
	}
	if err != nil {
		return nil, "", fmt.Errorf("cannot restore to %q: %w", d.path, err)
	}
	// A directory that cannot be listed is no error: only the search for leftovers is skipped.
	if listable, err := dir.openDir("."); err == nil {
		d.removeLeftovers(listable)
		closeDirectory(d.tracker, listable)
	}
	return &outputDir{dir: dir, existed: true}, name, nil
}

// removeLeftovers removes what a killed restore left behind.
func (d *destination) removeLeftovers(dir directory) {
	names, err := dir.names()
	for _, name := range names {
		if strings.HasPrefix(name, d.prefix) && strings.HasSuffix(name, partialSuffix) {
			err = errors.Join(err, os.RemoveAll(dir.join(name)))
		}
	}
	if err != nil {
		d.tracker.notice("cannot clear %q of what an earlier restore left: %v", dir.path, err)
	}
}

func (d *destination) addVolume(dir directory, device uint64) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if _, ok := d.volumes[device]; ok {
		return nil
	}
	v, err := dir.volume()
	if err == nil {
		d.volumes[device] = v
	}
	return err
}

func (d *destination) sync() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, v := range d.volumes {
		if err := v.sync(); err != nil {
			return fmt.Errorf("cannot sync %q to its disk: %w", d.path, err)
		}
	}
	return nil
}

func (d *destination) close(sync bool) (err error) {
	if sync {
		err = d.sync()
	}
	for _, v := range d.volumes {
		err = errors.Join(err, v.close())
	}
	return err
}

// setMetadata sets an item's owner, xattrs, mode and time. What is not allowed is counted, and is
// no error.
func (d *destination) setMetadata(at location, e *snapshot.Entry) (failure error) {
	try := func(what string, count *atomic.Int64, err error) {
		if notAllowed(err) {
			count.Add(1)
		} else if err != nil && failure == nil {
			failure = fmt.Errorf("restored, but cannot set its %s: %w", what, cause(err))
		}
	}
	// The owner comes first, because setting it clears setuid and capabilities.
	mode := e.Mode
	if err := at.chown(e.UID, e.GID); err != nil {
		try("owner", &d.unset.owners, err)
		if e.Type != snapshot.Dir {
			// Without the right owner, these bits would grant the rights of the user who restores.
			mode &^= fs.ModeSetuid | fs.ModeSetgid
		}
	}
	// The xattrs are set in reverse order, so that "user." ones come before an ACL that may take
	// away the right to write them.
	for _, x := range slices.Backward(e.Xattrs) {
		if err := at.setXattr(x); err != nil {
			try(fmt.Sprintf("extended attribute %q", x.Name), &d.unset.xattrs, err)
		}
	}
	if e.Type != snapshot.Symlink {
		try("mode", &d.unset.modes, at.chmod(mode))
	}
	try("time", &d.unset.times, at.setModTime(e.ModTime))
	return failure
}
