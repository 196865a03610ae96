package state

import (
	"errors"
	"os"
	"slices"
	"time"

	"github.com/ringvault/ringvault/chord"
)

// Audit notices chunk files that went missing, or were truncated, replaced or written to from
// outside, and drops the copies that are no longer in them. It returns those copies, and the ones
// that Open, Compact, Descriptors or Put found damaged since the last Audit, even along with an
// error. A chunk file that comes back is indexed again. While all is well, Audit reads no file.
func (c *Chunks) Audit() (lost []Copy, err error) {
	c.writing.Lock()
	defer c.writing.Unlock()
	if err := c.store.audit(); err != nil {
		return nil, err
	}
	var errs []error
	for n := range c.index.rows {
		errs = append(errs, c.files.detectChange(n))
	}
	errs = append(errs, c.files.checkSuspects(), c.files.indexNewFrames(), c.fillBallast())
	lost, c.files.lost = c.files.lost, nil
	slices.SortFunc(lost, func(a, b Copy) int { return a.ID.Compare(b.ID) })
	lost = slices.CompactFunc(lost, func(a, b Copy) bool { return a.ID == b.ID })
	return slices.DeleteFunc(lost, func(gone Copy) bool {
		_, held, err := c.index.get(gone.ID)
		errs = append(errs, err)
		return held
	}), errors.Join(errs...)
}

// recover brings the index up to date with the chunk files at Open. It drops lost copies before it
// indexes new frames, so that a duplicate left by an interrupted compaction can replace a lost one.
func (cf *chunkFiles) recover(lastCommit time.Time) error {
	for n, row := range cf.index.rows {
		if _, err := cf.stat(n); err != nil {
			return err
		}
		// A file modified since the last commit to state.db is suspect. Equal times count too,
		// because a file system's clock is coarse.
		row.suspect = row.info == nil || row.damaged || !row.info.ModTime().Before(lastCommit)
	}
	_, err := cf.index.scan(keyRange{}, func(e entry) bool {
		if row := cf.index.row(e.at.file); e.end() > row.size() {
			row.suspect = true
		}
		return true
	})
	if err != nil {
		return err
	}
	if err := cf.checkSuspects(); err != nil {
		return err
	}
	if err := cf.indexNewFrames(); err != nil {
		return err
	}
	return cf.index.commit(freeingWrite, nil, nil)
}

func (cf *chunkFiles) checkSuspects() error {
	var suspects []fileNumber
	for n, row := range cf.index.rows {
		if row.suspect {
			suspects = append(suspects, n)
		}
	}
	if len(suspects) == 0 {
		return nil
	}
	return cf.check(suspects)
}

// check drops those copies of the suspect files whose label is not in its place, or whose file ends
// too soon. It reads no bodies: Read finds the damage in those.
func (cf *chunkFiles) check(suspects []fileNumber) error {
	entries, err := cf.index.filter(func(e entry) bool { return cf.index.row(e.at.file).suspect })
	if err != nil {
		return err
	}
	files := byFile(entries)
	for _, n := range suspects {
		row := cf.index.row(n)
		gone, err := cf.missingFrom(n, files[n])
		if err != nil {
			cf.log.Warn("cannot check a chunk file now; its copies still count", "error", err)
			continue
		}
		if len(gone) > 0 {
			cf.log.Error("a chunk file is missing or damaged", "file", cf.folder.path(n), "lost", len(gone), "kept", len(files[n])-len(gone))
		}
		if err := cf.dropDamaged(gone); err != nil {
			return err
		}
		if row.suspect = false; row.info == nil && row.copies == 0 {
			cf.index.forgetFile(n)
		} else if row.finished && row.info != nil {
			// The file may have been repaired, so indexNewFrames is to search all of it again.
			cf.index.setIndexed(n, 0, false)
		}
	}
	return cf.index.commit(freeingWrite, nil, nil)
}

func (cf *chunkFiles) missingFrom(n fileNumber, entries []entry) (gone []entry, err error) {
	err = cf.folder.read(n, func(f *os.File) error {
		for _, e := range entries {
			l, err := readLabel(f, e.ID, e.at)
			if err != nil && !errors.Is(err, ErrDamaged) {
				return err
			}
			if err != nil || l.shard != e.Shard || e.end() > cf.index.row(n).size() {
				gone = append(gone, e)
			}
		}
		return nil
	})
	if errors.Is(err, ErrDamaged) {
		return entries, nil
	}
	return gone, err
}

// indexNewFrames indexes the frames that the index does not know: the last ones before a crash, and
// all those of a file that has no row. After the loss of state.db, that is every file.
func (cf *chunkFiles) indexNewFrames() error {
	files, err := cf.folder.list()
	if err != nil {
		return err
	}
	if len(files) > 0 {
		cf.index.nextFile = max(cf.index.nextFile, files[0]+1)
	}
	for _, n := range files {
		row := cf.index.rows[n]
		if row != nil && row.finished || cf.isNewest(n) {
			continue
		}
		var after uint32
		if row != nil {
			after = row.indexed
		}
		found, err := cf.unindexedFrames(n, after)
		if err != nil {
			// The file stays unfinished, so that Compact spares it and the next Audit tries again.
			cf.log.Warn("cannot read a chunk file now", "error", err)
			continue
		}
		if err := cf.indexFrames(n, found); err != nil {
			return err
		}
	}
	return nil
}

func (cf *chunkFiles) unindexedFrames(n fileNumber, after uint32) (found []entry, err error) {
	err = withFile(cf.folder.path(n), os.O_RDWR, func(f *os.File) (err error) {
		if found, err = findFrames(f, n, after); err != nil {
			return err
		}
		// A killed process may have left these frames in the page cache only.
		return f.Sync()
	})
	if err != nil {
		return nil, err
	}
	return found, syncDir(string(cf.folder))
}

// indexFrames indexes the frames found in a file, and marks the file as finished. Of several frames
// of one chunk, the one already indexed or else the last is kept, and the others are marked as
// dropped.
func (cf *chunkFiles) indexFrames(n fileNumber, found []entry) error {
	var fresh, duplicates []entry
	seen := map[chord.ID]bool{}
	for _, e := range slices.Backward(found) {
		old, held, err := cf.index.get(e.ID)
		if err != nil {
			return err
		}
		if !held && !seen[e.ID] {
			fresh, seen[e.ID] = append(fresh, e), true
		} else if old.at != e.at {
			duplicates = append(duplicates, e)
		}
	}
	if _, err := cf.stat(n); err != nil {
		return err
	}
	cf.index.add(fresh)
	cf.index.setIndexed(n, 0, true)
	cf.markDropped(duplicates)
	return cf.index.flushIfFull(freeingWrite)
}
