// Package status answers "is my data safe right now?" with one list of problems, which STATE, VERIFY, the web page and
// the metrics all show. A Watch gathers the Facts, and Assess applies one rule for each kind of problem to them.
//
// The ring is asked only when somebody looks, and its answers are cached longer the more chunks and members there are.
package status

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/events"
	"github.com/ringvault/ringvault/protocol"
)

// An answer of the ring is cached for minAge, plus a little for each member or chunk that was asked about.
const (
	minAge       = time.Second
	agePerMember = 30 * time.Millisecond
	agePerChunk  = 200 * time.Microsecond
	// For churnTime after a peer came or went, chunks are counted churnFactor times as often.
	churnTime   = time.Minute
	churnFactor = 8
	// grace is how long an answer is still believed while the next is overdue.
	grace = 5 * time.Second
	// shortfallTime is how long a count below the degree stands while no newer one has ended.
	shortfallTime = 15 * time.Minute
	// detectionTime is how long the responsible peers may still count the copies of a peer that has failed to answer, and
	// returnTime how long they may miss those of one that is back.
	detectionTime = 8 * time.Second
	returnTime    = 2 * time.Second
	// startTime is how long a peer that has started may take to find the problems of foundLate again.
	startTime = time.Minute
)

// foundLate has the kinds of problem that only the peer's background work finds, and so are missing just after a start.
var foundLate = []client.Kind{"catalogue_unheard", "repair_blocked", "space_not_freed"}

// Source is the peer whose status is shown. Only Recount and Probe ask the ring.
type Source interface {
	// Recount has the own chunks counted, and reports whether all were.
	Recount(ctx context.Context) bool
	// Describe gives the backups as last counted. A chunk that was last found below its degree before the given time is
	// unknown. With listChunks, each path has its list of chunks.
	Describe(countedSince time.Time, listChunks bool) (Backups, error)
	// Roster lists the members. Those that have a place on the ring are "down".
	Roster() []client.Member
	// Probe asks a member for its space, within a bounded time.
	Probe(ctx context.Context, m client.Member) (protocol.Space, error)
	// Suspect reports whether a call to the member has failed, and nothing has been heard from it since.
	Suspect(m client.Member) bool
	// Successors gives the IDs of this peer's successors, and a channel that is closed when they may have changed.
	Successors() ([]client.ID, <-chan struct{})
	Local() Local
}

// Overview is a peer's status at one moment. Its slices are shared, and must not be changed.
type Overview struct {
	Facts
	Assessment
	// Counted is when the chunks were last counted, or zero.
	Counted time.Time
	// BadCopies counts the damaged copies that were found on this peer since it started.
	BadCopies int64
}

// Watch gathers the facts for everyone who looks, and dates the problems. It never calls a count safe that is out of
// date. It is safe for concurrent use.
type Watch struct {
	source     Source
	journal    *events.Journal
	memory     *memory
	counter    *counter
	attendance *attendance
	started    time.Time
	// chunks is the number of own chunks when they were last described.
	chunks, badCopies atomic.Int64

	mu sync.Mutex // guards the fields below
	// described is the last description without lists of chunks. It was made at describedAt, from describedOf.
	described   Backups
	describedAt time.Time
	describedOf basis
	// uncountedSince is when the present run of looks without a fresh count began, or zero.
	uncountedSince time.Time
}

// basis is all that makes a description of the backups out of date when it changes.
type basis struct {
	count  count
	jobs   int
	lastUp time.Time
}

// New returns a watch that asks nobody until it runs. It keeps what must outlast a restart on the shelf.
func New(source Source, journal *events.Journal, shelf Shelf, log *slog.Logger) *Watch {
	w := &Watch{source: source, journal: journal, memory: openMemory(shelf, log), started: wallClock()}
	w.counter = &counter{recount: source.Recount, jobs: journal.Ended, limit: w.countLimit, wanted: make(chan struct{}, 1)}
	w.attendance = &attendance{source: source, journal: journal, memory: w.memory, answers: map[client.ID]*answer{}}
	journal.Observe(func(e events.Event) {
		if removed, ok := e.(events.BodiesRemoved); ok && removed.Reason == events.Damaged {
			w.badCopies.Add(int64(len(removed.Chunks)))
			w.memory.addOwnRot(len(removed.Chunks), wallClock())
		}
	})
	return w
}

// Run serves those who look until ctx ends. It has no timer of its own.
func (w *Watch) Run(ctx context.Context) {
	var all sync.WaitGroup
	for _, loop := range []func(context.Context){w.counter.run, w.attendance.run, w.attendance.follow, w.memory.run} {
		all.Go(func() { loop(ctx) })
	}
	all.Wait()
}

// Scrubbed ends the warning of rot, after a SCRUB that began at the given time has found none.
func (w *Watch) Scrubbed(began time.Time) { w.memory.clearOwnRot(began) }

// Look gives an overview without lists of chunks, for those who look again and again. It waits at most timeout for the
// ring, and then uses the ring's last answers.
func (w *Watch) Look(ctx context.Context, timeout time.Duration) (Overview, error) {
	return w.look(ctx, timeout, false)
}

// LookAnew is Look for STATE. It lists each path's chunks, and takes a cached count only if there are very many.
func (w *Watch) LookAnew(ctx context.Context, timeout time.Duration) (Overview, error) {
	return w.look(ctx, timeout, true)
}

func (w *Watch) look(ctx context.Context, timeout time.Duration, anew bool) (o Overview, err error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	var r roll
	var asking sync.WaitGroup
	asking.Go(func() {
		r = w.attendance.call(ctx, func(members int) time.Duration {
			if anew && w.chunks.Load() > 0 {
				return 0
			}
			return membersAge(members)
		})
	})
	c := w.counter.get(ctx, func(c count) time.Duration {
		if anew {
			return w.maxAge(c) - minAge
		}
		return w.maxAge(c)
	})
	asking.Wait()

	o.Facts, o.Counted, o.BadCopies = w.gather(r), c.ended, w.badCopies.Load()
	believed := 2*w.idleAge() + grace
	recent := c.sure && younger(c.ended, believed)
	o.Fresh = recent && len(o.others("unknown")) == 0 && !slices.ContainsFunc(o.others("down"), func(m Member) bool {
		return c.began.Before(m.OffSince.Add(detectionTime)) && !m.OffSince.After(o.Now)
	})
	// A count that outlasts the wait must not hide a shortfall, unless a holder has returned since that was found.
	countedSince := o.Now.Add(-max(believed, shortfallTime))
	if recent {
		countedSince = c.began
	} else if r.lastUp.After(countedSince) && !r.lastUp.After(o.Now) {
		countedSince = r.lastUp
	}
	// While every holder is up, a shortfall that was counted before the last one had settled in proves nothing.
	if settled := r.lastUp.Add(returnTime); len(o.others("down")) == 0 && settled.After(countedSince) && !r.lastUp.After(o.Now) {
		countedSince = settled
	}
	if o.Backups, err = w.describe(basis{c, w.journal.Ended(), r.lastUp}, countedSince, anew); err != nil {
		return o, fmt.Errorf("cannot read the state of the backups: %w", err)
	}
	o.Assessment = Assess(o.Facts)
	w.date(o)
	return o, nil
}

// gather gives the facts but for those about the backups.
func (w *Watch) gather(r roll) Facts {
	f := Facts{Now: wallClock(), Local: w.source.Local(), Members: r.members}
	f.Revoked = f.Revoked || r.revoked
	f.Jobs, _ = w.journal.Jobs()
	f.OwnRot, f.Rot = w.memory.rot()
	return f
}

func (w *Watch) describe(of basis, countedSince time.Time, listChunks bool) (Backups, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !listChunks && of == w.describedOf && younger(w.describedAt, w.maxAge(of.count)) {
		return w.described, nil
	}
	b, err := w.source.Describe(countedSince, listChunks)
	if err != nil {
		return b, err
	}
	if w.chunks.Store(int64(b.Chunks.Total())); !listChunks {
		w.described, w.describedAt, w.describedOf = b, wallClock(), of
	}
	return b, nil
}

// date sets the beginnings of the problems. A problem that is missing from a list that lacks facts may not have ended.
func (w *Watch) date(o Overview) {
	uncounted := slices.IndexFunc(o.Problems, func(p client.Finding) bool { return p.Kind == notCounted })
	w.memory.date(o.Problems, func(kind client.Kind) bool {
		return uncounted < 0 && (!younger(w.started, startTime) || !slices.Contains(foundLate, kind))
	})
	w.mu.Lock()
	defer w.mu.Unlock()
	if uncounted < 0 {
		w.uncountedSince = time.Time{}
		return
	}
	if w.uncountedSince.IsZero() {
		w.uncountedSince = o.Now
	}
	o.Problems[uncounted].Since = w.uncountedSince
}

func membersAge(members int) time.Duration { return minAge + time.Duration(members)*agePerMember }

func (w *Watch) idleAge() time.Duration { return minAge + time.Duration(w.chunks.Load())*agePerChunk }

// countLimit bounds the wait for one count.
func (w *Watch) countLimit() time.Duration {
	return countTime + time.Duration(w.chunks.Load())*countTimePerChunk
}

// maxAge is how long a count is cached.
func (w *Watch) maxAge(c count) time.Duration {
	if !c.sure || w.attendance.changedWithin(churnTime) {
		return max(minAge, w.idleAge()/churnFactor)
	}
	return w.idleAge()
}
