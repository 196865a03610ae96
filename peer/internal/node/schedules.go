package node

import (
	"context"
	"fmt"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/plural"
	"github.com/ringvault/ringvault/peer/internal/owner"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue"
	"github.com/ringvault/ringvault/peer/internal/owner/schedule"
	"github.com/ringvault/ringvault/peer/internal/timing"
)

// scheduleService implements control.Schedules.
type scheduleService struct {
	mirror    schedule.Mirror
	catalogue *catalogue.Catalogue
	owner     owner.Owner
	timing    timing.Timing
}

func (s scheduleService) List(context.Context) ([]client.Schedule, error) {
	err := s.mirror.Adopt()
	return s.mirror.Table.All(), err
}

func (s scheduleService) Add(ctx context.Context, given client.Schedule) (client.Schedule, error) {
	added, err := s.activate(func() (client.Schedule, error) { return s.mirror.Table.Add(given) })
	if err == nil {
		if err := s.publish(ctx); err != nil {
			added.Notices = append(added.Notices, fmt.Sprintf("a recovery would not bring it back yet: %v; the peer keeps trying", err))
		}
	}
	return added, err
}

func (s scheduleService) Resume(_ context.Context, id int) (client.Schedule, error) {
	return s.activate(func() (client.Schedule, error) { return s.mirror.Table.Resume(id) })
}

// activate makes a change by which a schedule will run, and says what the user may not expect of its first run.
func (s scheduleService) activate(change func() (client.Schedule, error)) (client.Schedule, error) {
	if s.catalogue.Condition().Superseded {
		return client.Schedule{}, &client.Error{Message: catalogue.ErrSuperseded.Error(), Hint: "run the schedule on the recovered peer"}
	}
	if err := s.mirror.Adopt(); err != nil {
		return client.Schedule{}, err
	}
	active, err := change()
	if err != nil {
		return active, err
	}
	for _, notice := range []string{active.Warning, s.owner.TooWide(active.Backup.Degree)} {
		if notice != "" {
			active.Notices = append(active.Notices, notice)
		}
	}
	active.Notices = append(active.Notices, s.firstDeletion(active)...)
	return active, nil
}

func (s scheduleService) Preview(_ context.Context, given client.Schedule) (client.Schedule, error) {
	err := s.mirror.Adopt()
	given.Notices = s.firstDeletion(given)
	return given, err
}

// firstDeletion has a sentence if the next run of a schedule, which need not be in the table yet, would delete snapshots.
func (s scheduleService) firstDeletion(given client.Schedule) []string {
	rules, at := s.mirror.Table.RulesAtNextRun(given)
	expiring, all := s.owner.Expiring(given.Backup.Path, rules, at)
	if expiring == 0 {
		return nil
	}
	return []string{fmt.Sprintf("its next run may delete %d of the path's %s; PIN those that you want to keep", expiring, plural.Of(all, "snapshot", "snapshots"))}
}

func (s scheduleService) Pause(_ context.Context, id int) (client.Schedule, error) {
	return s.mirror.Table.Pause(id)
}

func (s scheduleService) Remove(ctx context.Context, id int) error {
	err := s.mirror.Table.Remove(id)
	if err == nil {
		if err := s.publish(ctx); err != nil {
			s.mirror.Log.Debug("the ring has yet to learn that a schedule was removed", "cause", err)
		}
	}
	return err
}

// publish gives the ring a change at once if it answers. Otherwise the mirror does so later.
func (s scheduleService) publish(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, s.timing.Silence)
	defer cancel()
	return s.mirror.Publish(ctx)
}
