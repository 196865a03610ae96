package owner

import (
	"context"
	"log/slog"

	"github.com/ringvault/ringvault/peer/internal/member/roster"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue"
	"github.com/ringvault/ringvault/peer/internal/owner/repository"
	"github.com/ringvault/ringvault/peer/internal/ring/overlay"
	"github.com/ringvault/ringvault/peer/internal/timing"
)

// upkeep is the owner's background work.
type upkeep struct {
	catalogue *catalogue.Catalogue
	repo      *repository.Repository
	deleter   *Deleter
	table     *overlay.Table
	roster    *roster.Roster
	timing    timing.Timing
	log       *slog.Logger
}

// resume reads a lost catalogue and index back, and from then on finishes deletions that were broken off.
func (u upkeep) resume(ctx context.Context) {
	t := u.timing
	for pause := t.Round; ; pause = min(2*pause, t.Rebalance) {
		ring, members := u.table.Changed(), u.roster.Changed()
		err := u.catalogue.Refresh(ctx)
		if err == nil {
			err = u.repo.Load(ctx)
		}
		if err == nil {
			err = u.catalogue.Confirm(ctx)
		}
		if err == nil && u.catalogue.Condition().Unheard == 0 {
			break
		}
		u.log.Debug("cannot read the catalogue yet", "cause", err)
		if !timing.Pause(ctx, t.Tick) || !timing.Pause(ctx, pause, ring, members) {
			return
		}
	}
	for ctx.Err() == nil {
		pending, ring, members := u.deleter.pending.changed.Next(), u.table.Changed(), u.roster.Changed()
		err := u.deleter.finishPending(ctx)
		if err == nil || ctx.Err() != nil {
			timing.Pause(ctx, t.Rebalance, pending)
			continue
		}
		u.log.Warn("cannot delete the chunks that no snapshot needs; it will be tried again", "cause", err)
		// Most failures last until a peer returns or is revoked, so a change of the ring or roster ends the pause.
		timing.Pause(ctx, t.Round)
		timing.Pause(ctx, t.Rebalance, pending, ring, members)
	}
}

// republish gives the ring back any entries of the catalogue that it has lost with all their replicas.
func (u upkeep) republish(ctx context.Context) {
	t := u.timing
	for timing.Pause(ctx, t.Settle) {
		changed := u.table.Changed()
		if len(u.catalogue.Snapshots()) > 0 {
			if _, err := u.catalogue.Republish(ctx); err != nil {
				u.log.Debug("cannot store the catalogue again", "cause", err)
				timing.Pause(ctx, t.Rebalance, changed)
				continue
			}
		}
		timing.Pause(ctx, t.Republish)
	}
}

// introduce runs Catalogue.Introduce whenever the roster changes, so that no later deletion has to wait for it.
func (u upkeep) introduce(ctx context.Context) {
	for t := u.timing; ctx.Err() == nil; {
		changed, pause := u.roster.Changed(), t.Rebalance
		if err := u.catalogue.Introduce(ctx); err != nil {
			u.log.Debug("cannot make the new members known yet", "cause", err)
			pause = t.Reconcile
		}
		timing.Pause(ctx, pause, changed)
	}
}
