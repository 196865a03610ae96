package state

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"

	bolt "go.etcd.io/bbolt"

	"github.com/ringvault/ringvault/protocol"
)

// format is the version of everything in the folder.
const format = 1

func newerFormat(path string, found uint64) error {
	return fmt.Errorf("%s has storage format %d, and this release knows only format %d: %w", path, found, format, protocol.ErrNewerFormat)
}

// openStore checks and opens state.db, or creates it. used says that the
// folder has had one before.
func openStore(dir string, used bool, log *slog.Logger) (*store, error) {
	s := &store{dir: dir, log: log, ballast: &ballast{path: filepath.Join(dir, ballastName), target: fullBallast}}
	err := withFile(s.path(), os.O_RDWR, checkState)
	if errors.Is(err, fs.ErrNotExist) {
		if used {
			log.Warn("making a new state.db from the chunk files", "dir", dir)
		}
		err = s.ballast.retryIfFull(freeingWrite, func() error { return createState(dir, used) })
	}
	if err != nil {
		return nil, err
	}
	if err := removeFile(filepath.Join(dir, tempName)); err != nil {
		return nil, err
	}
	if err := s.reopen(); err != nil {
		return nil, err
	}
	return s, nil
}

func (s *store) reopen() (err error) {
	if s.info, err = os.Stat(s.path()); err != nil {
		return err
	}
	if s.file, err = openBolt(s.path(), 0, 0); err != nil {
		return fmt.Errorf("cannot open %s: %w", s.path(), err)
	}
	return nil
}

// checkState checks the structure, the format and every checksum.
func checkState(f *os.File) error {
	m, err := readMeta(f)
	if err != nil {
		return err
	}
	if m.version > boltVersion {
		return fmt.Errorf("%s has bbolt format %d: %w", f.Name(), m.version, protocol.ErrNewerFormat)
	}
	// One pass in order fills the page cache far sooner than the walk's scattered reads would.
	if _, err := io.Copy(io.Discard, f); err != nil && !isDataLoss(err) {
		return err
	}
	var found uint32
	var bad error
	err = checkPages(f, m, func(table, key, stored []byte) {
		value, ok := stripChecksum(crc32.Checksum(table, castagnoli), key, stored)
		if !ok && bad == nil {
			// The walk goes on to find the format, since a newer one may use other checksums.
			bad = fmt.Errorf("%w: a value in the table %q fails its checksum", errCorrupt, table)
		}
		if tableName(table) == metaTable && bytes.Equal(key, formatKey) && len(value) == 4 {
			found = be.Uint32(value)
		}
	})
	switch {
	case found > format:
		return newerFormat(f.Name(), uint64(found))
	case err != nil:
		return err
	case bad != nil:
		return bad
	case found != format:
		return fmt.Errorf("%w: it names no format", errCorrupt)
	}
	// A process that was killed may have left its last commit in the page cache only.
	return f.Sync()
}

// createState makes state.db under another name first, so that a crash leaves none or a whole one.
func createState(dir string, rebuilt bool) error {
	temp, err := createTemp(dir)
	if err != nil {
		return err
	}
	err = temp.update(func(tx *bolt.Tx) (bool, error) {
		t := txn{tx: tx}
		meta := t.table(metaTable)
		meta.put(formatKey, key32(format))
		if rebuilt {
			meta.put(rebuiltKey, nil)
		}
		return true, t.err
	})
	if err := errors.Join(err, temp.db.Close()); err != nil {
		return err
	}
	if err := os.Rename(filepath.Join(dir, tempName), filepath.Join(dir, stateName)); err != nil {
		return err
	}
	return syncDir(dir)
}

func createTemp(dir string) (boltFile, error) {
	path := filepath.Join(dir, tempName)
	if err := removeFile(path); err != nil {
		return boltFile{}, err
	}
	return openBolt(path, os.O_CREATE|os.O_EXCL, 0)
}

// shrink rewrites state.db if much of it is free pages. Readers carry on
// meanwhile; writers wait.
func (s *store) shrink(ctx context.Context) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	if err := s.checkInPlace(); err != nil {
		return err
	}
	var needed int64
	err := s.view(func(t *txn) {
		stats := t.tx.Cursor().Bucket().Stats()
		needed = int64(stats.BranchAlloc + stats.LeafAlloc)
	})
	if spare := s.info.Size() - needed; err != nil || spare < 256<<10 || spare < needed/4 {
		return err
	}
	tempPath := filepath.Join(s.dir, tempName)
	err = s.ballast.retryIfFull(freeingWrite, func() error {
		if err := ctx.Err(); err != nil {
			return err
		}
		temp, err := createTemp(s.dir)
		if err != nil {
			return err
		}
		if err = copyTables(ctx, s, temp); err == nil {
			crashPoint("state.db copied")
			err = s.replace(temp, tempPath)
		}
		if s.file != temp {
			err = errors.Join(err, temp.db.Close())
		}
		return err
	})
	if errors.Is(err, ErrNoRoom) {
		// The free pages stay, and later writes use them.
		s.log.Warn("the disk has no room to rewrite state.db", "error", err)
		err = nil
	}
	return errors.Join(err, removeFile(tempPath))
}

// copyTables checks each value as it copies it, which bbolt's Compact would not.
func copyTables(ctx context.Context, from *store, to boltFile) error {
	to.db.NoSync = true
	err := from.view(func(src *txn) {
		src.fail(src.tx.ForEach(func(name []byte, _ *bolt.Bucket) error {
			var err error
			for next := []byte{}; next != nil && err == nil; {
				err = to.update(func(tx *bolt.Tx) (bool, error) {
					dst := txn{tx: tx}
					next = copyBatch(src.table(tableName(name)), dst.table(tableName(name)), next)
					return true, errors.Join(src.err, dst.err, ctx.Err())
				})
			}
			return err
		}))
	})
	if err != nil {
		return err
	}
	to.db.NoSync = false
	return to.db.Sync()
}

// copyBatch copies about 1 MiB, and gives the key at which to go on, or nil at the end.
func copyBatch(src, dst *table, first []byte) (next []byte) {
	size := 0
	for key, value := range src.from(first) {
		if size >= 1<<20 {
			return key
		}
		dst.putLast(key, value)
		size += len(key) + len(value)
	}
	return nil
}

// replace renames a finished temporary file to state.db. Where the system allows, the file stays
// open, so that no step after the rename can fail for want of descriptors or memory.
func (s *store) replace(temp boltFile, tempPath string) error {
	s.swap.Lock()
	defer s.swap.Unlock()
	if !renamesOpenFiles {
		err := errors.Join(temp.db.Close(), s.file.db.Close())
		if err == nil {
			err = os.Rename(tempPath, s.path())
		}
		if reopenErr := s.reopen(); reopenErr != nil {
			return errors.Join(err, s.disable(reopenErr))
		}
		return err
	}
	return withFile(s.dir, os.O_RDONLY, func(dir *os.File) error {
		info, err := os.Stat(tempPath)
		if err == nil {
			err = os.Rename(tempPath, s.path())
		}
		if err != nil {
			return err
		}
		old := s.file
		s.file, s.info = temp, info
		if err = dir.Sync(); err != nil {
			err = s.disable(err)
		}
		return errors.Join(err, old.db.Close())
	})
}
