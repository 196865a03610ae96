package graph

import "maps"

// Clone gives a graph that shares nothing with g that either may change.
func (g *Graph) Clone() *Graph {
	// The fields are not named, so that a new one cannot be left out.
	return &Graph{
		g.end, g.lastLearnt, g.lastRival, g.lastRetired, g.lastCheckpoint,
		maps.Clone(g.stored), maps.Clone(g.heads), maps.Clone(g.named), maps.Clone(g.missing), maps.Clone(g.covered), maps.Clone(g.waived),
		maps.Clone(g.snapshots), maps.Clone(g.follows), maps.Clone(g.forgotten), maps.Clone(g.damaged), g.list,
		maps.Clone(g.dropped), maps.Clone(g.freed),
		maps.Clone(g.groups), maps.Clone(g.retired), maps.Clone(g.heard), maps.Clone(g.settings),
	}
}

// ForgetVisits undoes all calls of Heard, so that one graph can serve writers that differ only in their visits.
func (g *Graph) ForgetVisits() { clear(g.heard) }
