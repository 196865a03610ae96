package directory

import (
	"context"
	"sync"
	"time"

	"github.com/ringvault/ringvault/peer/internal/ring/overlay"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/protocol"
)

// forgetAfter is how long an absent holder is still named to those who look for its chunks.
const forgetAfter = 7 * 24 * time.Hour

// watch notices holders that have stopped announcing, and changes of the ring.
func (d *Directory) watch(ctx context.Context) {
	var probes sync.WaitGroup
	defer probes.Wait()
	t := d.ring.Timing
	last, ring, roster := time.Now(), d.ring.Changed(), d.ring.Roster.Changed()
	for timing.Pause(ctx, t.Round/2, ring) {
		changed := timing.Rang(ring) || timing.Rang(roster)
		if changed {
			ring, roster = d.ring.Changed(), d.ring.Roster.Changed()
		}
		d.with(func(l *ledger, now time.Time) {
			// If this process was asleep, the silence was its own.
			slept := now.Sub(last) > t.Silence
			last = now
			if changed {
				l.unblock()
			}
			if l.settle(now) || changed {
				d.shifted.Ring()
			}
			for _, h := range l.holders {
				if slept && !h.away {
					h.heard = now
				}
				m, listed := d.ring.Roster.Member(h.Member)
				switch silence := now.Sub(h.heard); {
				case listed && (m.Revoked || m.Left && m.Peer.ID == h.Peer.ID), silence > forgetAfter:
					l.dismiss(h, now)
				case silence <= t.Round*3/2, h.away, h.probing:
				case h.tally == protocol.Tally{}:
					l.dismiss(h, now) // it has nothing here
				case silence > t.Lease:
					d.lose(l, h, now, "it has stopped announcing what it holds")
				default:
					h.probing = true
					probes.Go(func() { d.probe(ctx, h) })
				}
			}
			if len(l.wanting) > 0 {
				d.needed.Ring()
			}
		})
	}
}

// probe tells a holder that is gone from one that is only late.
func (d *Directory) probe(ctx context.Context, h *holder) {
	var asked protocol.Holder
	var heard time.Time
	d.with(func(*ledger, time.Time) { asked, heard = h.Holder, h.heard })
	var err error
	if asked.Peer.ID != d.ring.Self.Peer.ID {
		_, err = overlay.Call(ctx, d.ring, protocol.Ping, asked.Peer, protocol.None{})
	}
	d.with(func(l *ledger, now time.Time) {
		if h.probing = false; err != nil && ctx.Err() == nil && h.heard.Equal(heard) && !h.away {
			d.lose(l, h, now, err.Error())
		}
	})
}

func (d *Directory) lose(l *ledger, h *holder, now time.Time, cause string) {
	d.ring.Log.Warn("a holder does not answer; its copies no longer count", "peer", d.ring.Roster.Name(h.Peer.ID), "cause", cause)
	l.markAway(h, now)
	d.needed.Ring()
}
