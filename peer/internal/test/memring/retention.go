package memring

import (
	"context"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/api/control"
)

// Pin is PIN.
func (r *Ring) Pin(name string, id client.SnapshotID) Result[client.PinResult] {
	return Ask(r, name, func(ctx context.Context, s control.Services) (client.PinResult, error) { return s.Backups.Pin(ctx, id) })
}

// Unpin is UNPIN.
func (r *Ring) Unpin(name string, id client.SnapshotID) Result[client.PinResult] {
	return Ask(r, name, func(ctx context.Context, s control.Services) (client.PinResult, error) {
		return s.Backups.Unpin(ctx, id)
	})
}

// AddSchedule is SCHEDULE add.
func (r *Ring) AddSchedule(name string, schedule client.Schedule) Result[client.Schedule] {
	return Ask(r, name, func(ctx context.Context, s control.Services) (client.Schedule, error) {
		return s.Schedules.Add(ctx, schedule)
	})
}

// ResumeSchedule is SCHEDULE resume.
func (r *Ring) ResumeSchedule(name string, id int) Result[client.Schedule] {
	return Ask(r, name, func(ctx context.Context, s control.Services) (client.Schedule, error) {
		return s.Schedules.Resume(ctx, id)
	})
}

// PauseSchedule is SCHEDULE pause.
func (r *Ring) PauseSchedule(name string, id int) Result[client.Schedule] {
	return Ask(r, name, func(ctx context.Context, s control.Services) (client.Schedule, error) {
		return s.Schedules.Pause(ctx, id)
	})
}

// RemoveSchedule is SCHEDULE remove.
func (r *Ring) RemoveSchedule(name string, id int) Result[int] {
	return Ask(r, name, func(ctx context.Context, s control.Services) (int, error) { return id, s.Schedules.Remove(ctx, id) })
}
