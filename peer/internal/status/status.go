// Package status answers "is my data safe right now?" for the web page and
// the metrics. It asks the ring only while someone looks, and the more rarely
// the more there is to ask.
package status

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/events"
)

// An answer of the ring is used for leastLife, and longer for each thing that had to be asked about.
const (
	leastLife     = time.Second
	lifePerMember = 30 * time.Millisecond
	lifePerChunk  = 200 * time.Microsecond
	// For unrestTime after a peer came or went, chunks are counted haste times as often.
	unrestTime = time.Minute
	haste      = 8
	// grace is how long a count is still believed while the next is overdue.
	grace = 5 * time.Second
	// hearsay is how long the responsible peers may still count the copies of a peer that was seen to be down.
	hearsay = 5 * time.Second
)

// Source is the peer that is looked at.
type Source interface {
	// Count asks the ring about the own chunks. It fills in Files, Stale and Warnings.
	Count(ctx context.Context) (client.State, error)
	Members(ctx context.Context) (client.MembersResult, error)
	// Local is cheap, and asks nobody.
	Local() Local
}

// Local is what a peer knows by itself. Its counters start with the peer.
type Local struct {
	Peer client.Status
	// Capacity is nil when unlimited.
	Capacity       *int64
	Used           int64
	Held           int
	Repair         client.Repair
	Schedules      []client.Schedule
	Lookups, Hops  int64
	Sent, Received int64
	// Scrubbed is the fraction of the background pass that is done.
	Scrubbed  float64
	BadCopies int64
}

// Overview is one look at a peer. Its slices are shared, and must not be changed.
type Overview struct {
	Local
	Verdict Verdict
	Backups Backups
	// Counted is when Backups was made, or zero.
	Counted time.Time
	Members []client.Member
}

// count is a summary, with the number of jobs that had ended before it was begun.
type count struct {
	Backups
	ended int
}

// Watch is safe for concurrent use.
type Watch struct {
	source  Source
	journal *events.Journal
	count   *reading[count]
	members *reading[[]client.Member]
	// unrest is when a member was last seen to change its status, and death when one went down, in Unix nanoseconds.
	unrest, death atomic.Int64
	// known belongs to the goroutine that asks the members.
	known []client.Member
}

// New returns a watch that knows nothing until it runs.
func New(source Source, journal *events.Journal) *Watch {
	w := &Watch{source: source, journal: journal}
	w.count, w.members = newReading(w.countChunks), newReading(w.askMembers)
	return w
}

// Run serves Look until ctx ends. It has no timer of its own.
func (w *Watch) Run(ctx context.Context) {
	var both sync.WaitGroup
	both.Go(func() { w.count.run(ctx) })
	both.Go(func() { w.members.run(ctx) })
	both.Wait()
}

// Look waits at most patience for the ring, and then makes do with its last answers.
func (w *Watch) Look(ctx context.Context, patience time.Duration) (o Overview) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	var asking sync.WaitGroup
	asking.Go(func() {
		o.Members, _ = w.members.get(ctx, func(m []client.Member) time.Duration { return leastLife + time.Duration(len(m))*lifePerMember })
	})
	c, at := w.count.get(ctx, w.shelfLife)
	asking.Wait()
	o.Local, o.Backups, o.Counted = w.source.Local(), c.Backups, at
	if time.Since(at) > 2*calmLife(c)+grace || at.Before(time.Unix(0, w.death.Load()).Add(hearsay)) {
		o.Backups.Stale = true
	}
	o.Verdict = judge(o.Backups, o.Schedules)
	return o
}

func calmLife(c count) time.Duration { return leastLife + time.Duration(c.Chunks.Total())*lifePerChunk }

func (w *Watch) shelfLife(c count) time.Duration {
	switch {
	case c.ended != w.journal.Ended():
		return 0
	case c.Stale || time.Since(time.Unix(0, w.unrest.Load())) < unrestTime:
		return max(leastLife, calmLife(c)/haste)
	}
	return calmLife(c)
}

func (w *Watch) countChunks(ctx context.Context) count {
	ended := w.journal.Ended()
	state, err := w.source.Count(ctx)
	if err != nil {
		state.Stale, state.Warnings = true, append(state.Warnings, "cannot read the state of the backups: "+err.Error())
	}
	return count{summarize(state), ended}
}

func (w *Watch) askMembers(ctx context.Context) []client.Member {
	result, err := w.source.Members(ctx)
	if err != nil {
		w.journal.Note(events.Warning, "cannot ask the members: "+err.Error())
		return w.known
	}
	for _, m := range result.Members {
		before := slices.IndexFunc(w.known, func(k client.Member) bool { return k.ID == m.ID })
		if before < 0 || w.known[before].Status == m.Status {
			continue
		}
		w.unrest.Store(time.Now().UnixNano())
		tone := events.Plain
		if m.Status == "down" {
			tone = events.Warning
			w.death.Store(time.Now().UnixNano())
		}
		w.journal.Note(tone, fmt.Sprintf("%s went from %s to %s", m.Name, w.known[before].Status, m.Status))
	}
	w.known = result.Members
	return w.known
}
