package repository

import (
	"slices"
	"sync"

	"github.com/ringvault/ringvault/state"
)

// pins lets backups and prunes run side by side. A backup pins each chunk before it relies on it. A prune deletes no
// chunk that was pinned at any time since it began, because it may not have seen that backup's snapshot.
type pins struct {
	index *state.Index

	// dooming is locked to set a chunk's stage to Doomed, and read-locked to keep that from happening.
	dooming sync.RWMutex
	mu      sync.Mutex // guards the maps
	count   map[state.Serial]int
	// touched has the chunks pinned since BeginPrune, and is nil unless a prune is under way.
	touched map[state.Serial]bool
}

// unlessDoomed runs f unless the chunk is Doomed or gone, and keeps it from becoming so meanwhile.
func (p *pins) unlessDoomed(serial state.Serial, f func() error) error {
	p.dooming.RLock()
	defer p.dooming.RUnlock()
	if c, ok := p.index.Chunk(serial); !ok || c.Stage == state.Doomed {
		return nil
	}
	return f()
}

// pin pins a chunk, or reports false if it is Doomed or gone.
func (p *pins) pin(serial state.Serial) bool {
	p.dooming.RLock()
	defer p.dooming.RUnlock()
	if c, ok := p.index.Chunk(serial); !ok || c.Stage == state.Doomed {
		return false
	}
	p.note(serial)
	return true
}

// add enters a new chunk in the index, pinned from the start.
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

// Forget removes chunks from the index. Their tombstones must be stored already.
func (r *Repository) Forget(chunks []state.OwnChunk) error {
	for _, c := range chunks {
		r.noteZones(c.Serial, true)
	}
	return r.cfg.Index.Remove(Serials(chunks)...)
}
