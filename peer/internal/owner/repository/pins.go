package repository

import (
	"slices"
	"sync"

	"github.com/ringvault/ringvault/state"
)

// pins lets backups and deletions run side by side. A backup pins each chunk
// before it relies on it, and a deletion dooms only chunks that no backup has
// pinned since the deletion began: its marking cannot have seen their snapshots.
type pins struct {
	index *state.Index

	// dooming is held to change a chunk's stage to Doomed, and shared to rely on it not being so.
	dooming sync.RWMutex
	mu      sync.Mutex // guards the maps
	count   map[state.Serial]int
	// touched is nil unless a deletion is under way.
	touched map[state.Serial]bool
}

// whileAlive runs f unless the chunk is doomed or gone, and keeps it from being doomed meanwhile.
func (p *pins) unlessDoomed(serial state.Serial, f func() error) error {
	p.dooming.RLock()
	defer p.dooming.RUnlock()
	if c, ok := p.index.Chunk(serial); !ok || c.Stage == state.Doomed {
		return nil
	}
	return f()
}

// pin fails for a chunk that is doomed or gone.
func (p *pins) pin(serial state.Serial) bool {
	p.dooming.RLock()
	defer p.dooming.RUnlock()
	if c, ok := p.index.Chunk(serial); !ok || c.Stage == state.Doomed {
		return false
	}
	p.note(serial)
	return true
}

// add journals a new chunk, pinned from the start.
func (p *pins) add(c state.OwnChunk, pieces []state.Piece) (state.Serial, error) {
	p.dooming.RLock()
	defer p.dooming.RUnlock()
	serial, err := p.index.Add(c, pieces)
	if err == nil {
		p.note(serial)
	}
	return serial, err
}

func (p *pins) note(serial state.Serial) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.count[serial]++; p.touched != nil {
		p.touched[serial] = true
	}
}

func (p *pins) unpin(serials []state.Serial) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, serial := range serials {
		if p.count[serial]--; p.count[serial] == 0 {
			delete(p.count, serial)
		}
	}
}

func (p *pins) pinned(serial state.Serial) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.count[serial] > 0
}

// BeginPrune has Doom spare every chunk that a backup uses from now until done is called. One prune runs at a time.
func (r *Repository) BeginPrune() (done func()) {
	p := &r.pins
	p.mu.Lock()
	defer p.mu.Unlock()
	p.touched = map[state.Serial]bool{}
	for serial := range p.count {
		p.touched[serial] = true
	}
	return func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.touched = nil
	}
}

// Doom marks for deletion those of the chunks that no backup has used since BeginPrune, and gives them.
func (r *Repository) Doom(chunks []state.OwnChunk) ([]state.OwnChunk, error) {
	p := &r.pins
	p.dooming.Lock()
	defer p.dooming.Unlock()
	p.mu.Lock()
	chunks = slices.DeleteFunc(slices.Clone(chunks), func(c state.OwnChunk) bool { return p.touched[c.Serial] })
	p.mu.Unlock()
	return chunks, p.index.Update(Serials(chunks), func(_ int, c *state.OwnChunk) { c.Stage = state.Doomed })
}

// Forget takes chunks whose tombstones are stored out of the index.
func (r *Repository) Forget(chunks []state.OwnChunk) error {
	for _, c := range chunks {
		r.noteZones(c.Serial, true)
	}
	return r.cfg.Index.Remove(Serials(chunks)...)
}
