package catalogue

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/ringvault/ringvault/peer/internal/member/roster"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"
	"github.com/ringvault/ringvault/peer/internal/ring/records"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/protocol"
)

const (
	// maxRounds bounds the rounds of one synchronisation. A round may show new entries, witnesses or a group to retire.
	maxRounds = 12
	// maxVisits bounds the visits that run at once.
	maxVisits = 16
)

// goal says when a synchronisation need no longer wait for members that are slow or off.
type goal struct {
	set graph.Set
	// replicas is how many other members must have the entries.
	replicas int
	// everyone waits for all members that are not known to be off.
	everyone bool
	// found asks for a group of witnesses if there is none.
	found bool
}

// synchronisation brings the local copy and the members that answer up to date with each other, in rounds of visits.
type synchronisation struct {
	c    *Catalogue
	goal goal
	// want is the mark that the members must reach.
	want graph.Mark
	// visits has the last visit to each witness, this member's own peer included.
	visits map[graph.Witness]*visit
}

// synchronise fails if no other member answers. Otherwise the caller must ask the graph what has been reached.
func (c *Catalogue) synchronise(ctx context.Context, g goal) (*synchronisation, error) {
	s := &synchronisation{c: c, goal: g, want: c.local.end(), visits: map[graph.Witness]*visit{}}
	unprobed := c.probeLog(ctx)
	if _, local := errors.AsType[localError](unprobed); local {
		return s, unprobed
	}
	for range maxRounds {
		s.want = max(s.want, view(c.local, (*graph.Graph).LastLearnt))
		due := s.due()
		if len(due) == 0 {
			at, err := s.regroup(unprobed == nil)
			if err != nil {
				return s, err
			}
			// Another synchronisation of this peer may have changed the groups, and the members must then be visited again.
			if at = max(at, view(c.local, (*graph.Graph).Regrouped)); at <= s.want {
				break
			}
			s.want = at
		} else if err := s.round(ctx, due); err != nil {
			return s, err
		}
	}
	return s, s.conclude(unprobed)
}

// count gives the number of other members for which answered is true.
func (s *synchronisation) count(answered graph.Answered) (n int) {
	for w := range s.visits {
		if w.Member != s.c.cfg.Self.Member && answered(w) {
			n++
		}
	}
	return n
}

// read implements graph.Answered for the witnesses whose entries this peer has read just now.
func (s *synchronisation) read(w graph.Witness) bool { return s.visits[w] != nil && s.visits[w].read }

// current implements graph.Answered for those that also have this peer's entries.
func (s *synchronisation) current(w graph.Witness) bool {
	return s.read(w) && s.visits[w].err == nil && s.visits[w].at >= s.want
}

func (s *synchronisation) reached(set graph.Set, answered graph.Answered) bool {
	ring := s.c.ring()
	return view(s.c.local, func(g *graph.Graph) bool { return g.Reached(set, answered, ring) })
}

// due lists the members to visit next: the contacts, this member's own peer if it is a replica, one holder in each
// further zone, and further holders if too few have answered.
func (s *synchronisation) due() (due []roster.Member) {
	c, ring := s.c, s.c.ring()
	contacts := view(c.local, func(g *graph.Graph) []graph.Holder { return g.Contacts(ring) })
	zones := map[string]bool{}
	var further []roster.Member
	for i, m := range c.holders() {
		v := s.visits[witnessOf(m)]
		contact := i < records.Replicas || !zones[m.Zone] && i < records.ZoneReach || slices.ContainsFunc(contacts, func(h graph.Holder) bool { return h.Member == m.Member })
		switch zones[m.Zone] = true; {
		case v != nil && (v.err != nil || v.at >= s.want):
		case v != nil, contact:
			due = append(due, m)
		default:
			further = append(further, m)
		}
	}
	if len(due) == 0 && s.count(s.read) < max(s.goal.replicas, 2) {
		return further[:min(len(further), records.Replicas)]
	}
	return due
}

// round visits members side by side. Once the goal is reached, those that seem off are given up, and the others get a
// short time more.
func (s *synchronisation) round(ctx context.Context, members []roster.Member) error {
	c := s.c
	visiting, stop := context.WithCancel(ctx)
	defer stop()
	suspects := map[protocol.MemberID]bool{}
	for _, m := range members {
		if c.cfg.Endpoint.Suspect(m.Peer) {
			suspects[m.Member] = true
		}
	}
	awaited := len(members) - len(suspects)
	hopeful := s.count(s.read) > 0 || slices.ContainsFunc(members, func(m roster.Member) bool { return !suspects[m.Member] && m.Member != c.cfg.Self.Member })
	var grace *time.Timer
	var done []*visit
	rpc.Each(members, maxVisits, func(m roster.Member) (*visit, error) {
		return c.visit(visiting, m, suspects[m.Member] && hopeful), nil
	}, func(m roster.Member, v *visit, _ error) {
		if s.visits[witnessOf(m)], done = v, append(done, v); !suspects[m.Member] {
			awaited--
		}
		switch {
		case !s.enough():
		case awaited == 0:
			stop()
		case grace == nil:
			grace = time.AfterFunc(c.cfg.Timing.StatusWait, stop)
		}
	})
	if grace != nil {
		grace.Stop()
	}
	return cmp.Or(context.Cause(ctx), c.record(done))
}

func (s *synchronisation) enough() bool {
	return !s.goal.everyone && view(s.c.local, (*graph.Graph).Settled) && s.count(s.current) >= s.goal.replicas && s.reached(s.goal.set, s.current)
}

// visit visits a member. If that seems off, it first has to answer a PING promptly.
func (c *Catalogue) visit(ctx context.Context, m roster.Member, doubtful bool) *visit {
	v := &visit{c: c, member: m, remote: c.cfg.Replica.Remote(m.Peer, c.key), readOnly: c.superseded(), foreign: map[protocol.Slot]bool{}, sent: map[protocol.Slot]bool{}}
	if doubtful {
		limited, cancel := context.WithTimeoutCause(ctx, c.cfg.Timing.StatusWait, protocol.ErrUnreachable)
		defer cancel()
		_, v.err = rpc.Call(limited, c.cfg.Endpoint, protocol.Ping, m.Peer, protocol.None{})
	}
	if v.err == nil {
		v.err = v.run(ctx)
	}
	return v
}

// record tells the graph of visits, after it has got what they read of the first release's log.
func (c *Catalogue) record(visits []*visit) error {
	if err := c.importLog(); err != nil {
		return err
	}
	ring := c.ring()
	c.local.mu.Lock()
	defer c.local.mu.Unlock()
	var failed error
	for _, v := range visits {
		w := witnessOf(v.member)
		if local, ok := errors.AsType[localError](v.err); ok {
			failed = local.error
		}
		if c.local.noteSilence(w.Member, v.err != nil); v.err != nil {
			c.cfg.Log.Debug("the catalogue was not exchanged", "peer", v.member.Name, "cause", v.err)
			continue
		}
		if !v.readOnly && w.Member != c.cfg.Self.Member {
			c.local.graph.Heard(w, v.at)
		}
	}
	g := c.local.graph
	if last := g.LastUnconfirmed(); last > c.local.confirmed && g.Reached(graph.BackupSet, g.Since(last), ring) {
		c.local.confirmed = last
	}
	return failed
}

// regroup takes the next step towards a group of witnesses that fits the ring, and gives its mark, or 0. It begins
// a first group only if the ring was probed for a log of the first release.
func (s *synchronisation) regroup(probed bool) (graph.Mark, error) {
	if s.c.superseded() || s.count(s.current) == 0 {
		return 0, nil
	}
	ring := s.c.ring()
	return s.c.local.append(0, func(g *graph.Graph) (graph.Entry, bool, error) {
		if !g.HasGroup() && (!s.goal.found || !probed) {
			return graph.Entry{}, false, nil
		}
		return g.Regroup(ring, rand.Reader)
	})
}

// conclude notes what the synchronisation has shown of the local copy.
func (s *synchronisation) conclude(unprobed error) error {
	c, reading, ring := s.c, s.reading(), s.c.ring()
	c.mu.Lock()
	c.last = reading
	c.mu.Unlock()
	if s.count(s.read) == 0 {
		return ErrAlone
	}
	if unprobed != nil && !view(c.local, (*graph.Graph).HasGroup) {
		return unprobed
	}
	if unprobed == nil && len(c.awaited(s.read)) == 0 {
		c.log.setProbed()
	}
	if !c.superseded() && view(c.local, func(g *graph.Graph) bool { return g.CheckpointDue() || len(g.Obsolete(ring)) > 0 }) {
		c.due.Notify()
	}
	if err := c.local.saveVisits(); err != nil {
		c.cfg.Log.Warn("cannot note which witnesses have answered", "cause", err)
	}
	return c.local.setTrust(trust{Partial: c.local.trusted().Partial && len(reading.Unheard) > 0})
}

func (s *synchronisation) reading() Reading {
	if s.reached(graph.DropSet, s.read) {
		return Reading{at: s.want}
	}
	return Reading{Unheard: s.c.awaited(s.read), at: s.want}
}

// refusal gives the reason for which some member answered but did not take the entries, if any did.
func (s *synchronisation) refusal() error {
	for _, w := range slices.SortedFunc(maps.Keys(s.visits), compareWitnesses) {
		if v := s.visits[w]; v.read && v.err != nil {
			return fmt.Errorf("%q did not store it: %w", v.member.Name, v.err)
		}
	}
	return nil
}
