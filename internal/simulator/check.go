package simulator

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/ringvault/ringvault/chord"
)

// sortedNodes lists nodes in order of ID. It is the ground truth against which their tables and
// lookups are checked.
type sortedNodes []*node

func (s sortedNodes) search(id chord.ID) (at int, found bool) {
	return slices.BinarySearchFunc(s, id, func(n *node, id chord.ID) int { return n.peer.ID.Compare(id) })
}

func (s *sortedNodes) add(n *node) {
	at, _ := s.search(n.peer.ID)
	*s = slices.Insert(*s, at, n)
}

func (s *sortedNodes) remove(n *node) {
	if at, found := s.search(n.peer.ID); found {
		*s = slices.Delete(*s, at, at+1)
	}
}

// at returns node i, wrapping round the ring.
func (s sortedNodes) at(i int) *node { return s[i%len(s)] }

func (s sortedNodes) successor(key chord.ID) *node {
	at, _ := s.search(key)
	return s.at(at)
}

// checkRing returns the first fault that it finds, or nil if the live nodes are one ordered ring
// with correct predecessors and successor lists.
func (w *network) checkRing() error {
	if len(w.joiners) > 0 && len(w.joiners)+len(w.members) > 1 {
		return fmt.Errorf("node %d has not joined", w.joiners[0].number)
	}
	size := len(w.members)
	for i, n := range w.members {
		successors := n.Successors()
		if want := min(w.config.Successors, size-1); len(successors) != want {
			return fmt.Errorf("node %d has %d successors, not %d", n.number, len(successors), want)
		}
		for j, p := range successors {
			if want := w.members.at(i + 1 + j); p != want.peer {
				return fmt.Errorf("successor %d of node %d is not node %d", j+1, n.number, want.number)
			}
		}
		p, known := n.Predecessor()
		if want := w.members.at(i + size - 1); known != (size > 1) || known && p != want.peer {
			return fmt.Errorf("the predecessor of node %d is not node %d", n.number, want.number)
		}
	}
	return nil
}

func (w *network) checkFingers(n *node) error {
	var want *node
	for i, finger := range n.View().Fingers {
		if want == nil || !finger.Start.Within(n.peer.ID, want.peer.ID) {
			want = w.members.successor(finger.Start)
		}
		if finger.Peer != want.peer {
			return fmt.Errorf("finger %d of node %d is not node %d", i+1, n.number, want.number)
		}
	}
	return nil
}

// runUntil runs the network until check finds no fault, for limit at most.
func (w *network) runUntil(ctx context.Context, limit time.Duration, check func() error) error {
	for end := w.now + limit; ; w.run(tick) {
		fault := check()
		switch {
		case ctx.Err() != nil:
			return ctx.Err()
		case fault == nil:
			return nil
		case w.now >= end:
			return fmt.Errorf("the ring has not settled after %v of simulated time: %w", limit, fault)
		}
	}
}

// converge runs the network until the ring and then every finger is correct.
func (w *network) converge(ctx context.Context, limit time.Duration) error {
	if err := w.runUntil(ctx, limit, w.checkRing); err != nil {
		return err
	}
	// Fingers are costly to check, and in a correct ring a correct finger stays so. A node that has
	// passed is therefore not checked again.
	checked := 0
	return w.runUntil(ctx, limit, func() error {
		for ; checked < len(w.members); checked++ {
			if err := w.checkFingers(w.members[checked]); err != nil {
				return err
			}
		}
		return w.checkRing()
	})
}

// form builds a ring by joins, in waves that double it: the nodes of a wave
// join at the same instant, each through a random member.
func (w *network) form(ctx context.Context, ids []chord.ID) error {
	limit := max(10*time.Minute, 100*tick*time.Duration(w.config.StabilizeTicks))
	w.start(ids[0])
	for ids = ids[1:]; len(ids) > 0; {
		wave := min(len(w.members), len(ids))
		for _, id := range ids[:wave] {
			w.start(id, w.anyMember().peer)
		}
		ids = ids[wave:]
		if err := w.runUntil(ctx, limit, w.checkRing); err != nil {
			return err
		}
	}
	return w.converge(ctx, limit)
}
