package state

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"

	bolt "go.etcd.io/bbolt"
)

// lowSpace is the free disk space below which writes are split into small commits.
const lowSpace = 64 << 20

// store owns the open state.db, and runs every transaction on it. Once it meets damage it only
// returns errors, because further writes could spread the damage. The next Open checks the whole
// file.
//
// Readers run concurrently with each other and with the one writer. Lock writing before swap.
type store struct {
	dir     string
	log     *slog.Logger
	ballast *ballast
	failure atomic.Pointer[error]

	writing sync.Mutex   // admits one writer, and guards info
	swap    sync.RWMutex // held by readers, so that file is not replaced or closed under them
	file    boltFile     // the zero value when closed
	info    os.FileInfo
}

func (s *store) path() string { return filepath.Join(s.dir, stateName) }

// healthy gives the reason, if any, why the store is out of use.
func (s *store) healthy() error {
	if err := s.failure.Load(); err != nil {
		return *err
	}
	return nil
}

// disable takes the store out of use because of cause, and returns an error that says so.
func (s *store) disable(cause error) error {
	err := fmt.Errorf("cannot use %s until the peer is restarted: %w", s.path(), cause)
	if s.failure.CompareAndSwap(nil, &err) {
		s.log.Error("state.db is out of use until it is opened again, checked, and rebuilt if need be", "error", cause)
	}
	return err
}

func (s *store) view(fn func(*txn)) error {
	s.swap.RLock()
	defer s.swap.RUnlock()
	if err := s.healthy(); err != nil {
		return err
	}
	err := s.file.view(func(tx *bolt.Tx) error {
		t := txn{tx: tx}
		fn(&t)
		return t.err
	})
	if errors.Is(err, errCorrupt) {
		return s.disable(err)
	}
	return err
}

// update runs fn in a write transaction, and returns once its changes, if any, are synced. On a
// full disk it frees some ballast and runs fn again, so fn must set its results afresh each time.
func (s *store) update(a allowance, fn func(*txn)) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	if err := s.checkInPlace(); err != nil {
		return err
	}
	committing := false
	err := s.ballast.retryIfFull(a, func() error {
		return s.file.update(func(tx *bolt.Tx) (bool, error) {
			t := txn{tx: tx}
			fn(&t)
			committing = t.err == nil && t.changed
			return committing, t.err
		})
	})
	// After a failed commit, the disk may hold the old state or the new, so neither can be built
	// on.
	if errors.Is(err, errCorrupt) || err != nil && committing && !errors.Is(err, ErrNoRoom) {
		return s.disable(err)
	}
	return err
}

// checkInPlace disables the store if state.db was removed, replaced or truncated, because the next
// Open would not find what is committed to the open file. The caller holds writing.
func (s *store) checkInPlace() error {
	if err := s.healthy(); err != nil {
		return err
	}
	info, err := os.Stat(s.path())
	switch {
	case isDataLoss(err), err == nil && (!os.SameFile(info, s.info) || info.Size() < s.info.Size()):
		return s.disable(fmt.Errorf("%w: it was removed, replaced or truncated", errCorrupt))
	case err == nil:
		s.info = info
	}
	return err
}

func (s *store) audit() error {
	s.writing.Lock()
	defer s.writing.Unlock()
	return s.checkInPlace()
}

// lowOnSpace reports whether the disk is nearly full, or its free space is unknown.
func (s *store) lowOnSpace() bool {
	free, err := diskFree(s.dir)
	return err != nil || free < lowSpace
}

// keysPerCommit is how many scattered keys one commit should change. Each may cost a
// new page, and on a full disk those come out of the ballast.
func (s *store) keysPerCommit() int {
	if s.lowOnSpace() {
		return 64
	}
	return 2048
}

func (s *store) close() error {
	s.writing.Lock()
	defer s.writing.Unlock()
	s.swap.Lock()
	defer s.swap.Unlock()
	s.failure.Store(&errClosed)
	if s.file.db == nil {
		return nil
	}
	return s.file.db.Close()
}
