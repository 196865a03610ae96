package node

import (
	"context"
	"errors"
	"sync"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/state"
)

// ownerPatience is how many times Timing.StatusWait a peer with backups waits for the ring, since a count that comes too
// late makes them unknown.
const ownerPatience = 3

// State answers STATE. It waits a bounded time for the ring to bring the perceived degrees up to date.
func (d *daemon) State(ctx context.Context) (client.State, error) {
	var s client.State
	wait := d.cfg.Timing.StatusWait
	limited, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	var asking sync.WaitGroup
	var unread error
	asking.Go(func() {
		if !d.settings.ClientOnly {
			d.holder.Announcer.Refresh(limited)
		}
		unread = d.describeStored(&s)
	})
	asking.Go(func() {
		if !d.settings.ClientOnly {
			d.holder.Successor.Refresh(limited)
		}
		d.describeSuccessor(&s)
	})
	if d.mayHaveBackups() {
		wait *= ownerPatience
	}
	o, err := d.Watch.LookAnew(ctx, wait)
	asking.Wait()
	s.Peer, s.Capacity, s.Used, s.Repair, s.Schedules = o.Peer, o.Capacity, o.Used, o.Repair, o.Schedules
	s.Health, s.Stale, s.Files = o.Health, o.Stale, o.Files
	s.Problems, s.Verdict, s.Warnings = o.Problems, o.Verdict, o.Warnings()
	return s, errors.Join(err, unread)
}

func (d *daemon) describeStored(s *client.State) error {
	from, known := d.table.Arc()
	s.Stored = make([]client.StoredChunk, 0, d.DB.Chunks().Count())
	return d.DB.Chunks().Scan(chord.ID{}, chord.ID{}, func(c state.Copy) bool {
		role := "replica"
		if known && c.ID.Within(from, d.Self.Peer.ID) {
			role = "primary"
		}
		s.Stored = append(s.Stored, client.StoredChunk{
			ID: client.ID(c.ID), FileID: client.ID(c.File), Number: c.Number, Size: int64(c.Size), Shard: int(c.Shard),
			Degree: client.Degree{Data: int(c.Degree.Data), Parity: int(c.Degree.Parity)}, Perceived: int(c.Standing.Perceived), Role: role,
		})
		return true
	})
}

func (d *daemon) describeSuccessor(s *client.State) {
	successor, items := d.holder.Successor.List()
	if successor == (chord.Peer{}) {
		return
	}
	s.Successor, s.SuccessorChunks = new(d.inspector.Named(successor)), make([]client.SuccessorChunk, len(items))
	for i, item := range items {
		s.SuccessorChunks[i] = client.SuccessorChunk{ID: client.ID(item.Chunk), FileID: client.ID(item.File), Number: item.Number}
	}
}
