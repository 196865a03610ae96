package directory

import (
	"context"
	"sync"
	"time"

	"github.com/ringvault/ringvault/peer/internal/events"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/protocol"
)

// forgetAfter is how long an absent holder is still named to those who look for its chunks.
const forgetAfter = 7 * 24 * time.Hour

// detect is the ring's only detector of dead holders. A holder whose announcement is overdue counts as lost once a call
// to it has failed, or when its lease ends. detect also wakes repair and rebalancing when the ring changes.
func (d *Directory) detect(ctx context.Context) {
	var probes sync.WaitGroup
	defer probes.Wait()
	t := d.cfg.Timing
	last, ring, roster := time.Now(), d.cfg.Table.Changed(), d.cfg.Roster.Changed()
	for timing.Pause(ctx, t.Round/2, ring) {
		changed := timing.Fired(ring) || timing.Fired(roster)
		if changed {
			ring, roster = d.cfg.Table.Changed(), d.cfg.Roster.Changed()
		}
		d.withTable(func(rt *replicaTable, now time.Time) {
			// If this process was suspended, it could not hear the holders, so their silence proves nothing.
			slept := now.Sub(last) > t.Silence
			last = now
			if changed {
				rt.unblock()
			}
			if rt.settle(now) || changed {
				d.rebalanceDue.Notify()
			}
			for _, h := range rt.holders {
				if slept && !h.away {
					h.heard = now
				}
				m, listed := d.cfg.Roster.Member(h.Member)
				switch silence := now.Sub(h.heard); {
				case listed && (m.Revoked || m.Left && m.Peer.ID == h.Peer.ID), silence > forgetAfter:
					rt.removeHolder(h, now)
				case silence <= t.Round*3/2, h.away, h.probing:
				case h.tally == protocol.Tally{}:
					rt.removeHolder(h, now) // it has nothing here
				case silence > t.Lease:
					d.markLost(rt, h, now, "it has stopped announcing what it holds")
				case d.cfg.Endpoint.Suspect(h.Peer):
					d.markLost(rt, h, now, "it has stopped announcing, and cannot be reached")
				default:
					h.probing = true
					probes.Go(func() { d.probe(ctx, h) })
				}
			}
			if len(rt.underReplicated) > 0 {
				d.repairDue.Notify()
			}
		})
	}
}

// probe pings a holder whose announcement is overdue, and marks it lost unless it answers or announces meanwhile.
func (d *Directory) probe(ctx context.Context, h *holder) {
	var asked protocol.Holder
	var heard time.Time
	d.withTable(func(*replicaTable, time.Time) { asked, heard = h.Holder, h.heard })
	var err error
	if asked.Peer.ID != d.cfg.Self.Peer.ID {
		_, err = rpc.Call(ctx, d.cfg.Endpoint, protocol.Ping, asked.Peer, protocol.None{})
	}
	d.withTable(func(rt *replicaTable, now time.Time) {
		if h.probing = false; err != nil && ctx.Err() == nil && h.heard.Equal(heard) && !h.away {
			d.markLost(rt, h, now, err.Error())
		}
	})
}

func (d *Directory) markLost(rt *replicaTable, h *holder, now time.Time, cause string) {
	d.cfg.Report(events.HolderLost{Name: d.cfg.Roster.Name(h.Peer.ID), Cause: cause})
	rt.markAway(h, now)
	d.repairDue.Notify()
}
