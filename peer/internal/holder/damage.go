package holder

import (
	"maps"
	"slices"
	"sync"

	"github.com/ringvault/ringvault/chord"
)

// damage tells a running SCRUB of all bad copies. Compaction and other readers find some before it does.
type damage struct {
	mu sync.Mutex // guards tallies, and is held from an audit until its findings are in them
	// tallies has the bad copies found since each running SCRUB began.
	tallies map[*tally]bool
}

type tally struct{ bad map[chord.ID]bool }

// watch starts a tally. end gives it, and may be called again.
func (d *damage) watch() (end func() []chord.ID) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.tallies == nil {
		d.tallies = map[*tally]bool{}
	}
	t := &tally{bad: map[chord.ID]bool{}}
	d.tallies[t] = true
	return func() []chord.ID {
		d.mu.Lock()
		defer d.mu.Unlock()
		delete(d.tallies, t)
		return slices.Collect(maps.Keys(t.bad))
	}
}

// note adds what find gives to all tallies.
func (d *damage) note(find func() []chord.ID) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, id := range find() {
		for t := range d.tallies {
			t.bad[id] = true
		}
	}
}

// audit gives the copies that the store has lost since the last audit.
func (h *Holder) audit() (lost []chord.ID, err error) {
	h.damage.note(func() []chord.ID {
		lost, err = h.Chunks.Audit()
		return lost
	})
	return lost, err
}
