package filetree

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"

	"github.com/ringvault/ringvault/internal/snapshot"
)

// planner is the first stage of a restore. It reads the tree in order, makes the directories, and
// sorts all other items into batches for the writer. One goroutine runs it.
type planner struct {
	dest    *destination
	tracker *tracker
	tree    snapshot.Tree
	inside  string
	batches chan<- *batch
	batch   *batch
	links   snapshot.Links[*linkSource]

	// top is the directory above the destination, which has the name topName in it.
	// It is nil until there is something to restore.
	top     *outputDir
	topName string
	// open are the directories from the destination down to the current entry.
	open []*outputDir
	// blocked is the latest directory that could not be made, and why.
	blocked    string
	blockedErr error
}

func (p *planner) plan(ctx context.Context) error {
	nothing := fmt.Errorf("%q is %w", p.inside, snapshot.ErrNotFound)
	err := p.tree.Cursor(p.inside).Each(ctx, func(path string, e snapshot.Entry) error {
		return p.entry(ctx, path, e)
	}, func(lost *snapshot.LostError) error {
		nothing = lost
		p.tracker.problem(p.dest.path, lost)
		return nil
	})
	if err != nil {
		return err
	}
	if p.top == nil {
		return nothing
	}
	return p.send(ctx, p.rest())
}

// rest gives all that was planned and not sent, with every open directory.
func (p *planner) rest() *batch {
	for len(p.open) > 0 {
		p.pop()
	}
	return p.batch
}

func (p *planner) pop() {
	last := len(p.open) - 1
	p.batch.dirs, p.open = append(p.batch.dirs, p.open[last]), p.open[:last]
	p.batch.handles++
}

func (p *planner) send(ctx context.Context, b *batch) error {
	if err := send(ctx, p.batches, b); err != nil {
		return err
	}
	p.batch = newBatch()
	return nil
}

func (p *planner) sendIfFull(ctx context.Context) error {
	if p.batch.full() {
		return p.send(ctx, p.batch)
	}
	return ctx.Err()
}

func (p *planner) entry(ctx context.Context, path string, e snapshot.Entry) (err error) {
	if p.top == nil {
		if p.top, p.topName, err = p.dest.top(); err != nil {
			return err
		}
	}
	in, name, err := p.locate(path)
	if err == nil && e.Type == snapshot.Dir {
		err = p.enter(&outputDir{parent: in, path: path, name: name, entry: &e})
	}
	if err != nil {
		if len(p.open) == 0 && (path == p.inside || p.blockedErr != nil) {
			return fmt.Errorf("cannot restore to %q: %w", p.dest.path, cause(err))
		}
		rest, _ := snapshot.Below(p.inside, path)
		p.tracker.problem(filepath.Join(p.dest.path, filepath.FromSlash(rest)), err)
		return nil
	}
	if e.Type == snapshot.Dir {
		p.batch.addWeight(&e)
		return p.sendIfFull(ctx)
	}
	if path == p.inside {
		p.tracker.totalBytes.Store(e.Size)
	}
	// Only a malformed tree has entries beneath this one.
	p.blocked, p.blockedErr = path, errors.New("the snapshot puts it beneath what is no directory")
	out := &output{parent: in, name: name, entry: e}
	further := false
	if e.Origin.Links > 1 {
		out.linkSource, further = p.links.Earlier(e.Origin, new(linkSource))
	}
	if further {
		p.batch.links = append(p.batch.links, out)
		p.batch.addWeight(&e)
	} else if err := addOutput(ctx, p.tree, out, func() (*batch, error) {
		err := p.sendIfFull(ctx)
		return p.batch, err
	}); err != nil {
		return err
	}
	return p.sendIfFull(ctx)
}

// locate gives the open directory that path belongs in, and its name there.
func (p *planner) locate(path string) (*outputDir, string, error) {
	if path == p.inside {
		return p.top, p.topName, nil
	}
	if _, beneath := snapshot.Below(p.blocked, path); beneath && p.blockedErr != nil {
		return nil, "", p.blockedErr
	}
	for len(p.open) > 0 {
		if _, ok := snapshot.Below(p.open[len(p.open)-1].path, path); ok {
			break
		}
		p.pop()
	}
	// Directories are missing here only if their entries are lost.
	dir, name := snapshot.Split(path)
	var missing []string
	for d := dir; len(p.open) == 0 || p.open[len(p.open)-1].path != d; d, _ = snapshot.Split(d) {
		if missing = append(missing, d); d == p.inside {
			break
		}
	}
	for _, d := range slices.Backward(missing) {
		f := &outputDir{parent: p.top, path: d, name: p.topName}
		if d != p.inside {
			f.parent = p.open[len(p.open)-1]
			_, f.name = snapshot.Split(d)
			if err := checkName(f.name); err != nil {
				return nil, "", err
			}
		}
		if err := p.enter(f); err != nil {
			return nil, "", err
		}
	}
	return p.open[len(p.open)-1], name, checkName(name)
}

func (p *planner) enter(f *outputDir) error {
	if err := p.dest.enter(f); err != nil {
		p.blocked, p.blockedErr = f.path, fmt.Errorf("a directory above it cannot be made: %w", cause(err))
		return err
	}
	p.open = append(p.open, f)
	return nil
}
