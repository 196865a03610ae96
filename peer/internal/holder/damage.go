package holder

import (
	"cmp"
	"sync"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

// damageTracker collects the bad copies for each running SCRUB, since compaction or a reader may find one first.
type damageTracker struct {
	mu sync.Mutex // guards lists, and is held from an audit until its findings are in them
	// lists has the bad copies found since each running SCRUB began.
	lists map[*badCopies]bool
}

// badCopies has the degree of each bad copy, or zero where a reader found it and knew only the ID.
type badCopies map[chord.ID]protocol.Degree

// watch starts a list of bad copies. end stops and gives the list, and may be called more than once.
func (d *damageTracker) watch() (end func() badCopies) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.lists == nil {
		d.lists = map[*badCopies]bool{}
	}
	list := &badCopies{}
	d.lists[list] = true
	return func() badCopies {
		d.mu.Lock()
		defer d.mu.Unlock()
		delete(d.lists, list)
		return *list
	}
}

// note adds the copies that find gives to every list. find runs under the lock.
func (d *damageTracker) note(find func() []state.Copy) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, c := range find() {
		for list := range d.lists {
			(*list)[c.ID] = cmp.Or(c.Degree, (*list)[c.ID])
		}
	}
}

// audit gives the copies that the store has lost since the last audit.
func (s *Store) audit() (ids []chord.ID, err error) {
	s.damage.note(func() (lost []state.Copy) {
		lost, err = s.chunks.Audit()
		for _, c := range lost {
			ids = append(ids, c.ID)
		}
		return lost
	})
	return ids, err
}
