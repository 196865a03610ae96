package state

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
)

// chunkFiles makes every change to the chunk files, and keeps the chunkIndex in step with them. It
// orders the steps so that a crash loses no acknowledged copy: a frame is synced before it is
// indexed, and its entry is gone before its space is freed. Its methods need Chunks.writing.
type chunkFiles struct {
	folder chunkFolder
	index  *chunkIndex
	log    *slog.Logger

	newest *appender // nil until something is appended
	lost   []Copy    // dropped for damage, and not yet reported
}

// stat updates a file's row from the disk, and reports whether the file is missing or differs from
// when it was last seen.
func (cf *chunkFiles) stat(n fileNumber) (changed bool, err error) {
	info, err := os.Stat(cf.folder.path(n))
	if err != nil && !isDataLoss(err) {
		return false, err
	}
	row := cf.index.row(n)
	changed = info == nil || row.info == nil || !os.SameFile(info, row.info) ||
		info.Size() != row.size() || !info.ModTime().Equal(row.info.ModTime())
	row.info = info
	return changed, nil
}

// detectChange marks a file as suspect if it was changed from outside, and stops appending to it.
func (cf *chunkFiles) detectChange(n fileNumber) error {
	changed, err := cf.stat(n)
	if changed {
		cf.index.row(n).suspect = true
		return cf.finishIfNewest(n)
	}
	return err
}

// modify applies change to a file. It looks at the file before, so that this change hides none from
// outside, and after, so that this change is not mistaken for one.
func (cf *chunkFiles) modify(n fileNumber, change func(*os.File) error) error {
	if err := cf.detectChange(n); err != nil {
		return err
	}
	changeErr := withFile(cf.folder.path(n), os.O_RDWR, change)
	_, err := cf.stat(n)
	return errors.Join(changeErr, err)
}

// append writes a batch to the newest file and syncs it. The caller must add the entries to the
// index before the index next commits, or the frames count as dead.
func (cf *chunkFiles) append(batch []pendingFrame) ([]entry, error) {
	if err := cf.ensureNewest(); err != nil {
		return nil, err
	}
	n := cf.newest.number
	row := cf.index.row(n)
	before := row.info
	entries, err := cf.newest.append(batch)
	cf.index.setIndexed(n, cf.newest.frames, false)
	_, statErr := cf.stat(n)
	if err = cmp.Or(err, statErr); err == nil && (row.info == nil || !os.SameFile(before, row.info)) {
		err = errors.New("it was removed or replaced")
	}
	if err == nil {
		crashPoint("frames appended")
		return entries, nil
	}
	// errCorrupt is stripped, because callers would take it for damage to state.db.
	if errors.Is(err, errCorrupt) {
		err = errors.New(err.Error())
	}
	return nil, errors.Join(fmt.Errorf("cannot write to %s: %w", cf.folder.path(n), err), cf.undoAppend(n, before))
}

// ensureNewest starts a new file, unless the newest one is unchanged from outside and has room.
func (cf *chunkFiles) ensureNewest() error {
	if cf.newest != nil {
		if err := cf.detectChange(cf.newest.number); err != nil {
			return err
		}
	}
	if cf.newest != nil && cf.index.row(cf.newest.number).size() < fileLimit {
		return nil
	}
	if err := cf.finishNewest(); err != nil {
		return err
	}
	n := cf.index.nextFile
	cf.index.nextFile++
	newest, err := newAppender(cf.folder, n)
	if err != nil {
		return err
	}
	cf.newest = newest
	crashPoint("file created")
	cf.index.setIndexed(n, 0, false)
	_, err = cf.stat(n)
	return err
}

// undoAppend finishes a file after a failed append, and frees the space that the append took.
func (cf *chunkFiles) undoAppend(n fileNumber, before os.FileInfo) error {
	row := cf.index.row(n)
	row.suspect = true
	switch err := cf.finishNewest(); {
	case err != nil || row.info == nil || !os.SameFile(before, row.info):
		return err
	case row.copies == 0:
		return cf.remove(n)
	}
	return cf.truncate(n, before.Size())
}

// finishNewest closes the newest file, if there is one. The next append starts another.
func (cf *chunkFiles) finishNewest() error {
	if cf.newest == nil {
		return nil
	}
	a := cf.newest
	cf.newest = nil
	cf.index.setIndexed(a.number, a.frames, true)
	if err := a.file.db.Close(); err != nil {
		return err
	}
	_ = withFile(cf.folder.path(a.number), os.O_RDONLY, uncache) // only a hint
	return nil
}

func (cf *chunkFiles) isNewest(n fileNumber) bool { return cf.newest != nil && cf.newest.number == n }

func (cf *chunkFiles) finishIfNewest(n fileNumber) error {
	if cf.isNewest(n) {
		return cf.finishNewest()
	}
	return nil
}

// truncate cuts a finished file down to size, if it is longer.
func (cf *chunkFiles) truncate(n fileNumber, size int64) error {
	return cf.modify(n, func(f *os.File) error {
		if cf.index.row(n).size() <= size {
			return nil
		}
		return f.Truncate(size)
	})
}

// remove deletes a finished file that has no copies. The row is deleted last, because after a crash
// the frames of a file without a row would be indexed again.
func (cf *chunkFiles) remove(n fileNumber) error {
	if err := removeFile(cf.folder.path(n)); err != nil {
		return err
	}
	crashPoint("file removed")
	cf.index.forgetFile(n)
	return nil
}

// drop durably removes entries from the index, and then marks their frames as dropped.
func (cf *chunkFiles) drop(entries []entry) error {
	if len(entries) == 0 {
		return nil
	}
	if err := cf.index.commit(freeingWrite, entries, nil); err != nil {
		return err
	}
	crashPoint("entries dropped")
	cf.markDropped(entries)
	return nil
}

// dropDamaged is drop for damaged copies that the next Audit is to report.
func (cf *chunkFiles) dropDamaged(entries []entry) error {
	for _, e := range entries {
		cf.index.noteDamage(e.at.file)
	}
	for batch := range slices.Chunk(entries, cf.index.store.keysPerCommit()) {
		if err := cf.drop(batch); err != nil {
			return err
		}
		for _, e := range batch {
			cf.lost = append(cf.lost, e.Copy)
		}
	}
	return nil
}

func (cf *chunkFiles) markDropped(entries []entry) {
	for n, frames := range byFile(entries) {
		err := cf.modify(n, func(f *os.File) error {
			for _, e := range frames {
				if err := markDropped(f, e); err != nil {
					return err
				}
			}
			return nil
		})
		if err != nil && !errors.Is(err, os.ErrNotExist) {
			cf.log.Warn("cannot mark dropped copies; a rebuild of state.db would bring them back", "error", err)
		}
	}
}

// byFile groups entries by file, and orders them as they lie in it.
func byFile(entries []entry) map[fileNumber][]entry {
	files := map[fileNumber][]entry{}
	for _, e := range entries {
		files[e.at.file] = append(files[e.at.file], e)
	}
	for _, frames := range files {
		slices.SortFunc(frames, func(a, b entry) int { return cmp.Compare(a.at.page, b.at.page) })
	}
	return files
}
