package status

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/events"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/protocol"
)

const (
	maxAsked = 64
	// slowAnswer is how long a member's last answer stands while the next is awaited.
	slowAnswer = 1500 * time.Millisecond
	// For stillOff after a failed call, a member from which nothing has been heard is waited for only briefWait.
	stillOff  = 10 * time.Second
	briefWait = 100 * time.Millisecond
)

// answer is what is known of one member that has a place on the ring.
type answer struct {
	// member is the one that is to be asked next, or was asked last.
	member client.Member
	// space and err are the outcome of the last call, which ended at the time at.
	space protocol.Space
	err   error
	at    time.Time
	// wanted is when the next call was asked for, or zero, and calling says that it has begun.
	wanted  time.Time
	calling bool
}

// attendance knows which members are up, and what room they have. It asks each one separately, so that a member that is
// off delays the news of no other. It is safe for concurrent use.
type attendance struct {
	source  Source
	journal *events.Journal
	memory  *memory
	// due fires when a call is wanted, and answered when one has ended.
	due, answered timing.Signal

	mu      sync.Mutex // guards the fields below
	answers map[client.ID]*answer
	// lastDown and lastUp are when a member was last found to have gone off, and to be back.
	lastDown, lastUp time.Time
}

// run makes the calls that are wanted, until ctx ends.
func (a *attendance) run(ctx context.Context) {
	var calls errgroup.Group
	calls.SetLimit(maxAsked)
	for ctx.Err() == nil {
		due := a.due.Next()
		for _, m := range a.takeWanted() {
			calls.Go(func() error {
				if space, err := a.source.Probe(ctx, m); ctx.Err() == nil {
					a.note(m, space, err)
				}
				return nil
			})
		}
		select {
		case <-due:
		case <-ctx.Done():
		}
	}
	_ = calls.Wait() // no call returns an error
}

func (a *attendance) takeWanted() (members []client.Member) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, known := range a.answers {
		if !known.wanted.IsZero() && !known.calling {
			known.calling, members = true, append(members, known.member)
		}
	}
	return members
}

func (a *attendance) note(m client.Member, space protocol.Space, err error) {
	defer a.answered.Notify()
	a.mu.Lock()
	defer a.mu.Unlock()
	now, asked := wallClock(), a.answers[m.ID].wanted
	*a.answers[m.ID] = answer{member: m, space: space, err: err, at: now}
	switch {
	case !a.memory.setOff(m.ID, err != nil, asked):
	case err != nil:
		a.lastDown = now
		a.journal.Record(events.MemberChanged{Name: m.Name, From: "up", To: "down"})
	default:
		a.lastUp = now
		a.journal.Record(events.MemberChanged{Name: m.Name, From: "down", To: "up"})
	}
}

// want has a member asked, unless its last answer is younger than maxAge.
func (a *attendance) want(m client.Member, maxAge time.Duration) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.answers[m.ID] == nil {
		a.answers[m.ID] = &answer{}
	}
	if known := a.answers[m.ID]; known.wanted.IsZero() && (!younger(known.at, maxAge) || known.member != m) {
		known.member, known.wanted = m, wallClock()
		a.due.Notify()
	}
}

// follow asks the members that leave this peer's list of successors, and those that return to it, until ctx ends. So the
// peer knows since when a neighbour is off although nobody has looked, and sends nothing while the ring is at rest.
func (a *attendance) follow(ctx context.Context) {
	var before []client.ID
	for {
		now, changed := a.source.Successors()
		for _, m := range a.source.Roster() {
			was, is := slices.Contains(before, m.Peer), slices.Contains(now, m.Peer)
			if off := !a.memory.offSince(m.ID).IsZero(); onRing(m) && (was && !is || is && off) {
				a.want(m, 0)
			}
		}
		before = now
		select {
		case <-changed:
		case <-ctx.Done():
			return
		}
	}
}

// onRing reports whether a member of Source.Roster has a place on the ring.
func onRing(m client.Member) bool { return m.Status == "down" }

// roll is the roster with the members' answers.
type roll struct {
	members []Member
	// revoked says that a member has refused this one as revoked.
	revoked bool
	lastUp  time.Time
}

// call gives the roster. It first asks the members whose answers are as old as maxAge, and waits for them until ctx ends.
func (a *attendance) call(ctx context.Context, maxAge func(members int) time.Duration) roll {
	roster := a.source.Roster()
	holders := slices.DeleteFunc(slices.Clone(roster), func(m client.Member) bool { return !onRing(m) })
	for _, m := range holders {
		a.want(m, maxAge(len(roster)))
	}
	for _, m := range holders {
		for answered := a.answered.Next(); ; answered = a.answered.Next() {
			if wait := a.patience(m); wait <= 0 || !timing.Pause(ctx, wait, answered) {
				break
			}
		}
	}
	var r roll
	for _, m := range roster {
		member := Member{Member: m}
		if onRing(m) {
			known := a.answerOf(m)
			member = a.describe(m, known, 2*membersAge(len(roster))+grace)
			r.revoked = r.revoked || errors.Is(known.err, protocol.ErrRevoked)
		} else {
			a.depart(m)
		}
		r.members = append(r.members, member)
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	r.lastUp = a.lastUp
	return r
}

// changedWithin reports whether a member has lately gone off or come back.
func (a *attendance) changedWithin(d time.Duration) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return younger(a.lastDown, d) || younger(a.lastUp, d)
}

func (a *attendance) answerOf(m client.Member) answer {
	a.mu.Lock()
	defer a.mu.Unlock()
	return *a.answers[m.ID]
}

// patience is how long to wait for a member before looking at it again. It is not positive once the wait is over.
func (a *attendance) patience(m client.Member) time.Duration {
	switch known := a.answerOf(m); {
	case known.wanted.IsZero():
		return 0
	case known.err != nil && younger(known.at, stillOff) && a.source.Suspect(m):
		return min(briefWait, briefWait-time.Since(known.wanted))
	}
	return stillOff
}

// depart records that a member which was asked before has given up its place on the ring, or lost it.
func (a *attendance) depart(m client.Member) {
	a.mu.Lock()
	defer a.mu.Unlock()
	from := "up"
	if a.memory.setOff(m.ID, false, time.Time{}) {
		from = "down"
	}
	if known := a.answers[m.ID]; known != nil && known.wanted.IsZero() && onRing(known.member) {
		known.member = m
		a.journal.Record(events.MemberChanged{Name: m.Name, From: from, To: m.Status})
	}
}

// describe gives a member's status. While an answer is awaited, a member that was off stays so, and one that was up does
// only if it said so within believed.
func (a *attendance) describe(m client.Member, known answer, believed time.Duration) Member {
	settled, offSince := known.wanted.IsZero(), a.memory.offSince(m.ID)
	member := Member{Member: m}
	switch {
	case known.err == nil && (settled || younger(known.at, believed) && younger(known.wanted, slowAnswer)):
		member.Status, member.Used, member.Room = "up", known.space.Used, known.space.Room
		if known.space.Capacity >= 0 {
			member.Capacity = &known.space.Capacity
		}
	case known.err != nil, !offSince.IsZero(), a.source.Suspect(m):
		member.OffSince = cmp.Or(offSince, known.wanted, known.at)
	default:
		member.Status = "unknown"
	}
	return member
}
