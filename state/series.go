package state

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
)

// series makes every change to the chunk files, and keeps the ledger in step.
// It is for the one writer that Chunks admits.
type series struct {
	folder chunkFolder
	ledger *ledger
	log    *slog.Logger

	newest *appender // nil until something is appended
	lost   []Copy    // dropped for damage, and not yet reported
}

// look notes how a file is now, and reports whether that is not as it was last seen.
func (s *series) look(n fileNumber) (changed bool, err error) {
	info, err := os.Stat(s.folder.path(n))
	if err != nil && !lost(err) {
		return false, err
	}
	row := s.ledger.row(n)
	changed = info == nil || row.info == nil || !os.SameFile(info, row.info) ||
		info.Size() != row.size() || !info.ModTime().Equal(row.info.ModTime())
	row.info = info
	return changed, nil
}

// inspect marks a file as suspect if something else has changed it, and then writes no more to it.
func (s *series) inspect(n fileNumber) error {
	changed, err := s.look(n)
	if changed {
		s.ledger.row(n).suspect = true
		return s.sealIfNewest(n)
	}
	return err
}

// alter runs a change of our own, so that it is not taken for someone else's and hides none.
func (s *series) alter(n fileNumber, change func(*os.File) error) error {
	if err := s.inspect(n); err != nil {
		return err
	}
	changeErr := withFile(s.folder.path(n), os.O_RDWR, change)
	_, err := s.look(n)
	return errors.Join(changeErr, err)
}

// append syncs the parcels to the newest file. The caller enters them in the
// ledger before that next commits.
func (s *series) append(parcels []parcel) ([]entry, error) {
	if err := s.prepare(); err != nil {
		return nil, err
	}
	n := s.newest.number
	row := s.ledger.row(n)
	before := row.info
	entries, err := s.newest.append(parcels)
	s.ledger.advance(n, s.newest.frames, false)
	_, lookErr := s.look(n)
	if err = cmp.Or(err, lookErr); err == nil && (row.info == nil || !os.SameFile(before, row.info)) {
		err = errors.New("it was removed or replaced")
	}
	if err == nil {
		reached("frames appended")
		return entries, nil
	}
	// The cause is a chunk file's, so it must not read as damage to state.db.
	if errors.Is(err, errCorrupt) {
		err = errors.New(err.Error())
	}
	return nil, errors.Join(fmt.Errorf("cannot write to %s: %w", s.folder.path(n), err), s.abandon(n, before))
}

// prepare sees to it that the newest file is sound and has room.
func (s *series) prepare() error {
	if s.newest != nil {
		if err := s.inspect(s.newest.number); err != nil {
			return err
		}
	}
	if s.newest != nil && s.ledger.row(s.newest.number).size() < fileLimit {
		return nil
	}
	if err := s.seal(); err != nil {
		return err
	}
	n := s.ledger.nextFile
	s.ledger.nextFile++
	newest, err := newAppender(s.folder, n)
	if err != nil {
		return err
	}
	s.newest = newest
	reached("file created")
	s.ledger.advance(n, 0, false)
	_, err = s.look(n)
	return err
}

// abandon gives back the space that a failed commit took.
func (s *series) abandon(n fileNumber, before os.FileInfo) error {
	row := s.ledger.row(n)
	row.suspect = true
	switch err := s.seal(); {
	case err != nil || row.info == nil || !os.SameFile(before, row.info):
		return err
	case row.copies == 0:
		return s.remove(n)
	}
	return s.truncate(n, before.Size())
}

func (s *series) seal() error {
	if s.newest == nil {
		return nil
	}
	a := s.newest
	s.newest = nil
	s.ledger.advance(a.number, a.frames, true)
	if err := a.file.db.Close(); err != nil {
		return err
	}
	_ = withFile(s.folder.path(a.number), os.O_RDONLY, uncache) // only a hint
	return nil
}

func (s *series) sealIfNewest(n fileNumber) error {
	if s.newest != nil && s.newest.number == n {
		return s.seal()
	}
	return nil
}

// truncate cuts a sealed file down to size, if it is longer.
func (s *series) truncate(n fileNumber, size int64) error {
	return s.alter(n, func(f *os.File) error {
		if s.ledger.row(n).size() <= size {
			return nil
		}
		return f.Truncate(size)
	})
}

// remove deletes a sealed file that has no copies. Its row goes last: a file
// without a row would be taken for one to recover.
func (s *series) remove(n fileNumber) error {
	if err := removeFile(s.folder.path(n)); err != nil {
		return err
	}
	reached("file removed")
	s.ledger.forgetFile(n)
	return nil
}

// drop removes entries from the ledger, for good.
func (s *series) drop(entries []entry) error {
	if len(entries) == 0 {
		return nil
	}
	if err := s.ledger.commit(freeing, entries, nil); err != nil {
		return err
	}
	reached("entries dropped")
	s.markDropped(entries)
	return nil
}

// lose is drop for damaged copies that the next Audit is to report.
func (s *series) lose(entries []entry) error {
	for _, e := range entries {
		s.ledger.noteDamage(e.at.file)
	}
	for batch := range slices.Chunk(entries, s.ledger.store.step()) {
		if err := s.drop(batch); err != nil {
			return err
		}
		for _, e := range batch {
			s.lost = append(s.lost, e.Copy)
		}
	}
	return nil
}

func (s *series) markDropped(entries []entry) {
	for n, frames := range byFile(entries) {
		err := s.alter(n, func(f *os.File) error {
			for _, e := range frames {
				if err := markDropped(f, e); err != nil {
					return err
				}
			}
			return nil
		})
		if err != nil && !errors.Is(err, os.ErrNotExist) {
			s.log.Warn("cannot mark dropped copies; a rebuild of state.db would bring them back", "error", err)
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
