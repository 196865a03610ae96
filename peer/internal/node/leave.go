package node

import (
	"context"
	"fmt"
	"slices"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/settings"
	"github.com/ringvault/ringvault/peer/internal/api/control"
	"github.com/ringvault/ringvault/peer/internal/holder"
)

var errNegativeCapacity = &client.Error{Code: client.Usage, Message: "a capacity cannot be negative"}

const (
	hasNotLeft   = "the peer has not left"
	notConfirmed = "--force dropped nothing, since more last copies would go than were confirmed"
)

func (d *daemon) PreviewReclaim(ctx context.Context, req client.ReclaimRequest) (client.ReclaimPreview, error) {
	if req.Capacity < client.Unlimited {
		return client.ReclaimPreview{}, errNegativeCapacity
	}
	bodies, err := d.holder.Reclaimer.Bodies()
	if err != nil {
		return client.ReclaimPreview{}, err
	}
	return d.impact.ForecastReclaim(ctx, bodies, req.Capacity, req.Force)
}

// reclaim brings what is held down to the capacity, and says whose copies were dropped or stay.
func (d *daemon) reclaim(ctx context.Context, req client.ReclaimRequest, progress control.Progress) (client.ReclaimResult, error) {
	d.holder.Reclaimer.SetCapacity(req.Capacity)
	done, err := d.holder.Reclaimer.Reclaim(ctx, func(bodies []holder.Body) bool {
		return req.Force && (req.MaxLast == nil || d.impact.CountLast(ctx, bodies) <= *req.MaxLast)
	}, progress)
	if err != nil {
		return done.ReclaimResult, err
	}
	result := d.impact.Explain(ctx, done)
	if req.Force && result.Kept > 0 {
		result.Missing = append(result.Missing, notConfirmed)
	}
	return result, nil
}

func (d *daemon) Reclaim(ctx context.Context, req client.ReclaimRequest, progress control.Progress) (client.ReclaimResult, error) {
	if req.Capacity < client.Unlimited {
		return client.ReclaimResult{}, errNegativeCapacity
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
	result, err := d.reclaim(ctx, req, progress)
	d.registration.SetCapacity(req.Capacity)
	if err == nil && unwritten != nil {
		if err := remember(); err != nil {
			result.Missing = append(result.Missing, fmt.Sprintf("the capacity holds only until the peer restarts: %v", err))
		}
	}
	return result, err
}

// PreviewLeave makes all the checks of Leave that come before any data moves.
func (d *daemon) PreviewLeave(ctx context.Context, req client.LeaveRequest) (client.ReclaimPreview, error) {
	lastAdmin := d.revoker.Depart(false).Foresee(ctx)
	if lastAdmin != nil && !req.Force {
		return client.ReclaimPreview{}, lastAdmin
	}
	if d.mayHaveBackups() && !d.memory.Read().KitPrinted && !req.Force {
		return client.ReclaimPreview{}, &client.Error{Message: "this member has backups in the ring, and no recovery kit with which to get them back after leaving", Hint: "print one with KIT, or DELETE the backups"}
	}
	preview, err := d.PreviewReclaim(ctx, client.ReclaimRequest{Force: req.Force})
	if err != nil {
		return preview, err
	}
	if len(preview.Missing) > 0 {
		preview.HandedOver, preview.Effects, preview.Missing = 0, nil, append(preview.Missing, hasNotLeft+", and has moved nothing")
		preview.Capacity, preview.Used = d.holder.Reclaimer.Limit(), d.DB.Chunks().Used()
		return preview, nil
	}
	preview.Effects = slices.Concat([]string{d.name + " will leave the ring for good, and cannot be started again"}, preview.Effects, d.backupsAfterLeaving())
	if lastAdmin != nil {
		preview.Effects = append(preview.Effects, lastAdmin.Error())
	} else if doubt := d.revoker.Depart(false).SilentAdmins(ctx); doubt != "" {
		preview.Effects = append(preview.Effects, doubt)
	}
	return preview, nil
}

// backupsAfterLeaving says what becomes of the member's own backups, if it may have any.
func (d *daemon) backupsAfterLeaving() []string {
	switch {
	case !d.mayHaveBackups():
		return nil
	case !d.memory.Read().KitPrinted:
		return []string{"this member's own backups stay in the ring, but this peer has printed no recovery kit, and without one they are lost for good"}
	}
	return []string{"this member's own backups stay in the ring; START --recover with its kit gets them back"}
}

func (d *daemon) Leave(ctx context.Context, req client.LeaveRequest, progress control.Progress) (result client.ReclaimResult, err error) {
	if err := d.changing.Acquire(ctx, 1); err != nil {
		return result, err
	}
	defer d.changing.Release(1)
	preview, err := d.PreviewLeave(ctx, req)
	if err != nil || len(preview.Missing) > 0 {
		return preview.ReclaimResult, err
	}
	departure := d.revoker.Depart(req.Force)
	defer departure.End(ctx)
	if err := departure.Check(ctx); err != nil {
		return result, err
	}
	backups := d.backupsAfterLeaving()
	result, err = d.reclaim(ctx, client.ReclaimRequest{Force: req.Force, MaxLast: req.MaxLast}, progress)
	if err == nil && len(result.Missing) == 0 && !d.alone() {
		if err = d.replica.HandOver(ctx); err != nil && req.Force {
			result.Notices, err = append(result.Notices, err.Error()), nil
		}
	}
	if err == nil && len(result.Missing) == 0 {
		notices := d.revoker.HandOver(ctx)
		// The member may have been promoted while its copies moved.
		if err = departure.Check(ctx); err == nil {
			err = d.registration.Leave(ctx)
		}
		if err == nil {
			result.Notices = append(result.Notices, notices...)
		}
	}
	if err != nil || len(result.Missing) > 0 {
		d.replica.Stay()
		d.holder.Reclaimer.SetCapacity(d.settings.Capacity)
		result.Capacity, result.Missing = d.holder.Reclaimer.Limit(), append(result.Missing, hasNotLeft)
		return result, err
	}
	result.Notices = append(result.Notices, backups...)
	d.end(errStopped)
	return result, nil
}
