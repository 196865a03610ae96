package repository

import (
	"slices"
	"sync"

	"github.com/ringvault/ringvault/state"
)

// pins lets this peer's backups and prunes run side by side without costing each other work. A backup pins each chunk
// before it relies on it, and a prune drops no chunk that was pinned at any time since it began. Otherwise the backup
// would find the drop in the catalogue, and send the data again.
type pins struct {
	index *state.Index

	// dooming is locked to doom chunks, and read-locked to keep that from happening.
	dooming sync.RWMutex
	mu      sync.Mutex // guards the maps
	count   map[state.Serial]int
	// touched has the chunks pinned since BeginPrune, and is nil unless a prune is under way.
	touched map[state.Serial]bool
	// doomed has the chunks that the running prune is about to drop.
	doomed map[state.Serial]bool
}

// pin pins a chunk, or reports false if it is doomed or gone.
func (p *pins) pin(serial state.Serial) bool {
	p.dooming.RLock()
	defer p.dooming.RUnlock()
	if _, ok := p.index.Chunk(serial); !ok || p.isDoomed(serial) {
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

func (p *pins) isDoomed(serial state.Serial) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.doomed[serial]
}

// Usable reports whether the chunk is neither dropped nor about to be.
func (r *Repository) Usable(c state.OwnChunk) bool {
	return !r.pins.isDoomed(c.Serial) && r.cfg.Catalogue.Usable(c.ID)
}

// BeginPrune has Doom spare every chunk that a backup uses from now until done is called. One prune runs at a time.
func (r *Repository) BeginPrune() (done func()) {
	p := &r.pins
	p.mu.Lock()
	defer p.mu.Unlock()
	p.touched, p.doomed = map[state.Serial]bool{}, map[state.Serial]bool{}
	for serial := range p.count {
		p.touched[serial] = true
	}
	return func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.touched, p.doomed = nil, nil
	}
}

// Doom gives those of the chunks that no backup has used since BeginPrune, and keeps backups from using them until the
// prune ends.
func (r *Repository) Doom(chunks []state.OwnChunk) []state.OwnChunk {
	p := &r.pins
	p.dooming.Lock()
	defer p.dooming.Unlock()
	p.mu.Lock()
	defer p.mu.Unlock()
	chunks = slices.DeleteFunc(slices.Clone(chunks), func(c state.OwnChunk) bool { return p.touched[c.Serial] })
	for _, c := range chunks {
		p.doomed[c.Serial] = true
	}
	return chunks
}
