package filetree

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"

	"github.com/ringvault/ringvault/internal/snapshot"
)

const (
	cacheTagName      = "CACHEDIR.TAG"
	cacheTagSignature = "Signature: 8a477f597d28d172789f06886806bc55"
)

// scope is what a backup takes in.
type scope struct {
	root          string
	excludes      excludes
	oneFileSystem bool
	homes         []home
}

// home is a peer's home directory, which is left out under whatever path the walk meets it.
type home struct {
	path          string
	device, inode uint64
}

func newScope(o ArchiveOptions) (s scope, err error) {
	if o.Path == "" {
		return s, fmt.Errorf("cannot back up an empty path: %w", fs.ErrNotExist)
	}
	s.oneFileSystem = o.OneFileSystem
	if s.root, err = filepath.Abs(o.Path); err != nil {
		return s, err
	}
	if s.excludes, err = parseExcludes(o.Excludes, filepath.ToSlash(s.root)); err != nil {
		return s, err
	}
	for _, path := range o.LeaveOut {
		// A home that does not exist or cannot be reached is ignored: the walk will not meet it.
		if h, err := findHome(path); err == nil {
			s.homes = append(s.homes, h)
		}
	}
	return s, nil
}

func findHome(path string) (home, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return home{}, err
	}
	if path, err = filepath.EvalSymlinks(path); err != nil {
		return home{}, err
	}
	dir, name := parentOf(path)
	st, err := dir.stat(name)
	return home{path, st.device, st.inode}, err
}

func (s *scope) isHome(at location, st status) bool {
	return st.entry.Type == snapshot.Dir && slices.ContainsFunc(s.homes, func(h home) bool {
		return h.inode != 0 && h.inode == st.inode && h.device == st.device || h.path == at.path()
	})
}

// walker visits a scope in the order of a snapshot.
type walker struct {
	*scope
	tracker *tracker
	// visit is given each item. A directory comes open, unless it is on another file system.
	visit func(path string, at location, st status) error
	// leave must close the directory, once the items in it are dealt with.
	leave func(directory)
	// omit is given each item that is not stored, and each directory whose items are not.
	omit func(Omission) error
	// listed is given each directory that was opened, after visit, with whether it is a mount point and is empty.
	listed func(path string, st status, mount, empty bool) error

	names []string
}

func (w *walker) walk(ctx context.Context) error {
	dir, name := parentOf(w.root)
	at := location{dir: dir, name: name}
	st, err := dir.stat(name)
	switch {
	case err != nil:
	case st.entry.Type == 0:
		err = errors.New("it is a socket, or of a type that cannot be stored")
	case w.isHome(at, st):
		err = errors.New("it is the peers' own home")
	default:
		return w.item(ctx, "", at, st, st.device)
	}
	return w.tracker.failItem("", at, err)
}

// failItem notes an item that cannot be read, which is fatal only for the root.
func (t *tracker) failItem(path string, at location, err error) error {
	if path == "" {
		return cause(err)
	}
	if errors.Is(err, fs.ErrNotExist) {
		err = errors.New("it vanished during the backup")
	}
	t.problem(at.path(), err)
	return nil
}

// fail is failItem for an item that is not stored.
func (w *walker) fail(path string, at location, err error) error {
	if err := w.tracker.failItem(path, at, err); err != nil {
		return err
	}
	return w.omit(Omission{Path: path})
}

// item visits an item of a directory on the device above, and all that is beneath it.
func (w *walker) item(ctx context.Context, path string, at location, st status, above uint64) error {
	if st.entry.Type != snapshot.Dir {
		return w.visit(path, at, st)
	}
	if w.oneFileSystem && st.device != above {
		w.tracker.notice("left out what is in %q: it is another file system", at.path())
		if err := w.visit(path, at, st); err != nil {
			return err
		}
		return w.omit(Omission{Path: path, Contents: true})
	}
	dir, err := at.dir.openDir(at.name)
	if err != nil {
		// The directory is left out, because stored without its items it would look empty.
		return w.fail(path, at, err)
	}
	defer w.leave(dir)
	names, unlisted := dir.names()
	if unlisted != nil {
		if err := w.tracker.failItem(path, at, unlisted); err != nil {
			return err
		}
	}
	at.open = dir.self()
	if err := w.visit(path, at, st); err != nil {
		return err
	}
	if err = w.listed(path, st, st.device != above || path != "" && dir.isMountRoot(), len(names) == 0 && unlisted == nil); err == nil && unlisted != nil {
		err = w.omit(Omission{Path: path, Contents: true})
	}
	if err != nil {
		return err
	}
	// The root's own tag is ignored, because the user asked for that directory by name.
	cache := path != "" && slices.Contains(names, cacheTagName) && hasCacheTag(dir)
	if cache {
		w.tracker.notice("left out what is in %q: its %s marks it as a cache", dir.path, cacheTagName)
	}
	slices.Sort(names)
	for _, name := range slices.Compact(names) {
		w.names = append(w.names, name)
		if cache && name != cacheTagName {
			err = w.omit(Omission{Path: snapshot.Join(path, name)})
		} else {
			err = w.child(ctx, snapshot.Join(path, name), location{dir: dir, name: name}, st.device)
		}
		if err != nil {
			return err
		}
		w.names = w.names[:len(w.names)-1]
	}
	return nil
}

func (w *walker) child(ctx context.Context, path string, at location, above uint64) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	st, err := at.dir.stat(at.name)
	switch {
	case w.excludes.match(w.names, err == nil && st.entry.Type == snapshot.Dir):
		return w.omit(Omission{Path: path})
	case err != nil:
		return w.fail(path, at, err)
	case len(path) > snapshot.MaxPath:
		return w.tracker.failItem(path, at, fmt.Errorf("its path is longer than %d bytes", snapshot.MaxPath))
	case st.entry.Type == 0:
		w.tracker.notice("passed over %q: it is a socket, or of a type that cannot be stored", at.path())
		return nil
	case w.isHome(at, st):
		w.tracker.notice("left out %q: it is the peers' own home", at.path())
		return w.omit(Omission{Path: path})
	}
	return w.item(ctx, path, at, st, above)
}

// hasCacheTag reports whether dir is marked as a cache. A tag that cannot be read does not count,
// so that in doubt the directory is backed up.
func hasCacheTag(dir directory) bool {
	if st, err := dir.stat(cacheTagName); err != nil || st.entry.Type != snapshot.File {
		return false
	}
	f, err := dir.open(cacheTagName)
	if err != nil {
		return false
	}
	head := make([]byte, len(cacheTagSignature))
	n, err := f.readSome(head, 0)
	return errors.Join(err, f.close()) == nil && string(head[:n]) == cacheTagSignature
}

// measure adds up the sizes in the scope, or gives 0 if it cannot.
func (s *scope) measure(ctx context.Context) (total int64) {
	w := walker{scope: s, tracker: new(tracker)}
	w.leave = func(d directory) { closeDirectory(w.tracker, d) }
	w.omit = func(Omission) error { return nil }
	w.listed = func(string, status, bool, bool) error { return nil }
	w.visit = func(_ string, _ location, st status) error {
		total += st.entry.Size
		return nil
	}
	if w.walk(ctx) != nil {
		return 0
	}
	return total
}

func closeDirectory(t *tracker, d directory) {
	if err := d.close(); err != nil {
		t.problem(d.path, err)
	}
}
