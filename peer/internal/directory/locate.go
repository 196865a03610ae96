package directory

import (
	"context"
	"sync"
	"time"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/placement"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/protocol"
)

// GetChunk answers GETCHUNK. It names the holders, and asks the successors about chunks of which too few are known.
func (d *Directory) GetChunk(ctx context.Context, _ []chord.Peer, searches []protocol.Search) ([]protocol.Location, error) {
	locations := make([]protocol.Location, len(searches))
	var walk protocol.Walk[[]protocol.Search]
	var walking []int
	d.withTable(func(rt *replicaTable, now time.Time) {
		for i, s := range searches {
			if e := rt.entries[s.Chunk]; e != nil {
				locations[i].Held = e.live()
				for _, c := range e.claims {
					if c.by.away {
						absence := protocol.Absence{Holding: protocol.Holding{Holder: c.by.Holder, Shard: c.shard}, Seconds: uint32(now.Sub(c.by.heard).Seconds())}
						locations[i].Away = append(locations[i].Away, absence)
					}
				}
			}
			if s.Walk || placement.Perceived(s.Degree, locations[i].Held) < int(s.Degree.Data) {
				s.Held = nil
				walk.Message, walking = append(walk.Message, s), append(walking, i)
			}
		}
	})
	if len(walking) == 0 {
		return locations, nil
	}
	found, err := rpc.Call(ctx, d.cfg.Endpoint, protocol.GetChunkWalk, d.cfg.Self.Peer, walk)
	if err != nil {
		return nil, err
	}
	for j, i := range walking {
		locations[i].Held = placement.With(found[j].Held, locations[i].Held...)
	}
	return locations, nil
}

// Delete passes checked tombstones on to the chunks' holders. Those that are away get them in answer to their next claims.
func (d *Directory) Delete(ctx context.Context, tombstones []protocol.Record) {
	orders := map[chord.Peer][]protocol.Record{}
	d.withTable(func(rt *replicaTable, _ time.Time) {
		for _, t := range tombstones {
			id := chord.ID(t.Name)
			if e := rt.entries[id]; e != nil && e.owner.Value() == t.Author {
				for _, h := range e.live() {
					orders[h.Peer] = append(orders[h.Peer], t)
				}
				rt.forget(id)
			}
		}
	})
	var all sync.WaitGroup
	for peer, theirs := range orders {
		all.Go(func() {
			if _, err := rpc.Call(ctx, d.cfg.Endpoint, protocol.Bury, peer, theirs); err != nil {
				d.cfg.Log.Debug("a holder will learn of a deletion later", "peer", d.cfg.Roster.Name(peer.ID), "cause", err)
			}
		})
	}
	all.Wait()
}
