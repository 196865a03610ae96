// Package schedule runs backups at set times, and makes up for runs that were missed while the machine was off.
package schedule

import (
	"cmp"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/home"
	"github.com/ringvault/ringvault/peer/internal/owner"
	"github.com/ringvault/ringvault/peer/internal/owner/retention"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/protocol"
)

const (
	fileName     = "schedules.json"
	fileVersion  = 2
	maxSchedules = 256
)

type file struct {
	Version   int     `json:"version"`
	LastID    int     `json:"last_id"`
	Schedules []entry `json:"schedules"`
	// Removed has the keys of schedules that were removed here, until the catalogue says so too.
	Removed []string `json:"removed,omitempty"`
}

// entry is a schedule with its name in the catalogue.
type entry struct {
	client.Schedule
	Key string `json:"key"`
}

// Table is a peer's schedules, with the outcome of each one's last run. It owns their file, and a change is on disk
// before it counts. It is safe for concurrent use.
type Table struct {
	path    string
	changed timing.Signal
	// publishing admits one Mirror.Publish, so that a slow one cannot undo a later removal.
	publishing *semaphore.Weighted

	mu   sync.Mutex // guards file, here and on disk
	file file
}

// Open reads the schedules in a peer's folder.
func Open(dir string) (*Table, error) {
	t := &Table{path: filepath.Join(dir, fileName), publishing: semaphore.NewWeighted(1), file: file{Version: fileVersion}}
	b, err := home.ReadFile(t.path)
	if errors.Is(err, fs.ErrNotExist) {
		return t, nil
	}
	if err == nil {
		err = json.Unmarshal(b, &t.file)
	}
	if t.file.Version > fileVersion {
		err = fmt.Errorf("it has format version %d: %w", t.file.Version, protocol.ErrNewerFormat)
	}
	if err != nil {
		return nil, &client.Error{Message: fmt.Sprintf("cannot read %s: %v", t.path, err), Hint: "move the file away to start without schedules"}
	}
	if t.file.Version < fileVersion {
		t.file.upgrade()
	}
	return t, nil
}

// upgrade converts a file of version 1. It gives the same result each time, since the file is not written before it changes.
func (f *file) upgrade() {
	f.Version = fileVersion
	for i := range f.Schedules {
		s := &f.Schedules[i]
		s.Key = derivedKey(s.Schedule)
		// That version did not keep how a window was written, so any that looks like a count of months may be one.
		if s.Keep != nil && s.Keep.Within%time.Minute == 0 && s.Keep.Within%time.Hour != 0 {
			s.Keep.MaybeMonths = true
		}
		s.Warning = windowWarning(s.Schedule, time.Now())
	}
}

// update changes a copy of the schedules, which replaces them once it is on disk.
func (t *Table) update(change func(*file) error) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	f := t.file
	f.Schedules, f.Removed = slices.Clone(f.Schedules), slices.Clone(f.Removed)
	if err := change(&f); err != nil {
		return err
	}
	b, err := json.MarshalIndent(f, "", "  ")
	if err == nil {
		err = home.WriteFile(t.path, b)
	}
	if err == nil {
		t.file = f
		t.changed.Notify()
	}
	return err
}

// check refuses a schedule that is wrong whatever the disk holds.
func check(s client.Schedule) error {
	err := owner.CheckBackup(s.Backup)
	if err == nil && s.Keep != nil {
		err = retention.Check(*s.Keep)
	}
	if err == nil {
		_, err = next(s.Cron, time.Now())
	}
	return err
}

// activate gives a schedule its next time, unless its path cannot be backed up.
func activate(s *client.Schedule) (err error) {
	if info, err := os.Lstat(string(s.Backup.Path)); errors.Is(err, fs.ErrNotExist) {
		return &client.Error{Code: client.NotFound, Message: fmt.Sprintf("cannot schedule %s: no such file or directory", s.Backup.Path)}
	} else if err == nil && info.Mode()&fs.ModeSymlink != 0 {
		return &client.Error{Code: client.Usage, Message: fmt.Sprintf("cannot schedule %s: it is a symbolic link, and only the link would be stored", s.Backup.Path), Hint: "name what it leads to"}
	}
	s.Paused = false
	s.Next, err = next(s.Cron, time.Now())
	return err
}

// Add checks and keeps a schedule.
func (t *Table) Add(given client.Schedule) (client.Schedule, error) {
	s := definition(given)
	if err := check(s); err != nil {
		return s, err
	}
	if err := activate(&s); err != nil {
		return s, err
	}
	if s.Warning = windowWarning(s, time.Now()); s.Backup.Degree == (client.Degree{}) {
		s.Backup.Degree = client.Degree{Data: 1, Parity: 2}
	}
	err := t.update(func(f *file) error {
		if len(f.Schedules) >= maxSchedules {
			return fmt.Errorf("the peer has %d schedules, which is the limit", maxSchedules)
		}
		f.LastID++
		s.ID = f.LastID
		f.Schedules = append(f.Schedules, entry{s, rand.Text()[:keyLength]})
		return nil
	})
	return s, err
}

// All gives the schedules in the order of their IDs.
func (t *Table) All() []client.Schedule {
	t.mu.Lock()
	defer t.mu.Unlock()
	all := make([]client.Schedule, len(t.file.Schedules))
	for i, e := range t.file.Schedules {
		all[i] = e.Schedule
	}
	return all
}

// Rules gives the retention rules of all of a path's schedules, also of paused ones.
func (t *Table) Rules(path client.Path) (rules []retention.Rules) {
	for _, s := range t.All() {
		if filepath.Clean(string(s.Backup.Path)) == filepath.Clean(string(path)) {
			rules = append(rules, retention.Rules{Keep: applied(s), Schedule: s.ID})
		}
	}
	return rules
}

// RulesAtNextRun gives the rules that would apply after the next run of a schedule, with its own last, and the time of
// that run. The schedule need not be in the table. There are no rules if it deletes nothing, or is not valid.
func (t *Table) RulesAtNextRun(s client.Schedule) ([]retention.Rules, time.Time) {
	at, err := next(s.Cron, time.Now())
	if s.Warning = windowWarning(s, time.Now()); err != nil || check(s) != nil || applied(s) == nil {
		return nil, at
	}
	own := retention.Rules{Keep: s.Keep, Schedule: cmp.Or(s.ID, math.MaxInt)}
	return append(slices.DeleteFunc(t.Rules(s.Backup.Path), func(r retention.Rules) bool { return r.Schedule == s.ID }), own), at
}

// applied gives the rules by which a schedule deletes, or nil if it deletes nothing.
func applied(s client.Schedule) *client.Retention {
	if s.Warning != "" {
		return nil
	}
	return s.Keep
}

// edit changes one schedule, which is f.Schedules[i].
func (t *Table) edit(id int, change func(f *file, i int) error) error {
	return t.update(func(f *file) error {
		i := slices.IndexFunc(f.Schedules, func(e entry) bool { return e.ID == id })
		if i < 0 {
			return &client.Error{Code: client.NotFound, Message: fmt.Sprintf("there is no schedule %d", id), Hint: "SCHEDULE list shows them"}
		}
		return change(f, i)
	})
}

// Pause keeps a schedule from running.
func (t *Table) Pause(id int) (s client.Schedule, err error) {
	err = t.edit(id, func(f *file, i int) error {
		f.Schedules[i].Paused, f.Schedules[i].Next = true, time.Time{}
		s = f.Schedules[i].Schedule
		return nil
	})
	return s, err
}

// Resume lets a paused schedule run again, at its next time.
func (t *Table) Resume(id int) (client.Schedule, error) {
	all := t.All()
	var s client.Schedule
	if i := slices.IndexFunc(all, func(s client.Schedule) bool { return s.ID == id }); i >= 0 {
		if s = all[i]; !s.Paused {
			return s, nil
		}
		// The path is looked at without the lock, since its disk may be slow.
		if err := activate(&s); err != nil {
			return s, err
		}
	}
	return s, t.edit(id, func(f *file, i int) error {
		f.Schedules[i].Paused, f.Schedules[i].Next = false, s.Next
		return nil
	})
}

// Remove ends a schedule. Its snapshots stay.
func (t *Table) Remove(id int) error {
	return t.edit(id, func(f *file, i int) error {
		f.Removed = append(f.Removed, f.Schedules[i].Key)
		f.Removed = f.Removed[max(len(f.Removed)-maxSchedules, 0):]
		f.Schedules = slices.Delete(f.Schedules, i, i+1)
		return nil
	})
}
