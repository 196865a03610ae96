package owner

import (
	"context"
	"fmt"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/plural"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"
)

// checkGaps refuses a deletion while entries of the catalogue are missing, unless the user accepts that. It then says
// what may be lost.
func (d *Deleter) checkGaps(accept bool, result *client.DeleteResult) error {
	gaps := d.catalogue.Condition().Gaps
	entries := plural.Of(gaps, "entry is", "entries are") + " on no peer that answers"
	switch {
	case gaps == 0:
	case accept:
		result.Notices = append(result.Notices, "in the catalogue, "+entries+"; any snapshot that is listed only there is given up, and the data that only it needs is freed for good")
	default:
		return &client.Error{
			Message: "the catalogue is incomplete: " + entries + ", and may list snapshots that need the same chunks",
			Hint:    "start the peers that are off, and try again; if they are gone for good, add --accept-gap",
		}
	}
	return nil
}

// acceptDamage enters those of the damaged snapshots in the catalogue that it does not have as such, and names them.
func (d *Deleter) acceptDamage(ctx context.Context, damaged []graph.Snapshot, result *client.DeleteResult) error {
	var ids []graph.SnapshotID
	for _, s := range damaged {
		if !d.catalogue.Damaged(s.ID) {
			ids = append(ids, s.ID)
			result.Notices = append(result.Notices, fmt.Sprintf("snapshot %s of %s needs data that no listed chunk has; the rest of it is kept, and VERIFY names the lost files", s.ID, client.Path(s.Path)))
		}
	}
	if len(ids) == 0 {
		return nil
	}
	return d.catalogue.AcceptDamage(ctx, ids)
}
