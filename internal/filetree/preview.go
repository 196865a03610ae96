package filetree

import (
	"context"
	"errors"
	"io/fs"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/ringvault/ringvault/internal/snapshot"
)

// maxExamples bounds the files that a Preview names.
const maxExamples = 5

// Preview reports what Extract would do, and changes nothing. It reads no content, so files count as the same if their
// type, size and time are. The report's Problems are the items of which it cannot tell, or that could not be restored.
func Preview(ctx context.Context, tree snapshot.Tree, o ExtractOptions) (Report, error) {
	dest, err := checkDestination(o)
	if err != nil {
		return Report{}, err
	}
	p := preview{dest: dest, inside: o.Inside}
	stop := p.tracker.startProgress(ctx, o.Progress, func(context.Context) int64 { return 0 })
	err = tree.Cursor(o.Inside).Each(ctx, func(path string, e snapshot.Entry) error {
		p.entry(path, &e)
		return ctx.Err()
	}, func(lost *snapshot.LostError) error {
		p.tracker.problem(dest, lost)
		return nil
	})
	stop(err == nil)
	for len(p.open) > 0 {
		p.pop()
	}
	p.report.Files, p.report.Bytes = p.tracker.files.Load(), p.tracker.bytes.Load()
	p.report.Problems, p.report.ProblemCount, p.report.Notices = p.tracker.results()
	p.report.Examples = slices.Concat(p.newer, p.different, p.same)
	p.report.Examples = p.report.Examples[:min(len(p.report.Examples), maxExamples)]
	return p.report, err
}

// preview walks the destination beside the snapshot. Like a restore, it follows no symlink beneath the destination.
type preview struct {
	dest, inside string
	tracker      tracker
	report       Report
	// open are the directories that exist, from the destination down to the current entry.
	open []existingDir
	// These are the first files of each kind that would be replaced.
	newer, different, same []string
}

type existingDir struct {
	path string // in the snapshot
	dir  directory
}

func (p *preview) pop() {
	closeDirectory(&p.tracker, p.open[len(p.open)-1].dir)
	p.open = p.open[:len(p.open)-1]
}

// locate gives the directory on the disk that path belongs in, if that exists, and the name in it.
func (p *preview) locate(path string) (in directory, name string, exists bool) {
	if path == p.inside {
		in, name = parentOf(p.dest)
		return in, name, true
	}
	parent, name := snapshot.Split(path)
	for ; len(p.open) > 0; p.pop() {
		last := p.open[len(p.open)-1]
		if _, beneath := snapshot.Below(last.path, path); beneath {
			return last.dir, name, last.path == parent && checkName(name) == nil
		}
	}
	return in, name, false
}

func (p *preview) entry(path string, e *snapshot.Entry) {
	if e.Type != snapshot.Dir {
		p.tracker.files.Add(1)
		p.tracker.bytes.Add(e.Size)
	}
	in, name, exists := p.locate(path)
	if !exists {
		return
	}
	rest, _ := snapshot.Below(p.inside, path)
	onDisk := filepath.Join(p.dest, filepath.FromSlash(rest))
	there, err := in.stat(name)
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ENOTDIR):
		return
	case err != nil:
	case there.entry.Type != snapshot.Dir:
		if there.entry.Type == snapshot.Symlink {
			there.entry.Target, err = in.readlink(name)
		}
		p.replaces(onDisk, &there.entry, e)
	case e.Type == snapshot.Dir:
		var dir directory
		if dir, err = in.openDir(name); err == nil {
			p.open = append(p.open, existingDir{path, dir})
		}
	default:
		err = p.checkEmpty(in, name)
	}
	if err != nil {
		p.tracker.problem(onDisk, err)
	}
}

// checkEmpty fails if a directory that a file would replace has items, since a restore then leaves it.
func (p *preview) checkEmpty(in directory, name string) error {
	dir, err := in.openDir(name)
	if err != nil {
		return err
	}
	defer closeDirectory(&p.tracker, dir)
	names, err := dir.names()
	if err == nil && len(names) > 0 {
		return errors.New("a directory that is not empty is in the way")
	}
	return err
}

func (p *preview) replaces(path string, there, stored *snapshot.Entry) {
	p.report.Replaced++
	examples := &p.same
	// Whole seconds are compared, since the file system that a file was restored to may keep no more.
	switch age := there.ModTime.Unix() - stored.ModTime.Unix(); {
	case age > 0 || age == 0 && there.ModTime.After(stored.ModTime):
		p.report.Newer++
		examples = &p.newer
	case age < 0 || there.Type != stored.Type || there.Target != stored.Target || there.Type == snapshot.File && there.Size != stored.Size:
		p.report.Different++
		examples = &p.different
	}
	if len(*examples) < maxExamples {
		*examples = append(*examples, path)
	}
}
