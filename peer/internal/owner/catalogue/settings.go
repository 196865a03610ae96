package catalogue

import (
	"context"

	"github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"
)

// Settings lists the settings of a kind that the local copy has, also those that were unset.
func (c *Catalogue) Settings(kind graph.SettingKind) []graph.Setting {
	return view(c.local, func(g *graph.Graph) []graph.Setting { return g.Settings(kind) })
}

// Set changes settings, and fails unless another member has them. It chooses their versions. short is nil if so many
// witnesses have them that every writer who reaches a drop set finds them.
func (c *Catalogue) Set(ctx context.Context, settings ...graph.Setting) (short *ShortError, err error) {
	if err := c.PrepareBackup(ctx); err != nil {
		return nil, err
	}
	_, err = c.local.append(0, func(g *graph.Graph) (graph.Entry, bool, error) {
		return graph.Entry{Settings: g.Set(settings...)}, len(settings) > 0, nil
	})
	if err != nil {
		return nil, err
	}
	s, _, err := c.publish(ctx, goal{set: graph.DropSet})
	if err == nil && !s.reached(graph.BackupSet, s.current) {
		return s.short(), nil
	}
	return nil, err
}
