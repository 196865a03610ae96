package filetree

import (
	"cmp"
	"context"
	"errors"
	"os"
	"runtime"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ringvault/ringvault/internal/snapshot"
)

const (
	// maxWorkers bounds the memory of a backup: each takes a piece's buffer.
	maxWorkers = 8
	// queueLength bounds how far the walk runs ahead of the tree, and with that
	// the number of open directories.
	queueLength = 512
)

// job is an item on its way into the tree, an omission or a mount point on its way to the observer, or a directory to
// close.
type job struct {
	path  string
	at    location
	entry snapshot.Entry
	// previous is the parent snapshot's entry, if the file is unchanged.
	previous *snapshot.Entry
	// omission is what the observer is told if the item is not stored. omitted says that there is no item.
	omission Omission
	omitted  bool
	mount    bool
	// done is nil if entry needs no more work. Otherwise the worker owns entry
	// until it sends whether the item is to be stored.
	done chan bool

	leave *directory
}

// archiver runs one backup as a pipeline. The walk queues items in path order. One goroutine
// compares the files among them with the parent snapshot, workers read them in any order, and a
// last goroutine builds the tree in the order of the queue. The stages hand jobs over through
// channels.
type archiver struct {
	tracker  *tracker
	reader   *reader
	parent   *parent
	observer Observer
	volumes  map[uint64]uint32
	queue    chan *job
	files    chan *job
	work     chan *job
}

// Archive stores a file, a directory tree or a stream in sink. Items beneath
// Path that cannot be read become the summary's Problems; any error means that
// there is no snapshot.
func Archive(ctx context.Context, sink snapshot.Sink, o ArchiveOptions) (Summary, error) {
	if o.Keys == nil {
		return Summary{}, errors.New("a backup needs the member's keys")
	}
	t := new(tracker)
	workers := min(runtime.GOMAXPROCS(0), maxWorkers)
	r := newReader(sink, o.Keys, workers, t)
	var sum Summary
	var err error
	if o.Stream != nil {
		stop := t.startProgress(ctx, o.Progress, func(context.Context) int64 { return 0 })
		sum, err = archiveStream(ctx, r, o)
		stop(err == nil)
	} else {
		var s scope
		if s, err = newScope(o); err != nil {
			return Summary{}, err
		}
		a := archiver{
			tracker: t, reader: r, parent: newParent(o, t), observer: cmp.Or[Observer](o.Observer, noObserver{}), volumes: make(map[uint64]uint32),
			queue: make(chan *job, queueLength), files: make(chan *job, queueLength), work: make(chan *job, queueLength),
		}
		for _, mount := range mountsAbove(s.root) {
			a.observer.Mounted(mount)
		}
		stop := t.startProgress(ctx, o.Progress, s.measure)
		// There are two more readers than Put slots, so that some can wait for the disk while all
		// slots are busy.
		sum, err = a.run(ctx, &s, workers+2)
		stop(err == nil)
	}
	if err != nil {
		return Summary{}, err
	}
	sum.BytesRead = r.bytesRead.Load()
	sum.Problems, sum.ProblemCount, sum.Notices = t.results()
	return sum, nil
}

func archiveStream(ctx context.Context, r *reader, o ArchiveOptions) (sum Summary, err error) {
	e := snapshot.Entry{
		Type: snapshot.File, Mode: 0o600, ModTime: time.Now(),
		UID: uint32(max(os.Getuid(), 0)), GID: uint32(max(os.Getgid(), 0)),
	}
	if e.Content, e.Size, err = r.stream(ctx, o.Stream); err != nil {
		return sum, err
	}
	r.tracker.files.Add(1)
	b := snapshot.NewBuilder(r.sink)
	if err := b.Add(ctx, "", e); err != nil {
		return sum, err
	}
	root, err := b.Finish(ctx)
	return Summary{Root: root, Type: e.Type, Files: 1, Bytes: e.Size}, err
}

func (a *archiver) run(ctx context.Context, s *scope, workers int) (sum Summary, err error) {
	// After a failure, directories stay open until no worker can be using them.
	var unclosed []directory
	b := snapshot.NewBuilder(a.reader.sink)
	group, running := errgroup.WithContext(ctx)
	group.Go(func() error {
		defer close(a.queue)
		defer close(a.files)
		w := walker{scope: s, tracker: a.tracker}
		w.visit = func(path string, at location, st status) error { return a.visit(running, path, at, st) }
		w.omit = func(o Omission) error { return a.omit(running, o) }
		w.listed = func(path string, st status, mount, empty bool) error {
			return a.listed(running, path, st, mount, empty)
		}
		w.leave = func(d directory) {
			if running.Err() != nil || send(running, a.queue, &job{leave: &d}) != nil {
				unclosed = append(unclosed, d)
			}
		}
		return w.walk(running)
	})
	group.Go(func() error { return a.compare(running) })
	for range workers {
		group.Go(func() error { return a.readFiles(running) })
	}
	group.Go(func() error { return a.build(running, b, &sum) })
	err = group.Wait()
	for j := range a.queue {
		if j.leave != nil {
			unclosed = append(unclosed, *j.leave)
		}
	}
	for _, d := range unclosed {
		closeDirectory(a.tracker, d)
	}
	if err == nil {
		sum.Root, err = b.Finish(ctx)
	}
	return sum, err
}

func (a *archiver) visit(ctx context.Context, path string, at location, st status) (err error) {
	j := &job{path: path, at: at, entry: st.entry}
	e := &j.entry
	if e.Type != snapshot.Dir {
		if _, ok := a.volumes[st.device]; !ok {
			a.volumes[st.device] = uint32(len(a.volumes))
		}
		e.Origin.Volume = a.volumes[st.device]
	}
	switch e.Type {
	case snapshot.File:
		if path == "" {
			a.tracker.totalBytes.Store(e.Size)
		}
		return a.sendToCompare(ctx, j)
	case snapshot.Symlink:
		if e.Target, err = at.dir.readlink(at.name); err != nil {
			if err := a.tracker.failItem(path, at, err); err != nil {
				return err
			}
			return a.omit(ctx, Omission{Path: path})
		}
		if path == "" {
			a.tracker.notice("%q is a symlink: only the link is stored, not what is at %q", at.path(), e.Target)
		}
	}
	if e.Xattrs, err = readXattrs(at); err != nil {
		a.tracker.problem(at.path(), err)
	}
	return send(ctx, a.queue, j)
}

// sendToCompare queues a job that must first be compared with the parent.
func (a *archiver) sendToCompare(ctx context.Context, j *job) error {
	j.done = make(chan bool, 1)
	if err := send(ctx, a.files, j); err != nil {
		return err
	}
	return send(ctx, a.queue, j)
}

func (a *archiver) omit(ctx context.Context, o Omission) error {
	return a.sendToCompare(ctx, &job{omission: o, omitted: true})
}

// listed looks for the signs of a disk that is mounted, or no longer is.
func (a *archiver) listed(ctx context.Context, path string, st status, mount, empty bool) error {
	switch {
	case empty && st.changed.Unix() > 0:
		return a.omit(ctx, Omission{Path: path, Contents: true, EmptySince: settled(st.changed)})
	case mount && !empty:
		return send(ctx, a.queue, &job{path: path, mount: true})
	}
	return nil
}

func (a *archiver) compare(ctx context.Context) error {
	defer close(a.work)
	for j := range a.files {
		if j.omitted {
			j.omission.InParent = a.parent.has(ctx, j.omission)
			j.done <- false
			continue
		}
		j.omission.Path = j.path
		j.previous, j.omission.InParent = a.parent.unchanged(ctx, j.path, &j.entry)
		if err := send(ctx, a.work, j); err != nil {
			return err
		}
	}
	return nil
}

func (a *archiver) readFiles(ctx context.Context) error {
	var buffer smallBuffer
	for j := range a.work {
		if err := ctx.Err(); err != nil {
			return err
		}
		if j.previous != nil {
			reused, err := a.parent.reuse(ctx, a.reader.sink, j.previous)
			if err != nil {
				return err
			}
			if reused {
				// The xattrs are reused too, since changing them would have moved the change time.
				j.entry.Content, j.entry.Xattrs = j.previous.Content, j.previous.Xattrs
				a.tracker.bytes.Add(j.entry.Size)
				j.done <- true
				continue
			}
		}
		err := a.reader.file(ctx, j.at, &j.entry, &buffer)
		stored := err == nil
		if unreadable, ok := errors.AsType[*readError](err); ok {
			err = a.tracker.failItem(j.path, j.at, unreadable.err)
		}
		if err != nil {
			return err
		}
		j.done <- stored
	}
	return nil
}

func (a *archiver) build(ctx context.Context, b *snapshot.Builder, sum *Summary) error {
	for j := range a.queue {
		if j.leave != nil {
			closeDirectory(a.tracker, *j.leave)
			continue
		}
		if j.mount {
			a.observer.Mounted(j.path)
			continue
		}
		if j.done != nil {
			if stored, err := receive(ctx, j.done); err != nil {
				return err
			} else if !stored {
				a.observer.Omitted(ctx, j.omission)
				continue
			}
		}
		if err := b.Add(ctx, j.path, j.entry); err != nil {
			return err
		}
		if j.path == "" {
			sum.Type = j.entry.Type
		}
		if j.entry.Type == snapshot.Dir {
			sum.Dirs++
		} else {
			sum.Files, sum.Bytes = a.tracker.files.Add(1), sum.Bytes+j.entry.Size
		}
	}
	return ctx.Err()
}
