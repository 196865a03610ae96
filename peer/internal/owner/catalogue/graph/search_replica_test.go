package graph_test

import (
	"hash/maphash"
	"slices"

	"github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"
	"github.com/ringvault/ringvault/protocol"
)

// entry is an entry of the catalogue or, if legacy is set, of the first release's log. It never changes.
type entry struct {
	graph.Entry
	legacy *graph.LegacyEntry
	hash   uint64
}

func hashEncoded(v any) uint64 {
	encoded, err := protocol.Marshal(v)
	if err != nil {
		panic(err)
	}
	return maphash.Bytes(seed, encoded)
}

// replica is a writer's copy of the catalogue. It never changes but for the graph's visits, which view sets, so all
// worlds in which a writer has made the same calls share one.
type replica struct {
	graph *graph.Graph
	// hash is that of the calls that have made the graph.
	hash uint64
	// stored has the entries in the order of their marks.
	stored []storedEntry
	// listed is the owner's index of chunks.
	listed chunkSet
	// visits is what the graph has now been told through Heard.
	visits [maxHolders][maxIncarnations]uint8
}

type storedEntry struct {
	*entry
	at graph.Mark
}

// maxReplicas bounds the memory of the cache, since a replica takes some kilobytes.
const maxReplicas = 30_000

// derive gives the replica that a change makes of another. The change is made only if the cache lacks its hash.
func (s *search) derive(from *replica, change uint64, apply func(*replica)) *replica {
	hash := mix(from.hash, change)
	if r := s.cache[hash]; r != nil {
		return r
	}
	if len(s.cache) >= maxReplicas {
		clear(s.cache)
	}
	r := &replica{graph: from.graph.Clone(), hash: hash, stored: slices.Clip(from.stored), listed: from.listed, visits: from.visits}
	apply(r)
	s.cache[hash] = r
	return r
}

func emptyReplica() *replica { return &replica{graph: graph.New(), hash: 1} }

func (r *replica) add(at graph.Mark, e *entry, own bool) {
	r.graph.Add(at, e.Entry, own)
	r.stored = append(r.stored, storedEntry{e, at})
	for _, c := range e.Chunks {
		r.listed |= 1 << c.ID[0]
	}
}

// view gives the writer's graph. It is valid until the next call, and must not be changed.
func (o *writer) view() *graph.Graph {
	r := o.replica
	if r.visits != o.heard {
		r.graph.ForgetVisits()
		for h := range o.heard {
			for incarnation, at := range o.heard[h] {
				if at > 0 {
					r.graph.Heard(witness(h, listing(incarnation+1)), graph.Mark(at-1))
				}
			}
		}
		r.visits = o.heard
	}
	return r.graph
}

// facts gives the writer's graph more cheaply than view, for questions that do not depend on visits.
func (o *writer) facts() *graph.Graph { return o.replica.graph }

// learn adds entries of the world to the writer's graph.
func (w *world) learn(o *writer, entries entrySet, own bool) {
	for i := range each(entries) {
		e, change := w.entries[i], w.entries[i].hash
		if own {
			change++
		}
		o.replica = w.derive(o.replica, change, func(r *replica) { r.add(r.graph.End()+1, e, own) })
	}
	o.entries |= entries
}

// nameSource stands in for randomness. It gives each writer names that no other gets.
type nameSource struct{ writer, drawn uint8 }

func (s *nameSource) Read(name []byte) (int, error) {
	clear(name)
	s.drawn++
	name[0], name[1] = s.drawn, s.writer+1
	return len(name), nil
}

// write composes entries of the facts, and adds them to the writer's graph.
func (w *world) write(who writerName, facts graph.Entry, own bool) {
	o, random := &w.writers[who], &nameSource{uint8(who), w.drawn[who]}
	composed, err := o.facts().Compose(facts, random)
	if err != nil {
		panic(err)
	}
	w.drawn[who] = random.drawn
	for _, e := range composed {
		w.learn(o, w.record(&entry{Entry: e, hash: mix(hashEncoded(&e), hashOf(e.ID))}), own)
	}
}

// remove takes obsolete entries out of the writer's graph.
func (w *world) remove(o *writer, entries entrySet) {
	ids := convert(entries, func(i int) graph.EntryID { return w.entries[i].ID })
	o.entries &^= entries
	o.replica = w.derive(o.replica, ^w.hashEntries(entries), func(r *replica) {
		r.graph.Remove(ids...)
		r.stored = slices.DeleteFunc(slices.Clone(r.stored), func(e storedEntry) bool { return slices.Contains(ids, e.ID) })
	})
}

// restart ends the writer's jobs, and loads its entries and visits into a new graph.
func (w *world) restart(o *writer) {
	stored, visits := o.replica.stored, o.view().Visits()
	var change uint64
	for _, e := range stored {
		change = mix(change, e.hash, uint64(e.at))
	}
	var end graph.Mark
	for _, at := range visits {
		end = max(end, at)
	}
	if len(stored) > 0 && end > stored[len(stored)-1].at {
		change = mix(change, uint64(end))
	}
	o.jobs, o.open = [2]job{}, openVisit{}
	o.replica = w.derive(w.empty, change, func(r *replica) {
		for _, e := range stored {
			r.add(e.at, e.entry, false)
		}
		for witness, at := range visits {
			r.graph.Heard(witness, at)
		}
		r.visits = o.heard
	})
}
