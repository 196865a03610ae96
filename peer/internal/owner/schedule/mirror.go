package schedule

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"
	"github.com/ringvault/ringvault/peer/internal/owner/retention"
	"github.com/ringvault/ringvault/peer/internal/timing"
)

// A schedule is kept in the catalogue as JSON, cut into settings that each fit an entry. The key of a setting is the
// schedule's key and the part's number. A schedule never changes under its key, so parts cannot be mixed up.
const (
	keyLength = 16
	partSize  = 32 << 10
)

// Catalogue is where a member's schedules are kept in the ring.
type Catalogue interface {
	Settings(graph.SettingKind) []graph.Setting
	Set(context.Context, ...graph.Setting) (*catalogue.ShortError, error)
}

// Mirror keeps a table and the catalogue alike. Schedules that only the catalogue has come into the table paused, since
// this machine may lack their files, and they would then run commands and delete snapshots unasked.
type Mirror struct {
	Table     *Table
	Catalogue Catalogue
	Log       *slog.Logger
}

// definition gives the part of a schedule that the user has chosen, and its ID.
func definition(s client.Schedule) client.Schedule {
	return client.Schedule{ID: s.ID, Cron: s.Cron, Backup: s.Backup, Keep: s.Keep, OnFailure: s.OnFailure}
}

// derivedKey gives a key to a schedule that has none.
func derivedKey(s client.Schedule) string {
	sum := sha256.Sum256(fmt.Appendf(nil, "%d %q %q", s.ID, s.Cron, string(s.Backup.Path)))
	return hex.EncodeToString(sum[:keyLength/2])
}

// stored is one schedule as the catalogue has it.
type stored struct {
	parts []graph.Setting
	// text is the parts' values together, and removed says that one of them was unset.
	text    []byte
	removed bool
}

func (m Mirror) read() map[string]stored {
	all := map[string]stored{}
	for _, part := range m.Catalogue.Settings(graph.Schedule) {
		key := string(part.Key[:min(len(part.Key), keyLength)])
		s := all[key]
		all[key] = stored{append(s.parts, part), append(s.text, part.Value...), s.removed || len(part.Value) == 0}
	}
	return all
}

// Adopt takes into the table what the local copy of the catalogue knows: other writers' schedules, and their removals.
func (m Mirror) Adopt() error {
	ring := m.read()
	adopt := func(f *file) error {
		before := len(f.Schedules) + len(f.Removed)
		f.Schedules = slices.DeleteFunc(f.Schedules, func(e entry) bool { return ring[e.Key].removed })
		f.Removed = slices.DeleteFunc(f.Removed, func(key string) bool { return ring[key].removed })
		changed := len(f.Schedules)+len(f.Removed) != before
		var found []entry
		for _, key := range slices.Sorted(maps.Keys(ring)) {
			var s client.Schedule
			known := slices.Contains(f.Removed, key) || slices.ContainsFunc(f.Schedules, func(e entry) bool { return e.Key == key })
			// The text is no JSON while some of its parts have yet to arrive.
			if !known && !ring[key].removed && json.Unmarshal(ring[key].text, &s) == nil && check(s) == nil {
				found = append(found, entry{definition(s), key})
			}
		}
		if found = found[:min(len(found), max(maxSchedules-len(f.Schedules), 0))]; len(found) == 0 && !changed {
			return errUnchanged
		}
		f.addPaused(found)
		return nil
	}
	if err := m.Table.update(adopt); !errors.Is(err, errUnchanged) {
		return err
	}
	return nil
}

// Rules is Table.Rules after Adopt. With an error, it gives the rules that the table has.
func (m Mirror) Rules(path client.Path) ([]retention.Rules, error) {
	err := m.Adopt()
	return m.Table.Rules(path), err
}

var errUnchanged = errors.New("the table stays as it is")

// addPaused adds schedules under their own IDs, which their snapshots carry, unless those are taken.
func (f *file) addPaused(found []entry) {
	for _, e := range found {
		f.LastID = max(f.LastID, e.ID)
	}
	for _, e := range found {
		if e.ID < 1 || slices.ContainsFunc(f.Schedules, func(other entry) bool { return other.ID == e.ID }) {
			f.LastID++
			e.ID = f.LastID
		}
		e.Paused, e.Warning = true, windowWarning(e.Schedule, time.Now())
		f.Schedules = append(f.Schedules, e)
	}
	slices.SortFunc(f.Schedules, func(a, b entry) int { return cmp.Compare(a.ID, b.ID) })
}

// Publish writes to the catalogue what only the table knows. It sends nothing if that is nothing.
func (m Mirror) Publish(ctx context.Context) error {
	if err := m.Table.publishing.Acquire(ctx, 1); err != nil {
		return err
	}
	defer m.Table.publishing.Release(1)
	ring := m.read()
	m.Table.mu.Lock()
	f := m.Table.file
	f.Schedules = slices.Clone(f.Schedules)
	m.Table.mu.Unlock()
	var settings []graph.Setting
	for _, e := range f.Schedules {
		if s := ring[e.Key]; s.removed || json.Valid(s.text) {
			continue
		}
		text, err := json.Marshal(definition(e.Schedule))
		if err != nil {
			return err
		}
		for number, part := range slices.Collect(slices.Chunk(text, partSize)) {
			settings = append(settings, graph.Setting{Kind: graph.Schedule, Key: partKey(e.Key, number), Value: bytes.Clone(part)})
		}
	}
	for _, key := range f.Removed {
		for number := 0; !ring[key].removed && number < max(len(ring[key].parts), 1); number++ {
			settings = append(settings, graph.Setting{Kind: graph.Schedule, Key: partKey(key, number)})
		}
	}
	if len(settings) == 0 {
		return nil
	}
	// Once the entry is written, the catalogue's upkeep takes it to the witnesses that lack it.
	_, err := m.Catalogue.Set(ctx, settings...)
	return err
}

func partKey(key string, number int) []byte {
	return binary.BigEndian.AppendUint16([]byte(key), uint16(number))
}

// Run adopts and publishes until ctx ends. It asks the ring only when there is something to publish.
func (m Mirror) Run(ctx context.Context) {
	for pause := clockInterval; ctx.Err() == nil; {
		err := m.Adopt()
		changed := m.Table.changed.Next()
		if err = errors.Join(err, m.Publish(ctx)); err == nil {
			pause = clockInterval
		} else {
			m.Log.Debug("the schedules here and in the ring differ", "cause", err)
			pause = min(2*pause, retry)
		}
		timing.Pause(ctx, pause, changed)
	}
}
