package node

import (
	"context"
	"fmt"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/settings"
	"github.com/ringvault/ringvault/peer/internal/api/control"
)

func (d *daemon) Reclaim(ctx context.Context, req client.ReclaimRequest, progress control.Progress) (client.ReclaimResult, error) {
	if req.Capacity < client.Unlimited {
		return client.ReclaimResult{}, &client.Error{Code: client.Usage, Message: "a capacity cannot be negative"}
	}
	if err := d.changing.Acquire(ctx, 1); err != nil {
		return client.ReclaimResult{}, err
	}
	defer d.changing.Release(1)
	remember := func() error {
		_, err := settings.Update(d.cfg.Dir, settings.Overrides{Capacity: &req.Capacity})
		return err
	}
	// On a full disk the setting can be written only after room was made.
	unwritten := remember()
	d.settings.Capacity = req.Capacity
	d.holder.Reclaimer.SetCapacity(req.Capacity)
	result, err := d.holder.Reclaimer.Reclaim(ctx, req.Force, progress)
	if err == nil && unwritten != nil {
		if err := remember(); err != nil {
			result.Missing = append(result.Missing, fmt.Sprintf("the capacity holds only until the peer restarts: %v", err))
		}
	}
	return result, err
}

func (d *daemon) Leave(ctx context.Context, req client.LeaveRequest, progress control.Progress) (result client.ReclaimResult, err error) {
	if err := d.changing.Acquire(ctx, 1); err != nil {
		return result, err
	}
	defer d.changing.Release(1)
	hasBackups := d.mayHaveBackups()
	if hasBackups && !d.memory.Read().KitPrinted && !req.Force {
		return result, &client.Error{Message: "this member has backups in the ring, and no recovery kit with which to get them back after leaving", Hint: "print one with KIT, or DELETE the backups"}
	}
	d.holder.Reclaimer.SetCapacity(0)
	result, err = d.holder.Reclaimer.Reclaim(ctx, req.Force, progress)
	if err == nil && len(result.Missing) == 0 && !d.alone() {
		if err = d.replica.HandOver(ctx); err != nil && req.Force {
			result.Notices, err = append(result.Notices, err.Error()), nil
		}
	}
	if err == nil && len(result.Missing) == 0 {
		notices := d.revoker.HandOver(ctx)
		if err = d.registration.Leave(ctx); err == nil {
			result.Notices = append(result.Notices, notices...)
		}
	}
	if err != nil || len(result.Missing) > 0 {
		d.replica.Stay()
		d.holder.Reclaimer.SetCapacity(d.settings.Capacity)
		result.Capacity, result.Missing = d.holder.Reclaimer.Limit(), append(result.Missing, "the peer has not left")
		return result, err
	}
	if hasBackups {
		result.Notices = append(result.Notices, "this member's own backups stay in the ring; START --recover with its kit gets them back")
	}
	d.end(errStopped)
	return result, nil
}
