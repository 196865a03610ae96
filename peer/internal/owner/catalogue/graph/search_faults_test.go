package graph_test

// vacant gives the name of the next writer that may come to exist.
func (w *world) vacant() (writerName, bool) {
	for i := range w.writers {
		if w.writers[i].replica == nil {
			return writerName(i), true
		}
	}
	return 0, false
}

// applyToOwner makes a move that befalls the catalogue's member, and reports whether it was a possible one of those.
func (w *world) applyToOwner(m move) bool {
	next, room := w.vacant()
	switch m.step {
	case crash:
		w.say("%v crashes and restarts.", m.who)
		w.restart(&w.writers[m.who])
	case clone:
		if !room {
			return false
		}
		w.say("The folder of %v is copied, and runs as %v.", m.who, next)
		w.writers[next] = w.writers[m.who]
		if w.restart(&w.writers[next]); w.writers[next].firstRelease {
			w.upgrade(next)
		}
	case resumeTwice:
		if !room {
			return false
		}
		w.say("The machine of %v is copied with its running jobs, and goes on as %v too.", m.who, next)
		w.writers[next] = w.writers[m.who]
	case recoverOwner:
		if !room {
			return false
		}
		w.say("The kit is recovered as %v, through %v.", next, m.up)
		w.peers++
		through := &w.holders[lowest(m.up)].roster
		through.owner = w.peers
		w.writers[next] = writer{replica: w.empty, writerState: writerState{peer: w.peers, roster: *through}}
	case copyOwner:
		w.say("The folder of A is saved.")
		w.image = w.writers[0]
		w.restart(&w.image)
	case rollBackOwner:
		w.say("The folder of A is put back from the saved copy.")
		w.writers[0] = w.image
	case wipeOwner:
		w.say("%v loses state.db, and gets a roster from %v.", m.who, m.up)
		o := &w.writers[m.who]
		*o = writer{replica: w.empty, writerState: writerState{peer: o.peer, roster: w.holders[lowest(m.up)].roster}}
	case deemAway:
		w.say("%v takes %v to be away.", m.who, m.up)
		w.writers[m.who].away |= m.up
		w.special |= m.up
	case upgrade:
		w.upgrade(m.who)
	default:
		return false
	}
	return true
}

func (w *world) upgrade(who writerName) {
	w.say("%v is upgraded.", who)
	o := &w.writers[who]
	o.firstRelease, o.jobs = false, [2]job{}
	w.importLog(who)
}

// applyToHolders makes a move that befalls holders, and reports whether it was a possible one of those.
func (w *world) applyToHolders(m move) bool {
	const all = ^entrySet(0)
	h, subject := int(m.arg), holderSet(1)<<(m.arg%maxHolders)
	switch m.step {
	case gossip, gossipOne:
		entries := all
		if m.step == gossipOne {
			entries = 1 << m.who
		}
		w.say("%v passes %d of its entries and removals to %v.", subject, count((w.holders[h].entries|w.holders[h].stubs)&entries), m.up)
		w.pass(h, lowest(m.up), entries)
	case gossipRoster:
		w.say("%v compares rosters with %v.", subject, m.up)
		mergeRosters(&w.holders[h].roster, &w.holders[lowest(m.up)].roster)
	case handOver:
		ring := w.ring(w.holders[h].roster, 0)
		if m.up = holdersOf(ring.Holders[:ring.Near]); contains(m.up, h) || m.up&^w.running() != 0 {
			return false
		}
		w.say("%v is no replica any more, passes its entries to %v, and forgets them.", subject, m.up)
		for to := range each(m.up) {
			w.pass(h, to, all)
		}
		w.holders[h].entries = 0
	case join:
		return w.join(lowest(m.up))
	case leave:
		if m.up&w.members() == 0 {
			return false
		}
		w.say("%v leaves, and hands its records to %v.", subject, m.up)
		w.holders[h].roster.holders[h] = former
		for to := range each(m.up) {
			w.pass(h, to, all)
		}
		w.holders[h], w.special, w.thinned = holder{self: former}, w.special|subject, true
	case revoke:
		if m.up&w.members() == 0 || !w.mayLose(h) {
			return false
		}
		w.say("%v is revoked, and %v knows it.", subject, m.up)
		w.holders[h].revoked, w.special = true, w.special|subject
		w.holders[lowest(m.up)].roster.holders[h] = former
	case wipeHolder:
		h = lowest(m.up)
		if !w.mayLose(h) {
			return false
		}
		w.say("%v loses state.db or is recovered, and is a new incarnation.", m.up)
		at := &w.holders[h]
		at.self++
		at.records, w.special = records{roster: w.firstRoster}, w.special|m.up
		at.roster.holders[h] = at.self
	case copyHolder:
		w.say("The folder of %v is saved.", m.up)
		w.holders[lowest(m.up)].image = w.holders[lowest(m.up)].records
	case rollBackHolder:
		h = lowest(m.up)
		at := &w.holders[h]
		if at.image.roster.holders[h] != at.self || !w.mayLose(h) {
			return false
		}
		w.say("The folder of %v is put back from the saved copy.", m.up)
		at.undone, at.records = at.records, at.image
		at.undone.entries &^= at.entries
	default:
		return false
	}
	return true
}

func (w *world) join(through int) bool {
	for h := range w.holders {
		if w.holders[h].self == unlisted {
			w.say("%v joins through %v.", holderSet(1)<<h, holderSet(1)<<through)
			w.holders[through].roster.holders[h] = 1
			w.holders[h] = holder{self: 1, records: records{roster: w.holders[through].roster}}
			w.special |= 1 << h
			return true
		}
	}
	return false
}

// onlyWithRevoked reports whether a revoked holder is the only one that a writer has heard since the mark. In a group of
// two that confirms a backup, and the revocation then destroys its only copy, which is beyond the degree.
func (w *world) onlyWithRevoked(o *writer, mark uint8) bool {
	var heard holderSet
	for h := range each(w.running()) {
		if o.heard[h][w.holders[h].self-1] > mark {
			heard |= 1 << h
		}
	}
	return count(heard) == 1 && heard&w.members() == 0
}

// mayLose counts the loss of a holder's records, and reports whether the degree allows it. With three holders or more,
// a backup is on two, so one loss is allowed at any time. Another is allowed once repair has copied all that the holder has.
func (w *world) mayLose(h int) bool {
	only, others := w.holders[h].entries, w.members()&^(1<<h)
	if w.firstReleaseOwner {
		others &^= w.barelyKnown()
	}
	for other := range each(others) {
		only &^= w.holders[other].entries
	}
	w.losses++
	return !w.holders[h].revoked && count(w.members()) > 2 && (w.losses == 1 && !w.thinned && w.scenario.holders > 2 || only == 0)
}
