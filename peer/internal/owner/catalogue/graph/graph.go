// Package graph makes every decision about a member's catalogue, as a state machine without I/O or clock. The caller
// feeds it entries and says which witnesses have answered. It composes new entries, and says whether a backup may be
// acknowledged or a chunk be freed.
//
// No decision assumes that the caller is the only writer, or that it knows all that it once wrote. So an ordinary
// owner, a recovered one, a clone and a restored image all follow the same rules. docs/catalogue.md explains them.
package graph

import (
	"bytes"
	"maps"
	"slices"

	"github.com/ringvault/ringvault/chord"
)

// Mark is a position in the order in which one writer has learnt its entries. The first entry has the mark 1.
type Mark uint64

type set[T comparable] map[T]struct{}

func (s set[T]) has(v T) bool {
	_, ok := s[v]
	return ok
}

func (s set[T]) add(values ...T) {
	for _, v := range values {
		s[v] = struct{}{}
	}
}

func sorted[K ~[8]byte, V any](m map[K]V) []K {
	return slices.SortedFunc(maps.Keys(m), func(a, b K) int { return bytes.Compare(a[:], b[:]) })
}

// stored is what the graph remembers of an entry that the caller has.
type stored struct {
	weight     int
	checkpoint bool
	at         Mark
}

// Graph sums up the entries that one writer knows, but for the chunks that they list, which the owner's index has. It
// is not safe for concurrent use.
type Graph struct {
	end Mark
	// lastLearnt is the mark of the last entry of another writer, and lastRival that of the last one with a new drop.
	lastLearnt, lastRival Mark
	// lastRetired is the mark at which a group was last retired, and lastCheckpoint that of this writer's last checkpoint.
	lastRetired, lastCheckpoint Mark

	stored map[EntryID]stored
	// named has the entries that another names as a parent. missing are those of them that are a gap.
	heads, named, missing, covered, waived set[EntryID]

	snapshots map[SnapshotID]placed
	// follows has the links of deleted snapshots too, through which later ones descend from earlier ones.
	follows            map[SnapshotID][]SnapshotID
	forgotten, damaged set[SnapshotID]
	// list caches Snapshots, and is nil when out of date.
	list []Snapshot

	dropped map[chord.ID]Mark
	freed   set[ChunkTag]

	groups  map[EntryID]activeGroup
	retired set[EntryID]
	heard   map[Witness]Mark

	settings map[settingKey]Setting
}

// New returns a graph without entries.
func New() *Graph {
	return &Graph{
		stored: map[EntryID]stored{}, heads: set[EntryID]{}, named: set[EntryID]{}, missing: set[EntryID]{}, covered: set[EntryID]{}, waived: set[EntryID]{},
		snapshots: map[SnapshotID]placed{}, follows: map[SnapshotID][]SnapshotID{}, forgotten: set[SnapshotID]{}, damaged: set[SnapshotID]{},
		dropped: map[chord.ID]Mark{}, freed: set[ChunkTag]{},
		groups: map[EntryID]activeGroup{}, retired: set[EntryID]{}, heard: map[Witness]Mark{}, settings: map[settingKey]Setting{},
	}
}

// End is the highest mark so far.
func (g *Graph) End() Mark { return g.end }

// LastLearnt is the mark of the last entry that this writer did not compose.
func (g *Graph) LastLearnt() Mark { return g.lastLearnt }

// Has reports whether the entry was added and not removed.
func (g *Graph) Has(id EntryID) bool {
	_, ok := g.stored[id]
	return ok
}

// Add takes in an entry at a mark above End. own says that this writer has just composed it.
func (g *Graph) Add(at Mark, e Entry, own bool) {
	g.end = at
	if !own {
		g.lastLearnt = at
	} else if e.Checkpoint && len(e.Covers) > 0 {
		g.lastCheckpoint = at
	}
	g.link(e)
	g.addSnapshots(at, e)
	if g.addDrops(at, e) && !own {
		g.lastRival = at
	}
	g.addGroups(at, e)
	for _, s := range e.Settings {
		g.addSetting(s)
	}
}

func (g *Graph) link(e Entry) {
	g.stored[e.ID] = stored{weight(e), e.Checkpoint, g.end}
	delete(g.missing, e.ID)
	if !g.named.has(e.ID) && !g.covered.has(e.ID) {
		g.heads.add(e.ID)
	}
	for _, id := range e.Parents {
		g.named.add(id)
		delete(g.heads, id)
		if !g.Has(id) && !g.covered.has(id) && !g.waived.has(id) {
			g.missing.add(id)
		}
	}
	for _, id := range e.Covers {
		g.covered.add(id)
		delete(g.heads, id)
		delete(g.missing, id)
	}
	for _, id := range e.Waived {
		g.waived.add(id)
		delete(g.missing, id)
	}
}

// Gaps lists the entries that are known to exist, and have not been found.
func (g *Graph) Gaps() []EntryID { return sorted(g.missing) }
