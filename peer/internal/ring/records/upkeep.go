package records

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/member/roster"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/protocol"
)

const (
	maxParallel = 16
	// dutyRounds is how many comparisons a responsible peer may skip before its replica takes the records for strays.
	dutyRounds = 3
)

var wholeRoster = share{span: protocol.Span{Roster: true}}

// duties are the shares for which responsible peers have lately treated this peer as a replica.
type duties struct {
	mu sync.Mutex // guards at
	at map[share]time.Time
}

func (d *duties) note(sh share) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.at == nil {
		d.at = map[share]time.Time{}
	}
	if _, known := d.at[sh]; !sh.span.Roster && (known || len(d.at) < maxSpans) {
		d.at[sh] = time.Now()
	}
}

func (d *duties) since(t time.Time) []share {
	d.mu.Lock()
	defer d.mu.Unlock()
	maps.DeleteFunc(d.at, func(_ share, at time.Time) bool { return at.Before(t) })
	return slices.Collect(maps.Keys(d.at))
}

// Run keeps the replicas of this peer's arc, and its roster, up to date until ctx ends.
func (s *Replica) Run(ctx context.Context) {
	t := s.cfg.Timing
	swept := time.Now()
	for {
		changed, pause := s.cfg.Table.Changed(), t.Reconcile
		err := errors.Join(s.gossip(ctx), s.reconcileArc(ctx))
		if err == nil && time.Since(swept) > dutyRounds*t.Reconcile {
			from, known := s.cfg.Table.Arc()
			if known {
				duties := append(s.duties.since(swept), share{span: protocol.Span{From: from, To: s.cfg.Self.Peer.ID}})
				swept, err = time.Now(), s.moveStrays(ctx, duties)
			}
		}
		if err != nil && ctx.Err() == nil {
			s.cfg.Log.Debug("the records are not yet on all their replicas", "cause", err)
			pause = t.Round
		}
		// Changes to the ring come in bursts.
		if !timing.Pause(ctx, t.Tick) || !timing.Pause(ctx, pause, changed) {
			return
		}
	}
}

// reconcileArc reconciles this peer's arc with each of its replicas.
func (s *Replica) reconcileArc(ctx context.Context) error {
	from, known := s.cfg.Table.Arc()
	if !known {
		return nil
	}
	span := protocol.Span{From: from, To: s.cfg.Self.Peer.ID}
	for {
		before, err := s.summarise(share{span: span})
		if err != nil {
			return err
		}
		var all errgroup.Group
		for _, r := range s.replicas(before.widest)[1:] {
			all.Go(func() error { return s.reconcile(ctx, r.peer, share{span, r.minCopies}) })
		}
		if err := all.Wait(); err != nil {
			return err
		}
		// What one replica gave, the others may lack.
		after, err := s.summarise(share{span: span})
		if err != nil || after.Total() == before.Total() || !timing.Pause(ctx, s.cfg.Timing.Round, s.cfg.Table.Changed()) {
			return err
		}
		if now, _ := s.cfg.Table.Arc(); now != from {
			return errors.New("the arc has changed")
		}
	}
}

// gossip compares the roster with the successor's and with a random peer's.
func (s *Replica) gossip(ctx context.Context) error {
	var with []chord.Peer
	if successors := s.cfg.Table.Successors(); len(successors) > 0 {
		with = append(with, successors[0])
	}
	others := slices.DeleteFunc(s.cfg.Roster.Peers(), func(p chord.Peer) bool {
		return p.ID == s.cfg.Self.Peer.ID || slices.Contains(with, p)
	})
	if len(others) > 0 {
		if p := others[s.cfg.Random.IntN(len(others))]; !s.cfg.Endpoint.Suspect(p) {
			with = append(with, p)
		}
	}
	for _, p := range with {
		// Members that are off are no reason to try again sooner.
		if err := s.CompareRoster(ctx, p); err != nil && !errors.Is(err, protocol.ErrUnreachable) {
			return err
		}
	}
	return nil
}

// CompareRoster leaves this peer and another with the same roster.
func (s *Replica) CompareRoster(ctx context.Context, with chord.Peer) error {
	return s.reconcile(ctx, with, wholeRoster)
}

// ShareRoster is CompareRoster with members, until enough have answered or all were tried. It gives
// those that have. Every peer does this when one joins, so more are asked only if some fail or are slow.
func (s *Replica) ShareRoster(ctx context.Context, members []roster.Member, enough int) (heard []roster.Member) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	type answer struct {
		from roster.Member
		err  error
	}
	answers := make(chan answer)
	slow := time.NewTicker(s.cfg.Timing.Silence / 4)
	defer slow.Stop()
	waiting, running, spare := s.cheapestFirst(members), 0, 0
	for {
		for ; len(waiting) > 0 && running < min(enough-len(heard)+spare, maxParallel) && ctx.Err() == nil; running++ {
			m := waiting[0]
			waiting = waiting[1:]
			go func() { answers <- answer{m, s.CompareRoster(ctx, m.Peer)} }()
		}
		if running == 0 {
			return heard
		}
		select {
		case <-slow.C:
			spare += enough
		case a := <-answers:
			if running--; a.err != nil {
				s.cfg.Log.Debug("the roster was not compared", "peer", a.from.Name, "cause", a.err)
			} else if heard = append(heard, a.from); len(heard) >= enough {
				cancel()
			}
		}
	}
}

// cheapestFirst starts with the successors, to which there are connections, and ends with the peers that seem off.
func (s *Replica) cheapestFirst(members []roster.Member) []roster.Member {
	successors := s.cfg.Table.Successors()
	var near, far, off []roster.Member
	for _, m := range members {
		switch {
		case s.cfg.Endpoint.Suspect(m.Peer):
			off = append(off, m)
		case slices.Contains(successors, m.Peer):
			near = append(near, m)
		default:
			far = append(far, m)
		}
	}
	return slices.Concat(near, far, off)
}

// Broadcast keeps a record of the roster, hands it to every peer that can be
// reached, and counts those. The others learn of it from their neighbours.
func (s *Replica) Broadcast(ctx context.Context, rec protocol.Record) (reached int, err error) {
	recs := []protocol.Record{rec}
	if err := s.keep(ctx, recs); err != nil {
		return 0, err
	}
	peers := slices.DeleteFunc(s.cfg.Roster.Peers(), func(p chord.Peer) bool { return p.ID == s.cfg.Self.Peer.ID || s.cfg.Endpoint.Suspect(p) })
	rpc.Each(peers, maxParallel, func(p chord.Peer) (protocol.MemberID, error) { return s.send(ctx, p, recs) }, func(p chord.Peer, _ protocol.MemberID, failure error) {
		if failure != nil {
			s.cfg.Log.Debug("a peer did not get a change to the roster", "peer", s.cfg.Roster.Name(p.ID), "cause", failure)
			err = context.Cause(ctx)
			return
		}
		reached++
	})
	return reached, err
}

// moveStrays routes the records that are in none of the shares to their
// responsible peers, and forgets those that have all their replicas elsewhere.
func (s *Replica) moveStrays(ctx context.Context, duties []share) error {
	var strays []protocol.Slot
	err := s.cfg.DB.Stamps(protocol.Span{}, func(st protocol.Stamp, copies uint8) bool {
		if !slices.ContainsFunc(duties, func(d share) bool { return copies >= d.minCopies && st.Slot.Key.Within(d.span.From, d.span.To) }) {
			strays = append(strays, st.Slot)
		}
		return len(strays) < maxStamps
	})
	if err != nil {
		return err
	}
	full := len(s.cfg.Table.Successors()) + 1
	return s.copy(ctx, s.cfg.Self.Peer, false, strays, func(recs []protocol.Record) error {
		receipts, err := s.cfg.Client.Put(ctx, recs...)
		if err != nil {
			return err
		}
		var done []protocol.Stamp
		for i, r := range receipts {
			if r.Missed == 0 && len(r.Members) >= max(full, int(recs[i].Copies), 2) && !slices.Contains(r.Members, s.cfg.Self.Member) {
				done = append(done, protocol.Stamp{Slot: recs[i].Slot(), Sum: recs[i].Sum()})
			}
		}
		return s.cfg.DB.Remove(done...)
	})
}
