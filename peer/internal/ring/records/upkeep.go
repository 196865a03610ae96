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
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/protocol"
)

const (
	maxParallel = 16
	// assignmentRounds is how many periods may pass without a COMPARE of a share before its records count as misplaced.
	assignmentRounds = 3
)

var wholeRoster = share{span: protocol.Span{Roster: true}}

// assignments are the shares of which this peer is a replica: those that responsible peers have lately compared with it.
type assignments struct {
	mu sync.Mutex // guards at
	at map[share]time.Time
}

func (a *assignments) note(sh share) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.at == nil {
		a.at = map[share]time.Time{}
	}
	if _, known := a.at[sh]; !sh.span.Roster && (known || len(a.at) < maxSpans) {
		a.at[sh] = time.Now()
	}
}

func (a *assignments) since(t time.Time) []share {
	a.mu.Lock()
	defer a.mu.Unlock()
	maps.DeleteFunc(a.at, func(_ share, at time.Time) bool { return at.Before(t) })
	return slices.Collect(maps.Keys(a.at))
}

// Run keeps the replicas of this peer's arc, and its roster, up to date until ctx ends.
func (rp *Replica) Run(ctx context.Context) {
	t := rp.cfg.Timing
	swept := time.Now()
	for {
		changed, pause := rp.cfg.Table.Changed(), t.Reconcile
		err := errors.Join(rp.storeUnstored(), rp.gossip(ctx), rp.reconcileArc(ctx))
		if err == nil && time.Since(swept) > assignmentRounds*t.Reconcile {
			from, known := rp.cfg.Table.Arc()
			if known {
				shares := append(rp.assignments.since(swept), share{span: protocol.Span{From: from, To: rp.cfg.Self.Peer.ID}})
				swept, err = time.Now(), errors.Join(rp.sweepRemovals(), rp.moveMisplaced(ctx, shares))
			}
		}
		if err != nil && ctx.Err() == nil {
			rp.cfg.Log.Debug("the records are not yet on all their replicas", "cause", err)
			pause = t.Round
		}
		// Changes to the ring come in bursts.
		if !timing.Pause(ctx, t.Tick) || !timing.Pause(ctx, pause, changed) {
			return
		}
	}
}

// reconcileArc reconciles this peer's arc with each of its replicas.
func (rp *Replica) reconcileArc(ctx context.Context) error {
	from, known := rp.cfg.Table.Arc()
	if !known {
		return nil
	}
	span := protocol.Span{From: from, To: rp.cfg.Self.Peer.ID}
	for {
		before, err := rp.summarise(share{span: span})
		if err != nil {
			return err
		}
		var all errgroup.Group
		for _, r := range rp.replicas(before.widest)[1:] {
			all.Go(func() error { return rp.reconcile(ctx, r.peer, share{span, r.minCopies}) })
		}
		if err := all.Wait(); err != nil {
			return err
		}
		// If one replica gave new records, the others may lack them, so all are compared again.
		after, err := rp.summarise(share{span: span})
		if err != nil || after.Total() == before.Total() || !timing.Pause(ctx, rp.cfg.Timing.Round, rp.cfg.Table.Changed()) {
			return err
		}
		if now, _ := rp.cfg.Table.Arc(); now != from {
			return errors.New("the arc has changed")
		}
	}
}

// gossip compares the roster with the successor's and with a random peer's.
func (rp *Replica) gossip(ctx context.Context) error {
	var with []chord.Peer
	if successors := rp.cfg.Table.Successors(); len(successors) > 0 {
		with = append(with, successors[0])
	}
	others := slices.DeleteFunc(rp.cfg.Roster.Peers(), func(p chord.Peer) bool {
		return p.ID == rp.cfg.Self.Peer.ID || slices.Contains(with, p)
	})
	if len(others) > 0 {
		if p := others[rp.cfg.Random.IntN(len(others))]; !rp.cfg.Endpoint.Suspect(p) {
			with = append(with, p)
		}
	}
	for _, p := range with {
		// Members that are off are no reason to try again sooner.
		if err := rp.CompareRoster(ctx, p); err != nil && !errors.Is(err, protocol.ErrUnreachable) {
			return err
		}
	}
	return nil
}

// CompareRoster leaves this peer and another with the same roster.
func (rp *Replica) CompareRoster(ctx context.Context, with chord.Peer) error {
	err := rp.reconcile(ctx, with, wholeRoster)
	// The comparison looks at the database, where a record from elsewhere may still be on its way into the roster.
	rp.applying.Lock()
	defer rp.applying.Unlock()
	return err
}

// Broadcast stores a record of the roster, sends it to every peer that can be reached, and counts those peers. The
// others learn of it by gossip.
func (rp *Replica) Broadcast(ctx context.Context, rec protocol.Record) (reached int, err error) {
	recs := []protocol.Record{rec}
	if err := rp.store(ctx, recs); err != nil {
		return 0, err
	}
	peers := slices.DeleteFunc(rp.cfg.Roster.Peers(), func(p chord.Peer) bool { return p.ID == rp.cfg.Self.Peer.ID || rp.cfg.Endpoint.Suspect(p) })
	rpc.Each(peers, maxParallel, func(p chord.Peer) (protocol.MemberID, error) { return rp.send(ctx, p, recs) }, func(p chord.Peer, _ protocol.MemberID, failure error) {
		if failure != nil {
			rp.cfg.Log.Debug("a peer did not get a change to the roster", "peer", rp.cfg.Roster.Name(p.ID), "cause", failure)
			err = context.Cause(ctx)
			return
		}
		reached++
	})
	return reached, err
}

// moveMisplaced sends the records that are in none of the shares to their responsible peers, and removes those that
// then have all their replicas elsewhere.
func (rp *Replica) moveMisplaced(ctx context.Context, shares []share) error {
	var misplaced []protocol.Slot
	err := rp.cfg.DB.Stamps(protocol.Span{}, func(st protocol.Stamp, copies uint8) bool {
		if !slices.ContainsFunc(shares, func(sh share) bool { return copies >= sh.minCopies && st.Slot.Key.Within(sh.span.From, sh.span.To) }) {
			misplaced = append(misplaced, st.Slot)
		}
		return len(misplaced) < maxStamps
	})
	if err != nil {
		return err
	}
	full := len(rp.cfg.Table.Successors()) + 1
	return rp.copyRecords(ctx, rp.cfg.Self.Peer, false, misplaced, func(recs []protocol.Record) error {
		receipts, err := rp.cfg.Client.Put(ctx, recs...)
		if err != nil {
			return err
		}
		var done []protocol.Stamp
		for i, r := range receipts {
			if r.Missed == 0 && len(r.Members) >= max(full, int(recs[i].Copies), 2) && !slices.Contains(r.Members, rp.cfg.Self.Member) {
				done = append(done, protocol.Stamp{Slot: recs[i].Slot(), Sum: recs[i].Sum()})
			}
		}
		return rp.cfg.DB.Remove(done...)
	})
}
