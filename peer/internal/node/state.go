package node

import (
	"context"
	"fmt"
	"sync"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/state"
)

// State answers STATE. It waits at most Timing.StatusWait for the ring to bring the perceived degrees up to date.
func (d *daemon) State(ctx context.Context) (client.State, error) {
	s := client.State{Peer: d.status(), Schedules: d.schedules.All()}
	limited, cancel := context.WithTimeout(ctx, d.cfg.Timing.StatusWait)
	defer cancel()
	var asking sync.WaitGroup
	asking.Go(func() { s.Stale = !d.owner.Recount(limited) })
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
	revoked := d.revoked()
	if len(d.table.Successors()) == 0 && !revoked {
		asking.Go(func() { revoked = d.registration.Revoked(limited) })
	}
	asking.Wait()
	if err := d.owner.Describe(&s); err != nil {
		return s, err
	}
	s.Capacity, s.Used = d.holder.Reclaimer.Limit(), d.DB.Chunks().Used()
	s.Repair = d.directory.Backlog()
	s.Repair.BytesSent = d.holder.Replicator.RepairBytes.Load()
	d.warn(&s, revoked)
	return s, unread
}

// revoked reports whether the news of this member's own revocation has reached it.
func (d *daemon) revoked() bool {
	return d.roster.Admit(d.Endpoint.Self().Membership) != nil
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

func (d *daemon) warn(s *client.State, revoked bool) {
	switch {
	case revoked:
		s.Warnings = append(s.Warnings, "this member was revoked, so the ring no longer serves its backups")
		for i := range s.Files {
			s.Health, s.Files[i].Health, s.Files[i].Spare = client.Lost, client.Lost, -1
		}
	case d.settings.ClientOnly:
	case s.Successor == nil && !d.alone():
		s.Warnings = append(s.Warnings, "no other peer of the ring can be reached")
	case s.Capacity != nil && s.Used > *s.Capacity:
		s.Warnings = append(s.Warnings, "more is held than the capacity allows; it goes as soon as other peers can take it")
	case d.DB.Chunks().Room() == 0 && (s.Capacity == nil || s.Used < *s.Capacity):
		s.Warnings = append(s.Warnings, "the disk is full up to its reserve, so this peer takes no more chunks")
	}
	if !revoked {
		s.Warnings = append(s.Warnings, d.revoker.Warnings()...)
	}
	for _, schedule := range s.Schedules {
		if last := schedule.Last; last != nil && last.Snapshot == "" {
			s.Warnings = append(s.Warnings, fmt.Sprintf("the last run of schedule %d failed", schedule.ID))
		}
	}
}
