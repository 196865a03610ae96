package state

import (
	"errors"
	"fmt"
	"os"
	"reflect"
	"runtime/debug"
	"sync"
	"time"

	bolt "go.etcd.io/bbolt"
)

// pageSize is fixed, so that a folder can move between machines.
const pageSize = 4096

// boltFile is a bbolt database whose panics and memory faults come back as errCorrupt, so that a
// damaged file does not end the process. The caller must run only one update at a time.
type boltFile struct{ db *bolt.DB }

// openBolt opens path with the given extra flags of os.OpenFile.
func openBolt(path string, flags, mapping int) (boltFile, error) {
	var b boltFile
	var file *os.File
	err := catchPanic(func() (err error) {
		b.db, err = bolt.Open(path, 0o600, &bolt.Options{
			Timeout:         time.Second,
			PageSize:        pageSize,
			InitialMmapSize: mapping,
			// The commit's own sync covers the file's new length.
			NoGrowSync:   true,
			NoStatistics: true,
			OpenFile: func(name string, _ int, mode os.FileMode) (f *os.File, err error) {
				file, err = os.OpenFile(name, os.O_RDWR|flags, mode)
				return file, err
			},
		})
		return err
	})
	if errors.Is(err, errCorrupt) && file != nil {
		err = errors.Join(err, file.Close())
	}
	return b, err
}

// catchPanic turns a panic in fn, or a fault on a mapped file, into errCorrupt.
func catchPanic(fn func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("%w: %v", errCorrupt, p)
		}
	}()
	return fn()
}

func (b boltFile) view(fn func(*bolt.Tx) error) error {
	begun := false
	err := catchPanic(func() error {
		tx, err := b.db.Begin(false)
		begun = true
		if err != nil {
			return err
		}
		defer tx.Rollback() //nolint:errcheck // It fails only on a transaction that has ended.
		return fn(tx)
	})
	if !begun {
		lockOf[sync.RWMutex](b.db, "mmaplock").RUnlock()
		lockOf[sync.Mutex](b.db, "metalock").Unlock()
	}
	return err
}

// update runs fn in a write transaction, and commits it if fn returns true.
func (b boltFile) update(fn func(*bolt.Tx) (commit bool, err error)) error {
	err := catchPanic(func() error {
		tx, err := b.db.Begin(true)
		if err != nil {
			return err
		}
		defer tx.Rollback() //nolint:errcheck // It fails only on a transaction that has ended.
		if commit, err := fn(tx); err != nil || !commit {
			return err
		}
		return tx.Commit()
	})
	if errors.Is(err, errCorrupt) {
		writer := lockOf[sync.Mutex](b.db, "rwlock")
		writer.TryLock()
		writer.Unlock()
	}
	return err
}

// lockOf reaches one of bbolt's private locks. Begin reads the meta pages
// while it holds them and does not release them on a panic, so after a file is
// truncated or overwritten every other transaction, and Close, would wait for
// ever. bbolt offers no other way out.
func lockOf[L any](db *bolt.DB, name string) *L {
	field := reflect.ValueOf(db).Elem().FieldByName(name)
	return reflect.NewAt(field.Type(), field.Addr().UnsafePointer()).Interface().(*L)
}
