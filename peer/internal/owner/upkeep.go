package owner

import (
	"context"
	"errors"
	"log/slog"
	"sync/atomic"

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
	// failure has the cause of the last failure of resume, and is nil after a success.
	failure *atomic.Pointer[string]
}

// Unfreed says why the space of deleted snapshots cannot be freed, or gives "".
func (o Owner) Unfreed() string {
	cause := o.upkeep.failure.Load()
	if cause == nil {
		return ""
	}
	// A DELETE may have finished the work since.
	if deleting, err := o.upkeep.deleter.pending.deleting(); !deleting && err == nil {
		return ""
	}
	return *cause
}

// maintain runs Catalogue.Maintain at the start, whenever it is due or the roster changes, and once a day. It also reads
// a lost index back.
func (u upkeep) maintain(ctx context.Context) {
	t, loaded := u.timing, false
	for pause := t.Round; timing.Pause(ctx, t.Tick); {
		ring, members, due := u.table.Changed(), u.roster.Changed(), u.catalogue.Due()
		err := u.catalogue.Maintain(ctx)
		if !loaded && !u.catalogue.Condition().Stale {
			unloaded := u.load(ctx)
			err, loaded = errors.Join(err, unloaded), unloaded == nil
		}
		if err == nil {
			pause = t.Round
			timing.Pause(ctx, t.Republish, members, due)
			continue
		}
		u.log.Debug("the catalogue is not yet on all its witnesses", "cause", err)
		timing.Pause(ctx, t.Round)
		timing.Pause(ctx, pause, ring, members)
		pause = min(2*pause, t.Rebalance)
	}
}

// load completes the index, and takes up a deletion that another writer has left half done.
func (u upkeep) load(ctx context.Context) error {
	if len(u.catalogue.Dropped()) > 0 {
		if err := u.deleter.pending.setDeleting(true); err != nil {
			return err
		}
		u.deleter.pending.changed.Notify()
	}
	return u.repo.Load(ctx)
}

// resume finishes deletions that were broken off.
func (u upkeep) resume(ctx context.Context) {
	t := u.timing
	for pause, said := t.Round, ""; ctx.Err() == nil; {
		pending, ring, members := u.deleter.pending.changed.Next(), u.table.Changed(), u.roster.Changed()
		err := u.deleter.finishPending(ctx)
		if err == nil || ctx.Err() != nil {
			pause, said = t.Round, ""
			u.failure.Store(nil)
			timing.Pause(ctx, t.Rebalance, pending)
			continue
		}
		u.failure.Store(new(err.Error()))
		if err.Error() != said || pause == t.Rebalance {
			said = err.Error()
			u.log.Warn("cannot delete the chunks that no snapshot needs; it will be tried again", "cause", err)
		}
		// Most failures last until a peer returns or is revoked, so a change of the ring or roster ends the pause.
		timing.Pause(ctx, t.Round)
		timing.Pause(ctx, pause, pending, ring, members)
		pause = min(4*pause, t.Rebalance)
	}
}
