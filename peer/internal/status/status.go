// Package status answers "is my data safe right now?" for the web page and the metrics. It asks the ring only when one
// of them makes a request, and caches the answer longer the more chunks and members there are.
package status

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/events"
)

// An answer of the ring is cached for minAge, plus a little for each member or chunk that was asked about.
const (
	minAge       = time.Second
	agePerMember = 30 * time.Millisecond
	agePerChunk  = 200 * time.Microsecond
	// For churnTime after a peer came or went, chunks are counted churnFactor times as often.
	churnTime   = time.Minute
	churnFactor = 8
	// grace is how long a count is still believed while the next is overdue.
	grace = 5 * time.Second
	// detectionTime is how long the responsible peers may still count the copies of a peer that was seen to be down.
	detectionTime = 5 * time.Second
)

// Source is the peer whose status is shown.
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

// Overview is a peer's status at one moment. Its slices are shared, and must not be changed.
type Overview struct {
	Local
	Verdict Verdict
	Backups Backups
	// Counted is when Backups was made, or zero.
	Counted time.Time
	Members []client.Member
}

// count is a summary of the backups, with the number of jobs ended before it began. A later job makes it out of date.
type count struct {
	Backups
	ended int
}

// Watch keeps the latest count of the own chunks and the latest answers of the members, and gives them with a verdict.
// It never calls a count safe that is out of date. It is safe for concurrent use.
type Watch struct {
	source  Source
	journal *events.Journal
	count   *cached[count]
	members *cached[[]client.Member]
	// lastChange is when a member was last seen to change status, and lastDown to go down, in Unix nanoseconds.
	lastChange, lastDown atomic.Int64
	// known has the members' last statuses. Only askMembers uses it.
	known []client.Member
}

// New returns a watch that knows nothing until it runs.
func New(source Source, journal *events.Journal) *Watch {
	w := &Watch{source: source, journal: journal}
	w.count, w.members = newCached(w.countChunks), newCached(w.askMembers)
	return w
}

// Run serves Look until ctx ends. It has no timer of its own.
func (w *Watch) Run(ctx context.Context) {
	var both sync.WaitGroup
	both.Go(func() { w.count.run(ctx) })
	both.Go(func() { w.members.run(ctx) })
	both.Wait()
}

// Look gives an overview. It waits at most timeout for the ring, and then uses the ring's last answers.
func (w *Watch) Look(ctx context.Context, timeout time.Duration) (o Overview) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	var asking sync.WaitGroup
	asking.Go(func() {
		o.Members, _ = w.members.get(ctx, func(m []client.Member) time.Duration { return minAge + time.Duration(len(m))*agePerMember })
	})
	c, at := w.count.get(ctx, w.maxAge)
	asking.Wait()
	o.Local, o.Backups, o.Counted = w.source.Local(), c.Backups, at
	if time.Since(at) > 2*idleMaxAge(c)+grace || at.Before(time.Unix(0, w.lastDown.Load()).Add(detectionTime)) {
		o.Backups.Stale = true
	}
	o.Verdict = verdictOf(o.Backups, o.Schedules)
	return o
}

func idleMaxAge(c count) time.Duration { return minAge + time.Duration(c.Chunks.Total())*agePerChunk }

func (w *Watch) maxAge(c count) time.Duration {
	switch {
	case c.ended != w.journal.Ended():
		return 0
	case c.Stale || time.Since(time.Unix(0, w.lastChange.Load())) < churnTime:
		return max(minAge, idleMaxAge(c)/churnFactor)
	}
	return idleMaxAge(c)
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
		w.journal.Record(events.Logged{Level: slog.LevelWarn, Message: "cannot ask the members: " + err.Error()})
		return w.known
	}
	for _, m := range result.Members {
		before := slices.IndexFunc(w.known, func(k client.Member) bool { return k.ID == m.ID })
		if before < 0 || w.known[before].Status == m.Status {
			continue
		}
		w.lastChange.Store(time.Now().UnixNano())
		if m.Status == "down" {
			w.lastDown.Store(time.Now().UnixNano())
		}
		w.journal.Record(events.MemberChanged{Name: m.Name, From: w.known[before].Status, To: m.Status})
	}
	w.known = result.Members
	return w.known
}
