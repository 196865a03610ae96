package graph_test

import "fmt"

// step is a kind of move.
type step uint8

const (
	// proceed runs the next phase of a job, and endVisit the read of an open visit. They have no budget.
	proceed step = iota
	endVisit
	// backUp and deleteSome run the first phase of a job. A whole job runs all phases at once, with the same holders up.
	backUp
	deleteSome
	wholeBackup
	wholeDelete
	checkpoint
	syncOnly
	// beginVisit writes to one holder. Unless endVisit follows, the visit is broken off.
	beginVisit
	// breakOff is the budget of the option brokenOff.
	breakOff
	gossip
	// gossipOne passes on a single entry, which leaves gaps.
	gossipOne
	gossipRoster
	handOver
	copyOwner
	copyHolder
	upgrade
	// The steps from here on are also charged to the budget of faults.
	crash
	clone
	resumeTwice
	recoverOwner
	rollBackOwner
	wipeOwner
	join
	leave
	revoke
	wipeHolder
	rollBackHolder
	deemAway
	faults
)

// budget says how often each step may be taken.
type budget [faults + 1]uint8

// The options of a move.
const (
	// otherChunk makes a backup upload what it could reuse, and a prune prefer the oldest of duplicates.
	otherChunk = 1 << iota
	repacking
	// brokenOff ends a sync after one visit to each holder.
	brokenOff
	// changedContent makes a backup's next pass read other pieces.
	changedContent
)

// move is one step with all its choices.
type move struct {
	step step
	who  writerName
	// up are the holders that answer.
	up holderSet
	// arg is the number of a job or a holder, or a job's target.
	arg     uint8
	options uint8
}

func (m move) has(option uint8) bool { return m.options&option != 0 }

func (w *world) allows(s step) bool {
	return s <= endVisit || w.left[s] > 0 && (s < crash || w.left[faults] > 0)
}

// none is the choice of holders for a move that needs none.
var none = []holderSet{0}

// subsets lists the sets of running holders that may answer, but only one of those that differ by holders that can swap
// places. The empty set is left out, since a job that reaches nobody ends as if it had never gone on.
func (w *world) subsets() (all []holderSet) {
	var hashes [maxHolders]uint64
	all = append(make([]holderSet, 0, 32), 0)
	for h := range each(w.running()) {
		hashes[h] = w.hashHolder(h)
		var twins holderSet
		for other := range h {
			if hashes[other] == hashes[h] {
				twins |= 1 << other
			}
		}
		for _, s := range all {
			if s&twins == twins {
				all = append(all, s|1<<h)
			}
		}
	}
	return all[1:]
}

// moves lists the moves that may be possible.
func (w *world) moves(moves []move) []move {
	subsets := w.subsets()
	add := func(m move, ups []holderSet, options uint8) {
		if !w.allows(m.step) {
			return
		}
		for m.options = 0; m.options <= options; m.options++ {
			for _, m.up = range ups {
				if m.options&^options == 0 {
					moves = append(moves, m)
				}
			}
		}
	}
	var singles []holderSet
	for _, s := range subsets {
		if count(s) == 1 {
			singles = append(singles, s)
		}
	}
	for i := range w.writers {
		o, who := &w.writers[i], writerName(i)
		if o.replica == nil || o.superseded() {
			continue
		}
		w.jobMoves(who, subsets, add)
		if o.firstRelease {
			add(move{step: upgrade, who: who}, none, 0)
			add(move{step: clone, who: who}, none, 0)
			continue
		}
		if o.open.holder == 0 {
			add(move{step: beginVisit, who: who}, singles, 0)
		} else {
			add(move{step: endVisit, who: who}, none, 0)
		}
		for _, s := range []step{crash, clone, resumeTwice} {
			add(move{step: s, who: who}, none, 0)
		}
		add(move{step: wipeOwner, who: who}, singles, 0)
		add(move{step: deemAway, who: who}, singles, 0)
	}
	add(move{step: copyOwner}, none, 0)
	add(move{step: rollBackOwner}, none, 0)
	for _, s := range []step{recoverOwner, join, wipeHolder, copyHolder, rollBackHolder} {
		add(move{step: s}, singles, 0)
	}
	for _, from := range singles {
		w.holderMoves(lowest(from), add)
	}
	return moves
}

func (w *world) jobMoves(who writerName, subsets []holderSet, add func(move, []holderSet, uint8)) {
	o := &w.writers[who]
	var broken uint8
	if w.allows(breakOff) {
		broken = brokenOff
	}
	for i, j := range o.jobs {
		m := move{step: proceed, who: who, arg: uint8(i)}
		switch j.phase {
		case idle:
		case planned, freeing, removing:
			add(m, none, 0)
		case marking:
			add(m, subsets, broken|w.options)
		case beginning:
			if len(w.contents) > 1 {
				add(m, subsets, broken|w.options&otherChunk|changedContent)
				break
			}
			fallthrough
		case reviewing:
			add(m, subsets, broken|w.options&otherChunk)
		default:
			add(m, subsets, broken)
		}
	}
	if !o.firstRelease {
		add(move{step: syncOnly, who: who}, subsets, broken)
	}
	if w.freeJob(o) == nil {
		return
	}
	for _, content := range w.contents {
		add(move{step: backUp, who: who, arg: uint8(content)}, subsets, broken|w.options&otherChunk)
		add(move{step: wholeBackup, who: who, arg: uint8(content)}, subsets, w.options&otherChunk)
	}
	if !o.firstRelease {
		add(move{step: checkpoint, who: who}, subsets, broken)
	}
	// A writer runs one prune at a time.
	for _, j := range o.jobs {
		if j.phase == marking || j.phase == planned || j.phase == reviewing || j.phase == freeing {
			return
		}
	}
	for _, target := range w.targets {
		add(move{step: deleteSome, who: who, arg: target}, subsets, broken)
		add(move{step: wholeDelete, who: who, arg: target}, subsets, w.options)
	}
}

// holderMoves adds the moves in which one holder deals with others.
func (w *world) holderMoves(h int, add func(move, []holderSet, uint8)) {
	add(move{step: handOver, arg: uint8(h)}, none, 0)
	others := w.running() &^ (1 << h)
	for s := others; s != 0; s = (s - 1) & others {
		ups := []holderSet{s}
		add(move{step: leave, arg: uint8(h)}, ups, 0)
		if count(s) > 1 {
			continue
		}
		add(move{step: revoke, arg: uint8(h)}, ups, 0)
		add(move{step: gossip, arg: uint8(h)}, ups, 0)
		add(move{step: gossipRoster, arg: uint8(h)}, ups, 0)
		for i := range each(w.holders[h].entries&^w.holders[lowest(s)].entries | w.holders[h].stubs) {
			// The move has no other room for the entry's number.
			add(move{step: gossipOne, who: writerName(i), arg: uint8(h)}, ups, 0)
		}
	}
}

func (w *world) freeJob(o *writer) *job {
	if o.jobs[0].phase == idle && (w.twoJobs || o.jobs[1].phase == idle) {
		return &o.jobs[0]
	}
	if w.twoJobs && o.jobs[1].phase == idle && !o.firstRelease {
		return &o.jobs[1]
	}
	return nil
}

// apply makes a move. If it reports false, the move is impossible or the same as another, and the world is spoilt.
func (w *world) apply(m move) bool {
	if m.step > endVisit {
		w.left[m.step]--
	}
	if m.step >= crash {
		w.left[faults]--
	}
	if m.has(brokenOff) {
		w.left[breakOff]--
		w.say("The next sync is broken off after one round.")
	}
	switch m.step {
	case proceed:
		j := &w.writers[m.who].jobs[m.arg]
		if j.phase < planned {
			w.say("%v goes on, and reaches %v.", m.who, m.up)
		} else {
			w.say("%v goes on.", m.who)
		}
		return w.advance(j, m)
	case backUp, wholeBackup, deleteSome, wholeDelete, checkpoint:
		return w.start(m)
	case syncOnly:
		w.say("%v syncs, and reaches %v.", m.who, m.up)
		w.sync(m)
		return true
	case beginVisit:
		o := &w.writers[m.who]
		if w.contacts(o)&m.up == 0 {
			return false
		}
		w.say("%v begins a visit to %v, and writes.", m.who, m.up)
		o.open = w.push(m.who, lowest(m.up))
		return true
	case endVisit:
		o := &w.writers[m.who]
		w.say("%v ends its visit to %v, and reads.", m.who, o.open.holder)
		if o.open.holder&w.running() != 0 {
			w.pull(o, o.open)
		}
		o.open = openVisit{}
		return true
	}
	return w.applyToOwner(m) || w.applyToHolders(m)
}

// request prints a job's target as its command.
type request job

func (r request) String() string {
	switch {
	case r.phase == sharing:
		return "a checkpoint"
	case r.phase == beginning || r.phase == legacyBeginning:
		return "a BACKUP"
	case r.target == keepLast:
		return "a DELETE with --keep-last 1"
	case r.target == nothing:
		return "a prune"
	case r.target == everything:
		return "a DELETE of all snapshots"
	}
	return fmt.Sprint("a DELETE of ", snapshotSet(1)<<r.target)
}

func (w *world) start(m move) bool {
	o := &w.writers[m.who]
	j := w.freeJob(o)
	switch backup := m.step == backUp || m.step == wholeBackup; {
	case m.step == checkpoint:
		if len(o.facts().Gaps()) > 0 {
			return false
		}
		w.write(m.who, o.facts().Checkpoint(o.replica.listed.listing()), true)
		*j = job{phase: sharing}
	case backup && o.firstRelease:
		*j = job{phase: legacyBeginning, target: m.arg}
	case backup:
		*j = job{phase: beginning, target: m.arg}
	case o.firstRelease:
		*j = job{phase: legacyForgetting, target: m.arg}
	default:
		*j = job{phase: forgetting, target: m.arg}
	}
	whole := m.step == wholeBackup || m.step == wholeDelete
	if w.story != nil {
		w.say("%v %s %v, and reaches %v.", m.who, map[bool]string{false: "starts", true: "runs"}[whole], request(*j), m.up)
	}
	return w.advance(j, m) && (!whole || w.finish(j, m))
}

// maxPhases is more than a job needs unless it waits for witnesses.
const maxPhases = 10

// finish runs the rest of a job with the same holders up.
func (w *world) finish(j *job, m move) bool {
	for range maxPhases {
		if j.phase == idle {
			break
		}
		if j.phase != marking {
			next := m
			next.options = 0
			if !w.advance(j, next) {
				return false
			}
		} else if !w.advance(j, m) {
			return false
		}
	}
	*j = job{}
	return true
}
