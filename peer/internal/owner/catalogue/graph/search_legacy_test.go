package graph_test

import "github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"

// importLog adds the facts of the entries of the first release's log that the writer has.
func (w *world) importLog(who writerName) {
	o := &w.writers[who]
	log := graph.Legacy{Entries: convert(w.legacy(o.entries), func(i int) graph.LegacyEntry { return *w.entries[i].legacy })}
	if facts, due := o.facts().Import(log); due {
		w.write(who, facts, false)
	}
}

// readLog is the part of a visit that concerns the first release. A writer that knows of no log looks for one.
func (w *world) readLog(who writerName, h int) {
	o, at := &w.writers[who], &w.holders[h]
	g := o.view()
	if g.NeedsFence(witness(h, o.roster.holders[h])) {
		if at.fenced, w.upgradeBegun = true, true; w.omits != listingBeforeFence {
			at.roster = at.roster.merged(o.roster)
		}
	} else if g.Upgrading() || g.Upgraded() {
		return
	}
	if found := w.legacy(at.entries) &^ o.entries; found != 0 {
		o.entries |= found
		w.importLog(who)
	}
}

// legacyState sums up the log as the first release's owner has it.
func (w *world) legacyState(o *writer) (top graph.LegacyName, snapshots snapshotSet, chunks chunkSet) {
	for i := range each(o.entries) {
		e := w.entries[i].legacy
		top = e.Name
		for _, c := range e.Chunks {
			chunks |= 1 << c.ID[0]
		}
		if e.Snapshot != nil {
			snapshots |= 1 << e.Snapshot.ID[0]
		}
		for _, id := range e.Forgotten {
			snapshots &^= 1 << id[0]
		}
		for _, id := range e.Dropped {
			chunks &^= 1 << id[0]
		}
	}
	return top, snapshots, chunks
}

func (w *world) fenced() (s holderSet) {
	for h := range each(w.running()) {
		if w.holders[h].fenced {
			s |= 1 << h
		}
	}
	return s
}

// publish appends an entry to the log, on the holders that are up.
func (w *world) publish(o *writer, up holderSet, e graph.LegacyEntry) {
	e.Previous, _, _ = w.legacyState(o)
	e.Name = graph.LegacyName{Number: e.Previous.Number + 1, Epoch: 1}
	e.Sum[0], e.Sum[1] = byte(e.Name.Number), 0xff
	bit := w.record(&entry{legacy: &e, hash: hashEncoded(e)})
	o.entries, w.thinned = o.entries|bit, w.thinned || count(up&^w.barelyKnown()) < 2
	for h := range each(up) {
		w.store(h, bit)
		o.roster.holders[h] = max(o.roster.holders[h], w.holders[h].self)
	}
}

// advanceLegacy is a model of the first release's owner, as the only writer of its log. It reads the log before it
// writes, and not after. It needs one holder for a snapshot, and for a drop any two that store it and then any two
// whose rosters list no other peer. If the ring has grown, two of those must be older members.
func (w *world) advanceLegacy(j *job, m move) bool {
	o := &w.writers[m.who]
	if m.up == 0 || m.options != 0 || o.superseded() {
		return false
	}
	_, snapshots, chunks := w.legacyState(o)
	switch j.phase {
	case legacyBeginning:
		j.phase, j.started = legacyCommitting, int8(w.now())
		w.read(j, m.who, chunks)
		return m.up&w.fenced() == 0
	case legacyCommitting:
		s := graph.Snapshot{ID: snapshotID(lowest(j.snapshot)), Path: path, Bytes: 1, Started: int64(j.started)}
		w.publish(o, m.up, graph.LegacyEntry{Chunks: (j.chunks &^ chunks).listing(), Snapshot: &s})
		w.say("  %v, of the first release, acknowledges %v", m.who, j.snapshot)
		if m.up&^w.unwatched()&^w.barelyKnown() != 0 || !w.excludes(lateLegacyBackup) {
			w.acknowledged |= j.snapshot
		}
		o.journal, *j = 0, job{}
	case legacyForgetting:
		j.phase, j.ends, j.chunks = legacyDropping, snapshots&(1<<j.target), chunks
		for s := range each(snapshots &^ j.ends) {
			for piece := range each(w.snapshotPieces[s]) {
				j.chunks &^= w.having(chunks, piece)
			}
		}
		return j.ends != 0 && m.up&w.fenced() == 0
	case legacyDropping:
		w.publish(o, m.up, graph.LegacyEntry{Forgotten: j.ends.ids(), Dropped: j.chunks.ids()})
		w.say("  %v, of the first release, forgets %v and drops %v", m.who, j.ends, j.chunks)
		w.chosen |= j.ends
		if *j = (job{phase: legacyConfirming, chunks: j.chunks, late: m.up&w.unwatched() != 0}); count(m.up) < 2 {
			*j = job{}
		}
	case legacyConfirming:
		w.confirmLegacyDrop(j, m)
		return count(m.up) >= 2
	}
	return true
}

// unwatched gives the holders on which an upgrade need not find what is now written to the log. It has read those that
// have the fence, and may not know of those that have joined or are a new incarnation.
func (w *world) unwatched() holderSet {
	s := w.fenced()
	for h := range each(w.running()) {
		if w.upgradeBegun && w.holders[h].self != w.firstRoster.holders[h] {
			s |= 1 << h
		}
	}
	return s
}

// barelyKnown gives the holders that have joined and that fewer than two older members list. One loss can hide them.
func (w *world) barelyKnown() (s holderSet) {
	for h := range each(w.running() &^ w.older()) {
		listers := 0
		for older := range each(w.members() & w.older()) {
			if w.holders[older].roster.holders[h] != unlisted {
				listers++
			}
		}
		if listers < 2 {
			s |= 1 << h
		}
	}
	return s
}

// older gives the holders that were there from the start.
func (w *world) older() holderSet { return 1<<w.scenario.holders - 1 }

func (w *world) confirmLegacyDrop(j *job, m move) {
	o := &w.writers[m.who]
	for h := range each(m.up) {
		mergeRosters(&o.roster, &w.holders[h].roster)
	}
	grown := holdersOf(w.ringOf(o).Holders)&^w.older() != 0
	switch {
	case grown && count(m.up&w.older()) < 2:
		w.say("  %v reaches too few of the older members", m.who)
	case o.superseded():
		w.say("  %v learns that it was replaced", m.who)
	case j.late && o.peer == w.peers && w.excludes(lateLegacyDrop):
	case j.late && o.peer < w.peers && m.up&w.fenced() == 0 && w.excludes(unheardRecovery):
	default:
		w.say("  %v writes tombstones for %v", m.who, j.chunks)
		w.tombstones |= j.chunks
	}
	*j = job{}
}
