package holder

import (
	"cmp"
	"sync"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

// damage tells a running SCRUB of all bad copies. Compaction and other readers find some before it does.
type damage struct {
	mu sync.Mutex // guards tallies, and is held from an audit until its findings are in them
	// tallies has the bad copies found since each running SCRUB began.
	tallies map[*tally]bool
}

// tally has the degree of each bad copy, or zero where a reader found it and knew only the ID.
type tally map[chord.ID]protocol.Degree

// watch starts a tally. end gives it, and may be called again.
func (d *damage) watch() (end func() tally) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.tallies == nil {
		d.tallies = map[*tally]bool{}
	}
	t := &tally{}
	d.tallies[t] = true
	return func() tally {
		d.mu.Lock()
		defer d.mu.Unlock()
		delete(d.tallies, t)
		return *t
	}
}

// note adds what find gives to all tallies.
func (d *damage) note(find func() []state.Copy) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, c := range find() {
		for t := range d.tallies {
			(*t)[c.ID] = cmp.Or(c.Degree, (*t)[c.ID])
		}
	}
}

// audit gives the copies that the store has lost since the last audit.
func (h *Holder) audit() (ids []chord.ID, err error) {
	h.damage.note(func() (lost []state.Copy) {
		lost, err = h.Chunks.Audit()
		for _, c := range lost {
			ids = append(ids, c.ID)
		}
		return lost
	})
	return ids, err
}
