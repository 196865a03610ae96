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

// moveBytes bounds the frames that one step of a compaction moves. Puts get
// their turn between steps.
const moveBytes = 8 << 20

// dead is the bytes of a file that neither its copies nor bbolt's own pages explain.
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
		files = c.series.candidates(thorough)
		if thorough {
			return removeFile(filepath.Join(c.store.dir, setAsideName))
		}
		return nil
	})
	if err != nil {
		return err
	}
	var failure error
	var arena []byte
	for _, n := range files {
		if ctx.Err() != nil {
			break
		}
		if err := c.evacuate(ctx, n, &arena); err != nil && failure == nil {
			failure = fmt.Errorf("cannot compact %s: %w", c.series.folder.path(n), err)
		}
	}
	if len(files) > 0 {
		failure = cmp.Or(failure, c.write(func() error { return c.ledger.commit(freeing, nil, nil) }))
	}
	if thorough && ctx.Err() == nil {
		failure = cmp.Or(failure, c.sweepIndex(), c.store.shrink(ctx))
	}
	return cmp.Or(failure, c.write(c.fillBallast), ctx.Err())
}

// candidates gives the files to compact. Those with least to move come first,
// and make room for the others.
func (s *series) candidates(thorough bool) []fileNumber {
	rows := s.ledger.files
	files := slices.DeleteFunc(slices.Sorted(maps.Keys(rows)), func(n fileNumber) bool {
		// Any other unsealed file may have frames that are yet to be entered.
		entered := rows[n].sealed || s.newest != nil && s.newest.number == n
		return !entered || !rows[n].worthCompacting(thorough)
	})
	slices.SortStableFunc(files, func(a, b fileNumber) int { return cmp.Compare(rows[a].live, rows[b].live) })
	return files
}

// evacuate moves a file's copies to the newest file and removes it. It works
// from the end and truncates as it goes, so that it never needs more space
// than one step takes.
func (c *Chunks) evacuate(ctx context.Context, n fileNumber, arena *[]byte) error {
	var row *fileRow
	var copies int
	// An Audit may find the file gone, or gone and back, between two steps.
	step := func(fn func() error) error {
		return c.write(func() error {
			if row == nil || c.ledger.files[n] != row {
				return nil
			}
			return fn()
		})
	}
	err := c.write(func() error {
		if c.ledger.files[n] == nil {
			return nil
		}
		if err := c.series.settle(n); err != nil {
			return err
		}
		row = c.ledger.files[n]
		copies = row.copies
		return nil
	})
	if err != nil {
		return err
	}
	var frames []entry
	if copies > 0 {
		if frames, err = c.ledger.where(func(e entry) bool { return e.at.file == n }); err != nil {
			return err
		}
	}
	for frames = byFile(frames)[n]; len(frames) > 0; {
		if err := ctx.Err(); err != nil {
			return err
		}
		rest := len(frames) - stepLength(frames, c.store.tight())
		if err := step(func() error { return c.move(n, frames[rest:], arena) }); err != nil {
			return err
		}
		frames = frames[:rest]
	}
	return step(func() error {
		if row.copies > 0 {
			return nil
		}
		return c.series.remove(n)
	})
}

// settle seals a file, with all that something else has put in it entered.
// A file that is missing is left for Audit.
func (s *series) settle(n fileNumber) error {
	if err := s.inspect(n); err != nil {
		return err
	}
	if err := s.sealIfNewest(n); err != nil {
		return err
	}
	row := s.ledger.row(n)
	if !row.suspect || row.info == nil {
		return nil
	}
	if err := s.check([]fileNumber{n}); err != nil {
		return err
	}
	if err := s.adopt(); err != nil {
		return err
	}
	if row.suspect || !row.sealed {
		return errors.New("something else changed it, and it cannot be read now")
	}
	return nil
}

// stepLength is how many of the last frames to move at once.
func stepLength(frames []entry, tight bool) int {
	room := int64(moveBytes)
	if tight {
		room = ballastStep / 2
	}
	for i, e := range slices.Backward(frames) {
		if room -= e.extent(); room < 0 {
			return max(1, len(frames)-1-i)
		}
	}
	return len(frames)
}

// move takes the last frames of a file. The old frames go only after the new
// ones, and then the entries that lead to them, are synced.
func (c *Chunks) move(n fileNumber, frames []entry, arena *[]byte) error {
	*arena = sized(*arena, moveBytes)
	old, parcels, err := c.gather(frames, *arena)
	if err != nil {
		return err
	}
	if len(parcels) > 0 {
		var moved []entry
		err := c.store.ballast.spend(freeing, func() (err error) {
			moved, err = c.series.append(parcels)
			return err
		})
		if err != nil {
			return err
		}
		if err := c.ledger.commit(freeing, old, moved); err != nil {
			if c.store.healthy() == nil {
				c.series.markDropped(moved)
			}
			return err
		}
		reached("entries moved")
	}
	if err := c.series.truncate(n, frames[0].at.start()); err != nil && !lost(err) {
		return err
	}
	reached("file truncated")
	return nil
}

// gather reads those frames that are still live into arena, and drops the damaged ones.
func (c *Chunks) gather(frames []entry, arena []byte) (live []entry, parcels []parcel, err error) {
	var damaged []entry
	for _, frame := range frames {
		e, held, err := c.ledger.get(frame.ID)
		if err != nil {
			return nil, nil, err
		} else if !held || e.at != frame.at {
			continue
		}
		l, body, err := c.readFrame(e, arena)
		if errors.Is(err, ErrDamaged) {
			// As in Read, one bad read does not condemn a copy.
			l, body, err = c.readFrame(e, arena)
		}
		if errors.Is(err, fs.ErrNotExist) {
			// That is for Audit, which takes the file in again if it comes back.
			return nil, nil, fs.ErrNotExist
		}
		if errors.Is(err, ErrDamaged) {
			c.store.log.Error("dropping a damaged copy", "chunk", e.ID, "file", c.series.folder.path(e.at.file), "error", err)
			damaged = append(damaged, e)
			continue
		} else if err != nil {
			return nil, nil, err
		}
		l.standing, arena = e.Standing, arena[len(body):]
		live, parcels = append(live, e), append(parcels, parcel{l, body})
	}
	return live, parcels, c.series.lose(damaged)
}
