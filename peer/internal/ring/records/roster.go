package records

import (
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/protocol"
)

const (
	// maxUnstored bounds the records of the roster that wait in memory for room on the disk.
	maxUnstored = 256
	// followed is how many holders a client-only peer asks in turn. One alone might be the member that was revoked.
	followed = 3
)

// applyUnstored obeys others' records of the roster that could not be stored, as on a full disk, and keeps them for
// storeUnstored. This member's own are left out, since the command that made one reports that it failed. The caller
// holds rp.applying.
func (rp *Replica) applyUnstored(recs []protocol.Record) (err error) {
	for _, rec := range recs {
		if !rec.Everywhere() || rec.Author == rp.cfg.Self.Member {
			continue
		}
		slot := rec.Slot()
		waiting, known := rp.unstored[slot]
		if known && !rec.Supersedes(waiting) {
			continue
		}
		// A record beyond the bound is stored when a later comparison of rosters brings it again.
		if known || len(rp.unstored) < maxUnstored {
			rp.unstored[slot] = rec
		}
		err = errors.Join(err, rp.cfg.Roster.Apply(rec))
	}
	return err
}

// storeUnstored tries again to store what applyUnstored has kept. The peers that sent it may be off by now.
func (rp *Replica) storeUnstored() error {
	rp.applying.Lock()
	defer rp.applying.Unlock()
	_, err := rp.merge(slices.Collect(maps.Values(rp.unstored)))
	if err == nil {
		clear(rp.unstored)
	}
	return err
}

// Follow keeps the roster of a client-only peer up to date until ctx ends. Nobody can dial such a peer to tell it of a
// change, so it compares one digest with a holder in every round.
func (rp *Replica) Follow(ctx context.Context) {
	for turn := 0; timing.Pause(ctx, rp.cfg.Timing.Round); turn++ {
		var up []chord.Peer
		for _, p := range rp.cfg.Roster.PeersFrom(rp.cfg.Self.Peer.ID, maxParallel) {
			if len(up) < followed && !rp.cfg.Endpoint.Suspect(p) {
				up = append(up, p)
			}
		}
		if len(up) == 0 {
			continue
		}
		if err := rp.CompareRoster(ctx, up[turn%len(up)]); err != nil && ctx.Err() == nil {
			rp.cfg.Log.Debug("the roster was not compared", "cause", err)
		}
	}
}
