package graph_test

import (
	"slices"

	"github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"
)

// promised gives the snapshots that every complete reading must list.
func (w *world) promised() snapshotSet { return w.acknowledged &^ w.chosen &^ w.expired }

// checkRead follows every sync, since any could be that of a RESTORE.
func (w *world) checkRead(who writerName, answered holderSet) {
	o := &w.writers[who]
	listed := setOf(o.facts().Snapshots())
	if highest(w.promised()) <= highest(listed) {
		return
	}
	unrelated := w.foundersDiffer && w.lacksFirstGroup(o) && w.excludes(differentFounders)
	if w.reached(o, graph.DropSet, answered) && !unrelated || len(o.view().Awaited(among(answered), w.ringOf(o))) == 0 {
		w.fail("STALE: %v lists %v without a warning, though %v is acknowledged", who, listed, w.promised()&^listed)
	}
}

// lacksFirstGroup reports whether the writer is unaware of a group that replaces no other.
func (w *world) lacksFirstGroup(o *writer) bool {
	return slices.ContainsFunc(w.entries, func(e *entry) bool {
		return len(e.Groups) == 1 && len(e.Groups[0].Replaces) == 0 && !e.Checkpoint && !o.facts().Has(e.ID) && !o.facts().Covered(e.ID)
	})
}

// restorable gives those of the snapshots whose pieces are all in chunks that the writer knows and that have no tombstone.
func (w *world) restorable(o *writer, snapshots snapshotSet) (s snapshotSet) {
	pieces := w.piecesOf(o.index() &^ w.tombstones)
	for i := range each(snapshots) {
		if w.snapshotPieces[i]&^pieces == 0 {
			s |= 1 << i
		}
	}
	return s
}

// checkList checks the snapshots of a writer that has heard every holder.
func (w *world) checkList(who writerName) {
	o := &w.writers[who]
	all := o.facts().Snapshots()
	listed := setOf(all)
	whole := w.restorable(o, listed)
	switch {
	case w.promised()&^listed != 0:
		w.fail("LOST: %v does not list the acknowledged %v", who, w.promised()&^listed)
	case w.acknowledged&listed&^whole != 0:
		w.fail("LOST: %v cannot restore the acknowledged %v", who, w.acknowledged&listed&^whole)
	case w.deleted&listed != 0:
		w.fail("RETURNED: %v lists the deleted %v", who, w.deleted&listed)
	case len(all) > 0 && int(all[len(all)-1].ID[0]) != highest(listed) && !all[len(all)-1].Fork:
		w.fail("OLDER: %v takes %v for the newest of %v, and announces no fork", who, setOf(all[len(all)-1:]), listed)
	case highest(w.acknowledged) > highest(whole|w.chosen):
		w.fail("EXPIRED: the acknowledged %v is ended, and %v can restore nothing as new", snapshotSet(1)<<highest(w.acknowledged), who)
	}
}

// checkDelete runs a DELETE with all holders up. It must finish, and leave only chunks that are needed.
func (w *world) checkDelete(who writerName, target uint8) {
	o, m := &w.writers[who], move{who: who, up: w.running()}
	j := job{phase: forgetting, target: target}
	if !w.advance(&j, m) {
		return
	}
	listed := setOf(o.facts().Snapshots())
	// Only a snapshot that was never acknowledged gets here with a piece that is lost.
	if _, broken := w.keepers(o, listed, false); broken != 0 {
		w.write(who, graph.Entry{Damaged: broken.ids()}, true)
	}
	w.finish(&j, m)
	kept, _ := w.keepers(o, listed, false)
	if left := (o.replica.listed | o.journal) &^ kept &^ w.tombstones; left != 0 || !w.reached(o, graph.DropSet, m.up) {
		w.fail("STUCK: %v cannot finish a DELETE with all holders up, and leaves %v", who, left)
	}
	w.checkList(who)
}

// heal brings all holders back and lets them exchange all that they have.
func (w *world) heal() {
	members := w.members()
	for h := range w.holders {
		if w.holders[h].undone = (records{}); w.holders[h].revoked {
			w.holders[h].self = former
		}
	}
	first := lowest(members)
	for h := range each(members) {
		w.pass(h, first, ^entrySet(0))
	}
	for h := range each(members) {
		w.erase(first, w.holders[h].stubs)
	}
	// If all who knew that a member is gone have lost their records, it is revoked again.
	for h := range w.holders {
		if w.holders[h].self == former {
			w.holders[first].roster.holders[h] = former
		}
	}
	for h := range each(members) {
		w.holders[h].records = w.holders[first].records
	}
}

// check tests the promises on a copy of the world in which all holders are back and all jobs have been cut off. It
// tests each writer, and one that is recovered, both without and with the entries that only the writers have.
func (w *world) check() (fault string) {
	healed := *w
	healed.heal()
	first := lowest(healed.running())
	const fresh = maxWriters - 1
	recovered, complete := healed, false
	recovered.writers[fresh] = writer{replica: w.empty, writerState: writerState{peer: w.peers + 1, roster: healed.holders[first].roster}}
	recovered.writers[fresh].roster.owner = w.peers + 1
	fault = recovered.checkWriter(fresh, "a recovered peer")
	for i := range w.writers {
		o := &w.writers[i]
		if fault == "" && o.replica != nil && !o.firstRelease && o.peer >= max(o.roster.owner, healed.holders[first].roster.owner) {
			fault = healed.checkWriter(writerName(i), "the writer")
			if unsent := o.entries &^ w.legacy(o.entries); unsent&^recovered.holders[first].entries != 0 {
				for h := range each(healed.running()) {
					recovered.store(h, unsent)
				}
				complete = true
			}
		}
	}
	if fault == "" && complete {
		fault = recovered.checkWriter(fresh, "the writers send what they have, and a recovered peer")
	}
	return fault
}

// checkWriter runs the checks of one writer on a copy of a healed world, unless an equal one has passed them.
func (w *world) checkWriter(who writerName, role string) (fault string) {
	o := w.writers[who]
	all := &w.holders[lowest(w.running())].records
	o.jobs, o.open, o.away, o.roster = [2]job{}, openVisit{}, 0, o.roster.merged(all.roster)
	// Earlier visits matter only to the fence, since every holder is now visited again.
	key := mix(hashOf(w.truth), w.hashWriter(&o), w.hashRecords(all))
	if o.facts().Upgrading() {
		key = mix(key, hashOf(o.heard))
	}
	if w.story == nil && !w.checked.add(key) {
		return ""
	}
	c := *w
	c.writers[who] = o
	if w.story != nil {
		c.story = new([]string)
	}
	c.say("All holders are back, and %s %v syncs and deletes.", role, who)
	c.sync(move{who: who, up: c.running()})
	c.checkList(who)
	for _, target := range []uint8{nothing, keepLast, everything} {
		if c.fault == "" {
			c.checkDelete(who, target)
		}
	}
	if c.fault != "" && w.story != nil {
		*w.story = append(*w.story, *c.story...)
	}
	return c.fault
}
