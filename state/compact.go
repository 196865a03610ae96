package state

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"
)

// moveBytes bounds the frames that one step of a compaction moves. Puts can run between steps.
const moveBytes = 8 << 20

// dead estimates the bytes of a file that hold neither a copy nor bbolt's own pages.
func (r *fileRow) dead() int64 { return r.size() - r.live - 64<<10 - 128*int64(r.copies) }

func (r *fileRow) worthCompacting(thorough bool) bool {
	return r.copies == 0 || thorough && r.dead() > 0 || r.dead() > r.size()/5
}

// Compact returns dead space to the file system, one chunk file at a time,
// and needs no free space to do so. It takes the files that are empty or over
// a fifth dead. If thorough, it takes all with dead space, shrinks state.db,
// and removes a damaged state.db that was set aside.
//
// A file that fails does not hold up the others. Work done before ctx ends is kept.
func (c *Chunks) Compact(ctx context.Context, thorough bool) error {
	select {
	case c.compacting <- struct{}{}:
		defer func() { <-c.compacting }()
	case <-ctx.Done():
		return ctx.Err()
	}
	var files []fileNumber
	err := c.write(func() error {
		files = c.files.candidates(thorough)
		if thorough {
			return removeFile(filepath.Join(c.store.dir, damagedName))
		}
		return nil
	})
	if err != nil {
		return err
	}
	var failure error
	var buf []byte
	for _, n := range files {
		if ctx.Err() != nil {
			break
		}
		if err := c.compactFile(ctx, n, &buf); err != nil && failure == nil {
			failure = fmt.Errorf("cannot compact %s: %w", c.files.folder.path(n), err)
		}
	}
	if len(files) > 0 {
		failure = cmp.Or(failure, c.write(func() error { return c.index.commit(freeingWrite, nil, nil) }))
	}
	if thorough && ctx.Err() == nil {
		failure = cmp.Or(failure, c.dropStaleHints(), c.store.shrink(ctx))
	}
	return cmp.Or(failure, c.write(c.fillBallast), ctx.Err())
}

// candidates gives the files to compact. Those with least to move come first,
// and make room for the others.
func (cf *chunkFiles) candidates(thorough bool) []fileNumber {
	rows := cf.index.rows
	files := slices.DeleteFunc(slices.Sorted(maps.Keys(rows)), func(n fileNumber) bool {
		// An unfinished file other than the newest may have frames that are not indexed yet.
		indexed := rows[n].finished || cf.isNewest(n)
		return !indexed || !rows[n].worthCompacting(thorough)
	})
	slices.SortStableFunc(files, func(a, b fileNumber) int { return cmp.Compare(rows[a].live, rows[b].live) })
	return files
}

// compactFile moves a file's copies to the newest file and removes it. It works
// from the end and truncates as it goes, so that it never needs more space
// than one step takes.
func (c *Chunks) compactFile(ctx context.Context, n fileNumber, buf *[]byte) error {
	var row *fileRow
	var copies int
	// Each step is skipped if the file's row was replaced, because between two steps an Audit may
	// find the file gone, or gone and back.
	step := func(fn func() error) error {
		return c.write(func() error {
			if row == nil || c.index.rows[n] != row {
				return nil
			}
			return fn()
		})
	}
	err := c.write(func() error {
		if c.index.rows[n] == nil {
			return nil
		}
		if err := c.files.prepareCompaction(n); err != nil {
			return err
		}
		row = c.index.rows[n]
		copies = row.copies
		return nil
	})
	if err != nil {
		return err
	}
	var frames []entry
	if copies > 0 {
		if frames, err = c.index.filter(func(e entry) bool { return e.at.file == n }); err != nil {
			return err
		}
	}
	for frames = byFile(frames)[n]; len(frames) > 0; {
		if err := ctx.Err(); err != nil {
			return err
		}
		rest := len(frames) - stepLength(frames, c.store.lowOnSpace())
		if err := step(func() error { return c.move(n, frames[rest:], buf) }); err != nil {
			return err
		}
		frames = frames[:rest]
	}
	return step(func() error {
		if row.copies > 0 {
			return nil
		}
		return c.files.remove(n)
	})
}

// prepareCompaction stops appending to a file. If the file was changed from outside, it also checks
// and indexes it again, so that the compaction discards no frame that the index should have. A
// missing file is left for Audit.
func (cf *chunkFiles) prepareCompaction(n fileNumber) error {
	if err := cf.detectChange(n); err != nil {
		return err
	}
	if err := cf.finishIfNewest(n); err != nil {
		return err
	}
	row := cf.index.row(n)
	if !row.suspect || row.info == nil {
		return nil
	}
	if err := cf.check([]fileNumber{n}); err != nil {
		return err
	}
	if err := cf.indexNewFrames(); err != nil {
		return err
	}
	if row.suspect || !row.finished {
		return errors.New("something else changed it, and it cannot be read now")
	}
	return nil
}

// stepLength is how many of the last frames to move at once.
func stepLength(frames []entry, lowOnSpace bool) int {
	room := int64(moveBytes)
	if lowOnSpace {
		room = ballastStep / 2
	}
	for i, e := range slices.Backward(frames) {
		if room -= e.extent(); room < 0 {
			return max(1, len(frames)-1-i)
		}
	}
	return len(frames)
}

// move copies the last frames of a file to the newest file. It syncs the new frames, then their
// entries, and only then truncates the old file, so a crash at any point loses nothing.
func (c *Chunks) move(n fileNumber, frames []entry, buf *[]byte) error {
	*buf = withLength(*buf, moveBytes)
	old, batch, err := c.readLive(frames, *buf)
	if err != nil {
		return err
	}
	if len(batch) > 0 {
		var moved []entry
		err := c.store.ballast.retryIfFull(freeingWrite, func() (err error) {
			moved, err = c.files.append(batch)
			return err
		})
		if err != nil {
			return err
		}
		if err := c.index.commit(freeingWrite, old, moved); err != nil {
			if c.store.healthy() == nil {
				c.files.markDropped(moved)
			}
			return err
		}
		crashPoint("entries moved")
	}
	if err := c.files.truncate(n, frames[0].at.start()); err != nil && !isDataLoss(err) {
		return err
	}
	crashPoint("file truncated")
	return nil
}

// readLive reads those frames that are still live into buf, and drops the damaged ones.
func (c *Chunks) readLive(frames []entry, buf []byte) (live []entry, batch []pendingFrame, err error) {
	var damaged []entry
	for _, frame := range frames {
		e, held, err := c.index.get(frame.ID)
		if err != nil {
			return nil, nil, err
		} else if !held || e.at != frame.at {
			continue
		}
		l, body, err := c.readFrame(e, buf)
		if errors.Is(err, ErrDamaged) {
			// As in Read, a copy is dropped only after two failed reads.
			l, body, err = c.readFrame(e, buf)
		}
		if errors.Is(err, fs.ErrNotExist) {
			// A missing file is left for Audit, which indexes it again if it comes back.
			return nil, nil, fs.ErrNotExist
		}
		if errors.Is(err, ErrDamaged) {
			c.store.log.Error("dropping a damaged copy", "chunk", e.ID, "file", c.files.folder.path(e.at.file), "error", err)
			damaged = append(damaged, e)
			continue
		} else if err != nil {
			return nil, nil, err
		}
		l.standing, buf = e.Standing, buf[len(body):]
		live, batch = append(live, e), append(batch, pendingFrame{l, body})
	}
	return live, batch, c.files.dropDamaged(damaged)
}
