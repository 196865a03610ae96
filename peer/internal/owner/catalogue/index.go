package catalogue

import (
	"slices"

	"github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"
	"github.com/ringvault/ringvault/state"
)

// The index has every chunk that an entry lists and none frees, at the stage Catalogued.

func listing(c state.OwnChunk) graph.Chunk {
	return graph.Chunk{ID: c.ID, Degree: c.Degree, Length: c.Length, TableLength: c.TableLength, Tree: c.Tree}
}

// listed gives the chunks that the entries list. The caller holds mu.
func (l *localCopy) listed() (chunks []graph.Chunk) {
	for _, c := range l.index.All() {
		if c.Stage == state.Catalogued {
			chunks = append(chunks, listing(c))
			chunks[len(chunks)-1].Origin = l.origins[c.ID]
		}
	}
	return chunks
}

// list enters an entry's chunks in the index.
func (l *localCopy) list(chunks []graph.Chunk) error {
	var unknown []state.OwnChunk
	var serials []state.Serial
	for _, c := range chunks {
		switch own, indexed := l.index.ByID(c.ID); {
		case indexed && own.Stage != state.Catalogued:
			serials = append(serials, own.Serial)
		case !indexed && !view(l, func(g *graph.Graph) bool { return g.Freed(c.ID) }):
			unknown = append(unknown, state.OwnChunk{ID: c.ID, Degree: c.Degree, Length: c.Length, TableLength: c.TableLength, Tree: c.Tree, Stage: state.Catalogued})
		}
	}
	if err := l.index.AddAll(unknown); err != nil {
		return err
	}
	slices.Sort(serials)
	return l.index.Update(serials, func(_ int, c *state.OwnChunk) { c.Stage = state.Catalogued })
}

// unlist removes the chunks that are freed from the index.
func (l *localCopy) unlist() error {
	chunks := l.index.All()
	return l.index.Remove(view(l, func(g *graph.Graph) (serials []state.Serial) {
		for _, c := range chunks {
			if g.Freed(c.ID) {
				serials = append(serials, c.Serial)
			}
		}
		return serials
	})...)
}
