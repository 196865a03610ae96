package catalogue

import (
	"slices"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

// chunkEpochs has the highest epochs that list a chunk and that drop it, or 0.
type chunkEpochs struct{ listed, dropped uint64 }

// gone reports whether the chunk is dropped. A listing by a later writer overrules a drop: that writer never saw the
// drop, so the drop had no quorum and no tombstone, and the writer's snapshots need the chunk.
func (e chunkEpochs) gone() bool { return e.dropped > 0 && e.dropped >= e.listed }

type epochsByChunk map[chord.ID]chunkEpochs

func (all epochsByChunk) add(epoch uint64, e entry) {
	for _, c := range e.Chunks {
		all[c.ID] = chunkEpochs{max(all[c.ID].listed, epoch), all[c.ID].dropped}
	}
	for _, id := range e.Dropped {
		all[id] = chunkEpochs{all[id].listed, max(all[id].dropped, epoch)}
	}
}

// epochsByChunk reads the whole local copy.
func (c *Catalogue) epochsByChunk() (epochsByChunk, error) {
	all := epochsByChunk{}
	return all, c.each(func(rec protocol.Record, e entry) error {
		all.add(nameOf(rec).epoch, e)
		return nil
	})
}

// applyToIndex adds entries to known, and sets the stage of every chunk that they name. So an entry that lists a chunk
// also revives it if this peer has marked it Doomed, but has not yet written the drop.
func applyToIndex(index *state.Index, known epochsByChunk, recs []protocol.Record, entries []entry) error {
	for i, e := range entries {
		known.add(nameOf(recs[i]).epoch, e)
	}
	stage := func(id chord.ID) state.Stage {
		if known[id].gone() {
			return state.Doomed
		}
		return state.Catalogued
	}
	named := map[chord.ID]bool{}
	var unknown []state.OwnChunk
	for _, e := range entries {
		for _, c := range e.Chunks {
			if _, indexed := index.ByID(c.ID); !indexed && !named[c.ID] {
				unknown = append(unknown, state.OwnChunk{ID: c.ID, Degree: c.Degree, Length: c.Length, TableLength: c.TableLength, Tree: c.Tree, Stage: stage(c.ID)})
			}
			named[c.ID] = true
		}
	}
	if err := index.AddAll(unknown); err != nil {
		return err
	}
	for _, e := range entries {
		for _, id := range e.Dropped {
			named[id] = true
		}
	}
	var serials []state.Serial
	for id := range named {
		if c, indexed := index.ByID(id); indexed {
			serials = append(serials, c.Serial)
		}
	}
	slices.Sort(serials)
	return index.Update(serials, func(_ int, c *state.OwnChunk) { c.Stage = stage(c.ID) })
}
