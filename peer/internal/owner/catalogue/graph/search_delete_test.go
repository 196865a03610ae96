package graph_test

import (
	"slices"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"
	"github.com/ringvault/ringvault/peer/internal/owner/retention"
)

// The target of a DELETE is the number of a snapshot, or one of these.
const (
	keepLast = 100 + iota
	nothing
	everything
)

// index gives the chunks whose pieces the writer knows, and that are not freed.
func (o *writer) index() (s chunkSet) {
	for c := range each(o.replica.listed) {
		if !o.facts().Freed(chunkID(c)) {
			s |= 1 << c
		}
	}
	return s
}

// keepers marks the snapshots. It gives the chunks that they keep, and those snapshots that need a piece that no chunk has.
func (w *world) keepers(o *writer, snapshots snapshotSet, oldestFirst bool) (kept chunkSet, broken snapshotSet) {
	index := o.index()
	for s := range each(snapshots) {
		for piece := range each(w.snapshotPieces[s]) {
			ranked := slices.AppendSeq(make([]int, 0, 8), each(w.having(index, piece)))
			if !oldestFirst {
				slices.Reverse(ranked)
			}
			for _, c := range graph.Keepers(ranked, func(c int) bool { return o.facts().Usable(chunkID(c)) }) {
				kept |= 1 << c
			}
			if len(ranked) == 0 && !o.facts().Damaged(snapshotID(s)) {
				broken |= 1 << s
			}
		}
	}
	return kept, broken
}

// chooseKeepers is keepers with the ranking of a move. It reports false if that ranking is no different from the usual one.
func (w *world) chooseKeepers(m move, snapshots snapshotSet) (kept chunkSet, broken snapshotSet, differs bool) {
	kept, broken = w.keepers(&w.writers[m.who], snapshots, false)
	if !m.has(otherChunk) {
		return kept, broken, true
	}
	other, _ := w.keepers(&w.writers[m.who], snapshots, true)
	return other, broken, other != kept
}

// lost reports whether no member has any of the entries.
func (w *world) lost(ids []graph.EntryID) bool {
	for h := range each(w.members()) {
		for i := range each(w.holders[h].entries) {
			if slices.Contains(ids, w.entries[i].ID) {
				return false
			}
		}
	}
	return true
}

func (w *world) forget(j *job, who writerName) bool {
	o := &w.writers[who]
	if gaps := o.facts().Gaps(); len(gaps) > 0 {
		if w.losses == 0 || !w.lost(gaps) {
			w.say("  %v refuses, since it has a gap", who)
			*j = job{}
			return true
		}
		w.say("  %v accepts a gap", who)
		w.write(who, o.facts().Checkpoint(o.replica.listed.listing()), true)
	}
	listed := setOf(o.facts().Snapshots())
	switch j.target {
	case nothing:
	case keepLast:
		j.ends = w.expire(o)
		w.expired |= j.ends
	case everything:
		j.ends = listed
		w.chosen |= j.ends
	default:
		j.ends = listed & (1 << j.target)
		w.chosen |= j.ends
	}
	if j.ends != 0 {
		w.write(who, graph.Entry{Forgotten: j.ends.ids()}, true)
		w.say("  %v forgets %v of %v", who, j.ends, listed)
	}
	possible := j.ends != 0 || j.target >= nothing
	j.phase, j.target = marking, 0
	return possible
}

// expire gives the snapshots that --keep-last 1 ends. It ends none unless the newest of each branch is safe from drops.
func (w *world) expire(o *writer) (ends snapshotSet) {
	all := o.facts().Snapshots()
	for i, decision := range retention.Decide(retention.Input{Snapshots: all, Rules: []retention.Rules{{Keep: &client.Retention{Last: 1}}}, Zone: time.UTC}) {
		s := snapshotSet(1) << all[i].ID[0]
		if !decision.Stays() {
			ends |= s
		}
		if last := i == len(all)-1; last || all[i].Fork {
			chunks, _ := w.keepers(o, s, false)
			verdict := o.view().Judge(o.facts().End(), chunks.ids(), w.ringOf(o))
			switch {
			case !last && w.omits == checkingEachBranch:
			case w.snapshotPieces[lowest(s)]&^w.piecesOf(chunks) != 0, verdict == graph.Resend:
				return 0
			case verdict == graph.Unconfirmed && w.omits != judgingTheNewest:
				return 0
			}
		}
	}
	return ends
}

func (w *world) mark(j *job, m move, answered holderSet) bool {
	o := &w.writers[m.who]
	if !w.reached(o, graph.DropSet, answered) {
		w.say("  %v reaches too few to prune", m.who)
		*j = job{}
		return m.options&^brokenOff == 0
	}
	w.deleted |= j.ends
	listed := setOf(o.facts().Snapshots())
	kept, broken, possible := w.chooseKeepers(m, listed)
	if broken != 0 {
		w.say("  %v cannot prune, since %v lacks a piece", m.who, broken)
		*j = job{}
		return possible
	}
	known := o.index() | o.journal
	for _, id := range o.facts().Dropped() {
		known |= 1 << id[0]
	}
	*j = job{phase: planned, mark: uint8(o.facts().End()), chunks: known &^ kept}
	if m.has(repacking) {
		possible = w.repack(j, m.who, listed, kept) && possible
	}
	if j.chunks == 0 {
		*j = job{}
	} else if !w.finePhases {
		w.drop(j, m.who)
	}
	return possible
}

// repack copies the needed pieces of a chunk that has others too, and reports whether there is such a chunk.
func (w *world) repack(j *job, who writerName, listed snapshotSet, kept chunkSet) bool {
	var needed pieceSet
	for s := range each(listed) {
		needed |= w.snapshotPieces[s]
	}
	for c := range each(kept &^ w.tombstones) {
		if w.chunkPieces[c]&^needed != 0 {
			j.packed, j.chunks = w.upload(&w.writers[who], w.chunkPieces[c]&needed), j.chunks|1<<c
			w.say("  %v repacks %v as %v", who, chunkSet(1)<<c, j.packed)
			return true
		}
	}
	return false
}

func (w *world) drop(j *job, who writerName) {
	o := &w.writers[who]
	if j.packed != 0 {
		w.write(who, graph.Entry{Chunks: j.packed.listing()}, true)
		w.say("  %v lists %v", who, j.packed)
		if o.journal, j.packed = o.journal&^j.packed, 0; w.finePhases {
			return
		}
	}
	if fresh := o.usable(j.chunks); fresh != 0 {
		w.write(who, graph.Entry{Dropped: fresh.ids()}, true)
		w.say("  %v enters a drop of %v in its own copy", who, fresh)
	}
	o.journal &^= j.chunks
	j.phase = reviewing
}

func (w *world) review(j *job, m move) bool {
	o := &w.writers[m.who]
	r := o.view().Review(graph.Mark(j.mark), j.chunks.ids(), w.ringOf(o))
	kept, broken, possible := w.chooseKeepers(m, setOf(r.Snapshots))
	switch {
	case !r.Met:
		w.say("  %v waits for more witnesses", m.who)
	case r.Rival:
		w.say("  %v finds another drop, and begins again", m.who)
		*j = job{phase: marking}
	case broken != 0:
		w.say("  %v cannot prune, since %v lacks a piece", m.who, broken)
		*j = job{}
	default:
		w.say("  %v spares %v, and writes tombstones for %v", m.who, j.chunks&kept, j.chunks&^kept)
		*j = job{phase: freeing, chunks: j.chunks &^ kept}
		if w.tombstones |= j.chunks; !w.finePhases || j.chunks == 0 {
			w.free(j, m.who)
		}
	}
	return possible
}

func (w *world) free(j *job, who writerName) {
	if j.chunks != 0 {
		w.write(who, graph.Entry{Freed: j.chunks.tags()}, true)
	}
	*j = job{}
}

// findObsolete follows the sync of a checkpoint.
func (w *world) findObsolete(j *job, who writerName) {
	o := &w.writers[who]
	g := o.view()
	obsolete, heard := g.Obsolete(w.ringOf(o)), g.Since(g.End())
	if *j = (job{}); len(obsolete) == 0 {
		return
	}
	for _, e := range o.replica.stored {
		if slices.Contains(obsolete, e.ID) {
			j.obsolete |= 1 << e.at
		}
	}
	for _, h := range w.ringOf(o).Holders {
		if heard(h.Witness) {
			j.witnesses |= 1 << h.Member[0]
		}
	}
	if j.phase = removing; w.finePhases {
		w.special |= w.running() &^ j.witnesses
	} else {
		w.removeObsolete(j, who)
	}
}

func (w *world) removeObsolete(j *job, who writerName) {
	o := &w.writers[who]
	var entries entrySet
	for _, e := range o.replica.stored {
		if contains(j.obsolete, int(e.at)) {
			entries |= 1 << slices.IndexFunc(w.entries, func(other *entry) bool { return other.hash == e.hash })
		}
	}
	for h := range each(j.witnesses & w.running()) {
		w.erase(h, entries)
	}
	w.say("  %v removes %d covered entries, also from %v", who, count(entries), j.witnesses)
	w.remove(o, entries)
	*j = job{}
}
