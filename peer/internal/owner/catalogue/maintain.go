package catalogue

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"
	"github.com/ringvault/ringvault/peer/internal/ring/records"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/protocol"
)

// Due gives a channel that is closed when there is next work for Maintain.
func (c *Catalogue) Due() <-chan struct{} { return c.due.Next() }

// Replicate gives every witness that answers the entries that it lacks. The receipt is as for a Commit of them all.
func (c *Catalogue) Replicate(ctx context.Context, parity uint8) (Receipt, error) {
	s, replicas, err := c.publish(ctx, goal{everyone: true, replicas: int(parity) + 1})
	receipt := Receipt{Entered: true, Replicas: replicas}
	if err == nil && !s.reached(graph.BackupSet, s.current) {
		receipt.Unconfirmed = s.short()
	}
	return receipt, err
}

// Maintain does the work that no command waits for. It reads a lost copy back, gives the witnesses what they have lost,
// changes them to fit the ring, writes a checkpoint if one is due, and removes the entries that a checkpoint covers.
// It fails if some of that must be tried again when more peers are up.
func (c *Catalogue) Maintain(ctx context.Context) error {
	if c.local.end() == 0 && c.log.isProbed() {
		return nil // the member has no catalogue
	}
	s, err := c.synchronise(ctx, goal{everyone: true})
	if err != nil {
		return err
	}
	if c.superseded() {
		return nil
	}
	if view(c.local, (*graph.Graph).HasGroup) {
		at, err := c.local.append(0, func(g *graph.Graph) (graph.Entry, bool, error) {
			if !g.CheckpointDue() {
				return graph.Entry{}, false, nil
			}
			return g.Checkpoint(c.local.listed()), true, nil
		})
		if at > 0 {
			s, _, err = c.publish(ctx, goal{everyone: true})
		}
		if err != nil {
			return err
		}
		if err := errors.Join(s.removeObsolete(ctx), c.publishFence(ctx), c.discardLog()); err != nil {
			return err
		}
	}
	if !view(c.local, (*graph.Graph).Settled) || len(s.reading().Unheard) > 0 || c.Condition().Gaps > 0 {
		return s.short()
	}
	// A witness that takes no removals gives the covered entries back at each visit, which must not happen without pause.
	return s.refusal()
}

// removeObsolete has the members that have the checkpoints remove the entries that those cover, and then does so itself.
// A member that is off passes its copies on when it returns. They are then read, found obsolete and removed again.
func (s *synchronisation) removeObsolete(ctx context.Context) (failed error) {
	c, ring := s.c, s.c.ring()
	var end graph.Mark
	ids := view(c.local, func(g *graph.Graph) []graph.EntryID {
		end = g.End()
		return g.Obsolete(ring)
	})
	if len(ids) == 0 {
		return nil
	}
	removals := make([]protocol.Record, len(ids))
	for i, id := range ids {
		removals[i] = records.Removal(id).Signed(c.cfg.Keys.Signing())
	}
	var visits []*visit
	for w, v := range s.visits {
		if s.current(w) && v.at >= end {
			visits = append(visits, v)
		}
	}
	if len(visits) < s.count(s.current) {
		return nil // entries were written meanwhile, and their synchronisation has made this work due again
	}
	rpc.Each(visits, maxVisits, func(v *visit) (protocol.None, error) {
		return protocol.None{}, v.remote.Store(ctx, removals)
	}, func(v *visit, _ protocol.None, err error) {
		if err != nil {
			failed = cmp.Or(failed, fmt.Errorf("%q did not remove the entries that a checkpoint covers: %w", v.member.Name, err))
		}
	})
	if failed != nil {
		return failed
	}
	return c.local.remove(ids)
}
