// Package schedule runs backups at set times, and makes up for runs that were missed while the machine was off.
package schedule

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/robfig/cron/v3"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/home"
	"github.com/ringvault/ringvault/internal/settings"
	"github.com/ringvault/ringvault/peer/internal/owner"
	"github.com/ringvault/ringvault/peer/internal/owner/retention"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/protocol"
)

const (
	fileName     = "schedules.json"
	fileVersion  = 1
	maxSchedules = 256
)

type file struct {
	Version   int               `json:"version"`
	LastID    int               `json:"last_id"`
	Schedules []client.Schedule `json:"schedules"`
}

// Table is a peer's schedules, with the outcome of each one's last run. It owns their file, and a change is on disk
// before it counts. It is safe for concurrent use.
type Table struct {
	path    string
	changed timing.Signal

	mu   sync.Mutex // guards file, here and on disk
	file file
}

// Open reads the schedules in a peer's folder.
func Open(dir string) (*Table, error) {
	t := &Table{path: filepath.Join(dir, fileName), file: file{Version: fileVersion}}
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
	return t, nil
}

// next gives a schedule's first time after now.
func next(spec string, now time.Time) (at time.Time, err error) {
	defer func() {
		// The parser panics on a time zone with nothing after it.
		if recover() != nil {
			err = errors.New("it is incomplete")
		}
		if err != nil {
			err = &client.Error{Code: client.Usage, Message: fmt.Sprintf("cannot read the schedule %q: %v", spec, err), Hint: `give five fields, such as "30 2 * * *", or @hourly, @daily, @weekly or "@every 6h"`}
		}
	}()
	line := spec
	// The cron parser has no unit for days, and would round a shorter pause up to a second.
	if before, text, every := strings.Cut(spec, "@every "); every {
		pause, err := settings.ParseDuration(text)
		if err != nil {
			return at, err
		} else if pause < time.Second {
			return at, errors.New("its pause is less than a second")
		}
		line = before + "@every " + pause.String()
	}
	parsed, err := cron.ParseStandard(line)
	if err != nil {
		return at, err
	}
	if at = parsed.Next(now); at.IsZero() {
		err = errors.New("its time never comes")
	}
	return at, err
}

// update changes a copy of the schedules, which replaces them once it is on disk.
func (t *Table) update(change func(*file) error) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	f := t.file
	f.Schedules = slices.Clone(f.Schedules)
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

// Add checks and keeps a schedule.
func (t *Table) Add(_ context.Context, s client.Schedule) (client.Schedule, error) {
	err := owner.CheckBackup(s.Backup)
	if err == nil && s.Keep != nil {
		err = retention.Check(*s.Keep)
	}
	if err == nil {
		s.Next, err = next(s.Cron, time.Now())
	}
	if err != nil {
		return s, err
	}
	if info, err := os.Lstat(string(s.Backup.Path)); errors.Is(err, fs.ErrNotExist) {
		return s, &client.Error{Code: client.NotFound, Message: fmt.Sprintf("cannot schedule %s: no such file or directory", s.Backup.Path)}
	} else if err == nil && info.Mode()&fs.ModeSymlink != 0 {
		return s, &client.Error{Code: client.Usage, Message: fmt.Sprintf("cannot schedule %s: it is a symbolic link, and only the link would be stored", s.Backup.Path), Hint: "name what it leads to"}
	}
	if s.Last = nil; s.Backup.Degree == (client.Degree{}) {
		s.Backup.Degree = client.Degree{Data: 1, Parity: 2}
	}
	err = t.update(func(f *file) error {
		if len(f.Schedules) >= maxSchedules {
			return fmt.Errorf("the peer has %d schedules, which is the limit", maxSchedules)
		}
		f.LastID++
		s.ID = f.LastID
		f.Schedules = append(f.Schedules, s)
		return nil
	})
	return s, err
}

// List gives the schedules in the order in which they were added.
func (t *Table) List(context.Context) ([]client.Schedule, error) { return t.All(), nil }

// All is List, for callers that have no context.
func (t *Table) All() []client.Schedule {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Clone(t.file.Schedules)
}

// Remove ends a schedule. Its snapshots stay.
func (t *Table) Remove(_ context.Context, id int) error {
	return t.update(func(f *file) error {
		i := slices.IndexFunc(f.Schedules, func(s client.Schedule) bool { return s.ID == id })
		if i < 0 {
			return &client.Error{Code: client.NotFound, Message: fmt.Sprintf("there is no schedule %d", id), Hint: "SCHEDULE list shows them"}
		}
		f.Schedules = slices.Delete(f.Schedules, i, i+1)
		return nil
	})
}
