package node

import (
	"context"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue"
	"github.com/ringvault/ringvault/peer/internal/owner/schedule"
)

// scheduleService implements control.Schedules.
type scheduleService struct {
	*schedule.Table
	catalogue *catalogue.Catalogue
}

func (s scheduleService) Add(ctx context.Context, added client.Schedule) (client.Schedule, error) {
	if s.catalogue.Condition().Superseded {
		return added, &client.Error{Message: catalogue.ErrSuperseded.Error(), Hint: "add the schedule on the recovered peer"}
	}
	return s.Table.Add(ctx, added)
}
