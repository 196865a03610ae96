package status

import (
	"context"
	"encoding/json"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/timing"
)

const (
	// maxRemembered bounds the problems whose beginnings are kept, and the members that are off or have had rot.
	maxRemembered = 1024
	// savePause is the shortest time between two writes.
	savePause = time.Second
)

var memoryKey = []byte("problems")

// Shelf keeps values over restarts. state.Shelf implements it.
type Shelf interface {
	Get(key []byte) ([]byte, error)
	Put(key, value []byte) error
}

// remembered is the stored form of a memory.
type remembered struct {
	// Since has the beginning of each open problem, by its ID.
	Since map[string]time.Time `json:"since"`
	// Off has the first failed call to each member that has not answered since.
	Off    map[client.ID]time.Time `json:"off"`
	OwnRot Rot                     `json:"own_rot"`
	Rot    map[client.ID]Rot       `json:"rot"`
}

// memory keeps what cannot be found out again by looking: when problems began, and damage that has been discarded. It
// writes only after a change. It is safe for concurrent use.
type memory struct {
	shelf   Shelf
	log     *slog.Logger
	changed chan struct{}

	mu sync.Mutex // guards remembered
	remembered
}

func openMemory(shelf Shelf, log *slog.Logger) *memory {
	m := &memory{shelf: shelf, log: log, changed: make(chan struct{}, 1)}
	stored, err := shelf.Get(memoryKey)
	if stored != nil {
		err = json.Unmarshal(stored, &m.remembered)
	}
	if err != nil {
		log.Warn("cannot read since when the problems have lasted", "cause", err)
	}
	if err != nil || m.Since == nil || m.Off == nil || m.Rot == nil {
		m.remembered = remembered{Since: map[string]time.Time{}, Off: map[client.ID]time.Time{}, Rot: map[client.ID]Rot{}}
	}
	return m
}

// run writes the changes until ctx ends, and then once more.
func (m *memory) run(ctx context.Context) {
	for {
		select {
		case <-m.changed:
			m.save()
			timing.Pause(ctx, savePause)
		case <-ctx.Done():
			if len(m.changed) > 0 {
				m.save()
			}
			return
		}
	}
}

func (m *memory) save() {
	m.mu.Lock()
	stored, err := json.Marshal(m.remembered)
	m.mu.Unlock()
	if err == nil {
		err = m.shelf.Put(memoryKey, stored)
	}
	if err != nil {
		m.log.Warn("cannot note since when the problems have lasted", "cause", err)
	}
}

// touch has the memory written soon.
func (m *memory) touch() {
	select {
	case m.changed <- struct{}{}:
	default:
	}
}

// date gives each problem the beginning that it had when it was first seen. An earlier problem that is not in the list
// has ended, if complete says that the list has all of its kind.
func (m *memory) date(problems []client.Finding, complete func(client.Kind) bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	open := map[string]bool{}
	for i, p := range problems {
		open[p.ID] = true
		switch since, known := m.Since[p.ID]; {
		case p.Kind == notCounted || p.Kind == holderOffKind: // Watch and attendance date these
		case known && !since.After(p.Since):
			problems[i].Since = since
		case known || len(m.Since) < maxRemembered:
			m.Since[p.ID] = p.Since
			m.touch()
		}
	}
	for id := range m.Since {
		if kind, _, _ := strings.Cut(id, "/"); !open[id] && complete(client.Kind(kind)) {
			delete(m.Since, id)
			m.touch()
		}
	}
}

// setOff notes whether a member has answered, and reports whether that is a change.
func (m *memory) setOff(member client.ID, off bool, asked time.Time) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	switch _, was := m.Off[member]; {
	case was == off, off && len(m.Off) >= maxRemembered:
		return false
	case off:
		m.Off[member] = asked
	default:
		delete(m.Off, member)
	}
	m.touch()
	return true
}

func (m *memory) offSince(member client.ID) time.Time {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.Off[member]
}

// plus adds damage that was found now.
func (r Rot) plus(copies int, paths []client.Path, now time.Time) Rot {
	if !r.recent(now) {
		r = Rot{First: now}
	}
	r.Copies, r.Last = r.Copies+copies, now
	r.Paths = cut(slices.Compact(slices.Sorted(slices.Values(slices.Concat(r.Paths, paths)))))
	return r
}

func (m *memory) addOwnRot(copies int, now time.Time) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.OwnRot = m.OwnRot.plus(copies, nil, now)
	m.touch()
}

// clearOwnRot forgets the damage, unless some was found after the given time.
func (m *memory) clearOwnRot(before time.Time) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.OwnRot.Copies > 0 && !m.OwnRot.Last.After(before) {
		m.OwnRot = Rot{}
		m.touch()
	}
}

// noteRead takes in the damage that a VERIFY has found. It forgets earlier damage on other members to the paths of which
// every copy was read.
func (m *memory) noteRead(found map[client.ID]Rot, read []client.Path, now time.Time) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for member, r := range m.Rot {
		if _, again := found[member]; again {
			continue
		}
		r.Paths = slices.DeleteFunc(slices.Clone(r.Paths), func(p client.Path) bool { return slices.Contains(read, p) })
		if m.Rot[member] = r; len(r.Paths) == 0 || !r.recent(now) {
			delete(m.Rot, member)
		}
	}
	for member, r := range found {
		if _, known := m.Rot[member]; known || len(m.Rot) < maxRemembered {
			m.Rot[member] = m.Rot[member].plus(r.Copies, r.Paths, now)
		}
	}
	m.touch()
}

func (m *memory) rot() (own Rot, others map[client.ID]Rot) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.OwnRot, maps.Clone(m.Rot)
}
