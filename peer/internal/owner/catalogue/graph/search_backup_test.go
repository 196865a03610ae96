package graph_test

import (
	"slices"

	"github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"
)

// phase is what a job does next. The phases that begin with a sync come before planned.
type phase uint8

const (
	idle phase = iota
	beginning
	committing
	judging
	forgetting
	marking
	reviewing
	sharing
	legacyBeginning
	legacyCommitting
	legacyForgetting
	legacyDropping
	legacyConfirming
	planned
	freeing
	removing
)

// job is a running BACKUP, DELETE or checkpoint. Its zero value is no job.
type job struct {
	phase phase
	// target is the pieces that a backup reads, or what a DELETE is asked to end.
	target uint8
	// snapshot is a backup's own, and ends are those that the job ends.
	snapshot, ends, follows snapshotSet
	started, order          int8
	// chunks are those that a backup uses or a prune means to free, and packed is the one that a repack has made.
	chunks, packed chunkSet
	// mark is that of a backup's last entry, or a prune's basis.
	mark uint8
	// late says that a drop of the first release was written on an unwatched holder.
	late bool
	// obsolete has the marks of the entries that a checkpoint removes from the witnesses.
	obsolete  uint64
	witnesses holderSet
}

var path = []byte("/home")

// advance runs the next phase of a job. It reports false if the move's options make no difference or cannot be met.
func (w *world) advance(j *job, m move) bool {
	o := &w.writers[m.who]
	if o.firstRelease {
		return w.advanceLegacy(j, m)
	}
	var answered holderSet
	if j.phase < planned {
		answered = w.sync(m)
	}
	if o.superseded() {
		w.say("  %v learns that it was replaced", m.who)
		o.jobs, *j = [2]job{}, job{}
		return true
	}
	if j.phase < planned && answered == 0 {
		w.say("  %v gives up, since no visit counts", m.who)
		*j = job{}
		return m.options&^brokenOff == 0
	}
	switch j.phase {
	case beginning:
		return w.begin(j, m)
	case committing:
		w.commit(j, m.who, answered)
	case judging:
		w.judge(j, m.who)
	case forgetting:
		return w.forget(j, m.who)
	case marking:
		return w.mark(j, m, answered)
	case planned:
		w.drop(j, m.who)
	case reviewing:
		return w.review(j, m)
	case freeing:
		w.free(j, m.who)
	case sharing:
		w.findObsolete(j, m.who)
	case removing:
		w.removeObsolete(j, m.who)
	}
	return true
}

// having gives those of the chunks that have the piece.
func (w *world) having(chunks chunkSet, piece int) (s chunkSet) {
	for c := range each(chunks) {
		if contains(w.chunkPieces[c], piece) {
			s |= 1 << c
		}
	}
	return s
}

func (w *world) piecesOf(chunks chunkSet) (s pieceSet) {
	for c := range each(chunks) {
		s |= w.chunkPieces[c]
	}
	return s
}

func (o *writer) usable(chunks chunkSet) (s chunkSet) {
	for c := range each(chunks) {
		if o.facts().Usable(chunkID(c)) {
			s |= 1 << c
		}
	}
	return s
}

// upload journals and stores a new chunk.
func (w *world) upload(o *writer, pieces pieceSet) chunkSet {
	c := chunkSet(1) << w.chunks
	w.chunkPieces[w.chunks], o.journal = pieces, o.journal|c
	w.chunks++
	return c
}

// read numbers a backup's snapshot, and finds or makes its chunks. A chunk with a tombstone is reused like any other,
// since a holder that has not heard of it may still have the body.
func (w *world) read(j *job, who writerName, reusable chunkSet) {
	j.snapshot, j.chunks = 1<<w.snapshots, 0
	w.snapshotPieces[w.snapshots] = pieceSet(j.target)
	w.snapshots++
	for piece := range each(j.target) {
		if chunks := w.having(reusable, piece); chunks != 0 {
			j.chunks |= 1 << highest(chunks)
		}
	}
	w.say("  %v reads %v for %v, and reuses %v", who, pieceSet(j.target), j.snapshot, j.chunks)
	if missing := pieceSet(j.target) &^ w.piecesOf(j.chunks); missing != 0 {
		c := w.upload(&w.writers[who], missing)
		j.chunks |= c
		w.say("  %v uploads %v", who, c)
	}
}

func (w *world) now() int64 {
	if w.clockRunsBack {
		return 50 - int64(w.snapshots)
	}
	return 50 + int64(w.snapshots)
}

func (w *world) begin(j *job, m move) bool {
	o := &w.writers[m.who]
	if !o.facts().HasGroup() {
		*j = job{}
		return true
	}
	if m.has(changedContent) {
		// The files have changed since the last pass.
		next := slices.Index(w.contents, pieceSet(j.target)) + 1
		j.target = uint8(w.contents[next%len(w.contents)])
	}
	s := o.facts().Begin(path, w.now())
	j.phase, j.started, j.order, j.follows = committing, int8(s.Started), int8(s.Order), 0
	for _, id := range s.Follows {
		j.follows |= 1 << id[0]
	}
	reusable := o.usable(o.replica.listed | o.journal)
	if m.has(otherChunk) {
		// No holder of a body is reachable.
		w.read(j, m.who, 0)
		return w.piecesOf(reusable)&pieceSet(j.target) != 0
	}
	w.read(j, m.who, reusable)
	return true
}

func (w *world) commit(j *job, who writerName, answered holderSet) {
	o := &w.writers[who]
	if o.usable(j.chunks) != j.chunks {
		w.say("  %v finds a drop, and gives up %v", who, j.snapshot)
		*j = job{phase: beginning, target: j.target, ends: j.ends}
		return
	}
	s := graph.Snapshot{
		ID: snapshotID(lowest(j.snapshot)), Path: path, Bytes: 1, Started: int64(j.started), Order: int64(j.order), Follows: j.follows.ids(),
		Unconfirmed: !w.reached(o, graph.BackupSet, answered),
	}
	w.write(who, graph.Entry{Chunks: (j.chunks &^ o.replica.listed).listing(), Snapshots: []graph.Snapshot{s}}, true)
	w.say("  %v enters %v in its own copy", who, j.snapshot)
	if w.omits == confirmingTheReplacement {
		w.forgetEarlierPasses(j, who)
	}
	o.journal &^= j.chunks
	*j = job{phase: judging, target: j.target, snapshot: j.snapshot, ends: j.ends, chunks: j.chunks, mark: uint8(o.facts().End())}
}

func (w *world) forgetEarlierPasses(j *job, who writerName) {
	if j.ends != 0 {
		w.write(who, graph.Entry{Forgotten: j.ends.ids()}, true)
		w.say("  %v forgets %v, of an earlier pass", who, j.ends)
		w.expired, j.ends = w.expired|j.ends, 0
	}
}

func (w *world) judge(j *job, who writerName) {
	o := &w.writers[who]
	switch o.view().Judge(graph.Mark(j.mark), j.chunks.ids(), w.ringOf(o)) {
	case graph.Confirmed:
		w.say("  %v acknowledges %v", who, j.snapshot)
		if !w.onlyWithRevoked(o, j.mark) {
			w.acknowledged |= j.snapshot
			w.forgetEarlierPasses(j, who)
		}
		*j = job{}
	case graph.Unconfirmed:
		w.say("  %v exits 3 for %v", who, j.snapshot)
		*j = job{}
	case graph.Resend:
		w.say("  %v finds a drop, and must send %v again", who, j.snapshot)
		*j = job{phase: beginning, target: j.target, ends: j.ends | j.snapshot}
	}
}
