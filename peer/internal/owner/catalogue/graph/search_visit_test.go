package graph_test

import "github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"

// openVisit is a visit that has written and not yet read. Its set of holders has one element, or none if there is no visit.
type openVisit struct {
	holder  holderSet
	listing listing
	mark    uint8
}

func (w *world) ringOf(o *writer) graph.Ring { return w.ring(o.roster, o.away) }

func (w *world) contacts(o *writer) holderSet { return holdersOf(o.facts().Contacts(w.ringOf(o))) }

func among(s holderSet) graph.Answered {
	return func(w graph.Witness) bool { return contains(s, int(w.Member[0])) }
}

func (w *world) reached(o *writer, s graph.Set, answered holderSet) bool {
	return o.view().Reached(s, among(answered), w.ringOf(o))
}

func (w *world) store(h int, entries entrySet) {
	at := &w.holders[h]
	at.entries |= w.lacking(at.entries, entries&^at.stubs)
}

func mergeRosters(a, b *roster) {
	*a = a.merged(*b)
	*b = *a
}

// push is the first half of a visit, which writes.
func (w *world) push(who writerName, h int) openVisit {
	o := &w.writers[who]
	visit := openVisit{1 << h, o.roster.holders[h], uint8(o.facts().End())}
	if w.firstReleaseOwner {
		w.readLog(who, h)
	}
	offered := o.entries &^ w.holders[h].entries &^ w.legacy(o.entries)
	for i := range each(offered) {
		if o.facts().Covered(w.entries[i].ID) {
			offered &^= 1 << i
		}
	}
	w.store(h, offered)
	return visit
}

// pull is the second half of a visit, which reads. It reports whether the visit counts.
func (w *world) pull(o *writer, visit openVisit) bool {
	h := lowest(visit.holder)
	at := &w.holders[h]
	w.learn(o, w.lacking(o.entries, at.entries&^w.legacy(at.entries)), false)
	mergeRosters(&o.roster, &at.roster)
	o.away &^= visit.holder
	if o.roster.holders[h] != visit.listing {
		return false
	}
	misled := at.undone.entries&^o.entries != 0 || o.roster.merged(at.undone.roster) != o.roster
	if misled && w.excludes(rolledBackWitness) {
		return false
	}
	heard := &o.heard[h][visit.listing-1]
	*heard = max(*heard, visit.mark+1)
	return true
}

// maxRounds is far more than any sync needs.
const maxRounds = 16

// sync visits the contacts that are up until there is nothing to learn or to regroup, or only once each if it is broken
// off. It gives those that answered.
func (w *world) sync(m move) (answered holderSet) {
	o := &w.writers[m.who]
	for round := 0; !o.superseded(); round++ {
		if round == maxRounds {
			w.fail("the sync of %v does not end", m.who)
			break
		}
		replica, roster := o.replica, o.roster
		for h := range each(w.contacts(o) & m.up) {
			if !o.superseded() && o.roster.holders[h] != former && w.pull(o, w.push(m.who, h)) {
				answered |= 1 << h
			}
		}
		if m.has(brokenOff) || replica == o.replica && roster == o.roster && (answered == 0 || !w.regroup(m.who)) {
			break
		}
	}
	if answered != 0 && !o.superseded() {
		w.checkRead(m.who, answered)
	}
	return answered
}

// regroup takes the next step towards a single group, and reports whether one was due.
func (w *world) regroup(who writerName) bool {
	o := &w.writers[who]
	w.random = nameSource{uint8(who), w.drawn[who]}
	facts, due, err := o.view().Regroup(w.ringOf(o), &w.random)
	if err != nil {
		panic(err)
	}
	if !due {
		return false
	}
	w.drawn[who] = w.random.drawn
	if !o.facts().HasGroup() {
		if w.founder == [maxHolders]listing{} {
			w.founder = o.roster.holders
		}
		w.foundersDiffer = w.foundersDiffer || w.founder != o.roster.holders
	}
	for _, group := range facts.Groups {
		var witnesses holderSet
		for _, witness := range group.Witnesses {
			witnesses |= 1 << witness.Member[0]
		}
		w.special |= w.running() &^ witnesses
		w.say("  %v proposes the group %v", who, witnesses)
	}
	if len(facts.Retired) > 0 {
		w.say("  %v retires the older groups", who)
	}
	w.write(who, facts, true)
	return true
}

// pass gives one holder what another has of the entries, with its stubs, its fence and its roster.
func (w *world) pass(from, to int, entries entrySet) {
	a, b := &w.holders[from], &w.holders[to]
	w.store(to, a.entries&entries)
	w.erase(to, a.stubs&entries)
	b.fenced, b.roster = b.fenced || a.fenced, b.roster.merged(a.roster)
}

// erase removes entries from a holder.
func (w *world) erase(h int, entries entrySet) {
	w.holders[h].entries &^= entries
	if w.firstReleaseHolders {
		w.holders[h].stubs |= entries
	}
}
