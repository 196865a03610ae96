package filetree

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/ringvault/ringvault/internal/snapshot"
)

// Extract restores the item Inside as Dest, and syncs it. What cannot be restored
// becomes the report's Problems, even if that is the one file asked for. An
// error means that the restore did not start, or broke off. Either way a file
// gets its name only when it is complete.
func Extract(ctx context.Context, tree snapshot.Tree, o ExtractOptions) (Report, error) {
	dest, err := checkDestination(o)
	if err != nil {
		return Report{}, err
	}
	t := new(tracker)
	w := &writer{tree: tree, tracker: t, dest: newDestination(tree.Root, dest, o.Overwrite, t)}
	stop := t.startProgress(ctx, o.Progress, func(ctx context.Context) int64 { return measureTree(ctx, tree, o.Inside) })
	err = restore(ctx, w, o.Inside)
	err = errors.Join(err, w.dest.close(err == nil))
	stop(err == nil)

	report := Report{Files: t.files.Load(), Bytes: w.restoredBytes.Load(), Replaced: w.dest.replaced.Load()}
	report.Problems, report.ProblemCount, report.Notices = t.results()
	report.Notices = append(report.Notices, w.dest.unset.notices()...)
	return report, err
}

// checkDestination gives the absolute destination, if a restore may write there.
func checkDestination(o ExtractOptions) (string, error) {
	if o.Dest == "" {
		return "", errors.New("a restore needs a destination")
	}
	dest, err := filepath.Abs(o.Dest)
	if err == nil && !o.Overwrite {
		err = checkVacant(dest)
	}
	return dest, err
}

func checkVacant(dest string) error {
	info, err := os.Lstat(dest)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return fmt.Errorf("cannot restore to %q: %w", dest, cause(err))
	}
	if info.IsDir() {
		dir, err := os.Open(dest)
		if err != nil {
			return fmt.Errorf("cannot restore to %q: %w", dest, cause(err))
		}
		names, err := dir.Readdirnames(1)
		if closeErr := dir.Close(); len(names) == 0 && errors.Is(err, io.EOF) {
			return closeErr
		}
	}
	return fmt.Errorf("cannot restore to %q: %w", dest, ErrExists)
}

// restore runs the planner and the writer, so that one batch is planned while another is written.
func restore(ctx context.Context, w *writer, inside string) error {
	batches := make(chan *batch)
	p := &planner{dest: w.dest, tracker: w.tracker, tree: w.tree, inside: inside, batches: batches, batch: newBatch()}
	var broken *batch
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error {
		defer close(batches)
		return p.plan(ctx)
	})
	group.Go(func() error {
		for b := range batches {
			if err := w.write(ctx, b); err != nil {
				broken = b
				return err
			}
		}
		return nil
	})
	err := group.Wait()
	if err != nil {
		w.abandon(broken, p.rest())
	}
	return err
}

func measureTree(ctx context.Context, tree snapshot.Tree, inside string) (total int64) {
	err := tree.Cursor(inside).Each(ctx, func(_ string, e snapshot.Entry) error {
		total += e.Size
		return nil
	}, nil)
	if err != nil {
		return 0
	}
	return max(total, 0)
}

// unsetCounts counts the metadata that this user or file system could not set. It is safe for
// concurrent use.
type unsetCounts struct{ owners, modes, times, xattrs, links atomic.Int64 }

// notices sums up all the counts in one line, or in none if they are 0.
func (s *unsetCounts) notices() []string {
	line := ""
	for _, kind := range []struct {
		what  string
		count *atomic.Int64
	}{
		{"owners", &s.owners}, {"modes", &s.modes}, {"times", &s.times},
		{"extended attributes", &s.xattrs}, {"hard links, restored as copies", &s.links},
	} {
		if n := kind.count.Load(); n > 0 {
			line += fmt.Sprintf(", %s (%d)", kind.what, n)
		}
	}
	if line == "" {
		return nil
	}
	return []string{"this user or file system could not set:" + line[1:]}
}
