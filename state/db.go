// Package state keeps everything that a peer has on disk: the bodies that it holds for others
// (Chunks), the ring's records (Records), the owner's own chunks and pieces (Index) and a few small
// tables (Shelf). Bodies are in append-only chunk files, and all else is in state.db; both are
// bbolt files. A write is synced before it returns, and damage is detected instead of being passed
// on. docs/storage.md gives the formats.
//
// All methods are safe for concurrent use. No callback runs inside a transaction, and only
// that of Index.Update runs under a lock. The others may be slow and may call back into the
// package.
package state

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"sync"

	"github.com/gofrs/flock"
)

const (
	stateName   = "state.db"
	damagedName = "state.db.damaged"
	tempName    = "state.db.new"
	lockName    = "state.lock"
	ballastName = "ballast"
	chunksName  = "chunks"
)

// Options adjusts a DB. The zero value logs nothing and may fill the disk.
type Options struct {
	// Log is told of damage, and of what was done about it.
	Log *slog.Logger
	// Reserve is the number of bytes of the disk that bodies must leave free.
	Reserve int64
}

// DB is one peer's open folder. It owns the files in it, and holds a file lock that keeps other
// processes out until Close.
type DB struct {
	lock    *flock.Flock
	store   *store
	chunks  *Chunks
	records *Records
	index   *Index
	rebuilt bool

	closing  sync.Once
	closeErr error
}

// Open opens the folder, creating it if need be. A folder of a newer format is
// refused with protocol.ErrNewerFormat and left untouched. A damaged state.db is set
// aside; then, as when it is missing, a new one is made from the chunk files.
func Open(dir string, opts Options) (*DB, error) {
	if opts.Log == nil {
		opts.Log = slog.New(slog.DiscardHandler)
	}
	if err := makeDir(dir); err != nil {
		return nil, err
	}
	db := &DB{lock: flock.New(filepath.Join(dir, lockName))}
	if locked, err := db.lock.TryLock(); err != nil {
		return nil, fmt.Errorf("cannot lock %s: %w", dir, err)
	} else if !locked {
		return nil, fmt.Errorf("%s is in use by another peer", dir)
	}
	err := db.load(dir, opts)
	if errors.Is(err, errCorrupt) {
		opts.Log.Error("state.db is damaged; setting it aside and rebuilding it", "error", err)
		if err = os.Rename(filepath.Join(dir, stateName), filepath.Join(dir, damagedName)); err == nil {
			err = db.load(dir, opts)
		}
	}
	if err != nil {
		return nil, errors.Join(err, db.lock.Close())
	}
	return db, nil
}

func (db *DB) load(dir string, opts Options) (err error) {
	folder := chunkFolder(filepath.Join(dir, chunksName))
	if _, err := folder.list(); err != nil {
		return err
	}
	// The ballast is made after the first state.db, so it tells a lost state.db from a new folder.
	_, err = os.Stat(filepath.Join(dir, ballastName))
	used := !errors.Is(err, fs.ErrNotExist)
	_, err = os.Stat(string(folder))
	used = used || !errors.Is(err, fs.ErrNotExist)

	if db.store, err = openStore(dir, used, opts.Log); err != nil {
		return err
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, db.store.close())
		}
	}()
	err = db.store.view(func(t *txn) {
		db.rebuilt = t.table(metaTable).get(rebuiltKey) != nil
	})
	if err != nil {
		return err
	}
	db.records = newRecords(db.store)
	if db.index, err = loadIndex(db.store); err != nil {
		return err
	}
	db.chunks, err = loadChunks(db.store, folder, opts, db.index.dropStaleHints)
	return err
}

// Close waits for the writes in progress. Later calls that need the disk fail.
func (db *DB) Close() error {
	db.closing.Do(func() { db.closeErr = errors.Join(db.chunks.close(), db.store.close(), db.lock.Close()) })
	return db.closeErr
}

// Rebuilt reports that state.db was lost, so that the records, the owner's index and the shelves
// must come back from the ring. It stays true across restarts, up to the first Open after
// AcknowledgeRebuild.
func (db *DB) Rebuilt() bool { return db.rebuilt }

// AcknowledgeRebuild clears the mark that Rebuilt reports. Call it once everything that has to
// react to the loss of state.db has durably noted it.
func (db *DB) AcknowledgeRebuild() error {
	if !db.rebuilt {
		return nil
	}
	return db.store.update(freeingWrite, func(t *txn) {
		t.table(metaTable).delete(rebuiltKey)
	})
}

// Failure says why state.db is out of use, or gives nil. Only closing and
// opening the folder again, which rebuilds the file if need be, ends that.
func (db *DB) Failure() error {
	if db.store.audit() == nil {
		return nil
	}
	return db.store.healthy()
}

// Chunks gives the bodies held for others.
func (db *DB) Chunks() *Chunks { return db.chunks }

// Records gives the records kept here.
func (db *DB) Records() *Records { return db.records }

// Index gives the owner's chunks and pieces.
func (db *DB) Index() *Index { return db.index }

// Shelf gives the table of that name, which is empty until it is written to.
func (db *DB) Shelf(name ShelfName) *Shelf {
	return &Shelf{store: db.store, table: tableName("shelf/" + name)}
}

// Errors that callers can tell apart with errors.Is.
var (
	// ErrNoRoom means that the capacity is used up or the disk is full.
	ErrNoRoom = errors.New("no room")
	// ErrOtherShard means that another shard of the chunk is held already.
	ErrOtherShard = errors.New("another shard of the chunk is held here")
	// ErrNotHeld means that no body of the chunk is held.
	ErrNotHeld = errors.New("the chunk is not held here")
	// ErrDamaged means that the copy was bad, and has been dropped.
	ErrDamaged = errors.New("the stored copy is damaged")
)

var errClosed = errors.New("the storage is closed")

// errCorrupt marks a bbolt file whose structure or checksums are wrong. It is distinct from
// ErrDamaged because a bad state.db says nothing about any copy.
var errCorrupt = errors.New("the file is damaged")
