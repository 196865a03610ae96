package state

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
)

// chunkFiles makes every change to the chunk files, and keeps the ledger in step.
// It is for the one writer that Chunks admits.
type chunkFiles struct {
	folder chunkFolder
	index  *chunkIndex
	log    *slog.Logger

	newest *appender // nil until something is appended
	lost   []Copy    // dropped for damage, and not yet reported
}

// stat notes how a file is now, and reports whether that is not as it was last seen.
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

// detectChange marks a file as suspect if something else has changed it, and then writes no more to it.
func (cf *chunkFiles) detectChange(n fileNumber) error {
	changed, err := cf.stat(n)
	if changed {
		cf.index.row(n).suspect = true
		return cf.finishIfNewest(n)
	}
	return err
}

// modify runs a change of our own, so that it is not taken for someone else's and hides none.
func (cf *chunkFiles) modify(n fileNumber, change func(*os.File) error) error {
	if err := cf.detectChange(n); err != nil {
		return err
	}
	changeErr := withFile(cf.folder.path(n), os.O_RDWR, change)
	_, err := cf.stat(n)
	return errors.Join(changeErr, err)
}

// append syncs the parcels to the newest file. The caller enters them in the
// ledger before that next commits.
func (cf *chunkFiles) append(batch []pendingFrame) ([]entry, error) {
	if err := cf.ensureNewest(); err != nil {
		return nil, err
	}
	n := cf.newest.number
	row := cf.index.row(n)
	before := row.info
	entries, err := cf.newest.append(batch)
	cf.index.setIndexed(n, cf.newest.frames, false)
	_, lookErr := cf.stat(n)
	if err = cmp.Or(err, lookErr); err == nil && (row.info == nil || !os.SameFile(before, row.info)) {
		err = errors.New("it was removed or replaced")
	}
	if err == nil {
		crashPoint("frames appended")
		return entries, nil
	}
	// The cause is a chunk file's, so it must not read as damage to state.db.
	if errors.Is(err, errCorrupt) {
		err = errors.New(err.Error())
	}
	return nil, errors.Join(fmt.Errorf("cannot write to %s: %w", cf.folder.path(n), err), cf.undoAppend(n, before))
}

// ensureNewest sees to it that the newest file is sound and has room.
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

// undoAppend gives back the space that a failed commit took.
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

// truncate cuts a sealed file down to size, if it is longer.
func (cf *chunkFiles) truncate(n fileNumber, size int64) error {
	return cf.modify(n, func(f *os.File) error {
		if cf.index.row(n).size() <= size {
			return nil
		}
		return f.Truncate(size)
	})
}

// remove deletes a sealed file that has no copies. Its row goes last: a file
// without a row would be taken for one to recover.
func (cf *chunkFiles) remove(n fileNumber) error {
	if err := removeFile(cf.folder.path(n)); err != nil {
		return err
	}
	crashPoint("file removed")
	cf.index.forgetFile(n)
	return nil
}

// drop removes entries from the ledger, for good.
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
