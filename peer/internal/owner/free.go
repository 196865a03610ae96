package owner

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/plural"
	"github.com/ringvault/ringvault/internal/reader"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"
	"github.com/ringvault/ringvault/peer/internal/owner/prune"
	"github.com/ringvault/ringvault/state"
)

// maxPrunes bounds how often a prune begins again because another writer has dropped chunks.
const maxPrunes = 3

// finishPending finishes deletions, and cleans up after backups that will not be resumed.
func (d *Deleter) finishPending(ctx context.Context) error {
	if err := d.running.Acquire(ctx, 1); err != nil {
		return err
	}
	defer d.running.Release(1)
	deleting, err := d.pending.deleting()
	if err != nil {
		return err
	}
	keep, err := d.pending.resumable(time.Now().Add(-d.abandonAfter))
	if err != nil || d.catalogue.Condition().Superseded {
		return err
	}
	if !deleting && !slices.ContainsFunc(d.index.All(), func(c state.OwnChunk) bool {
		return c.Stage != state.Catalogued && c.Serial < keep
	}) {
		return nil
	}
	return d.prune(ctx, false, &client.DeleteResult{})
}

// prune frees the chunks of abandoned backups and of deleted snapshots. The caller holds d.running.
func (d *Deleter) prune(ctx context.Context, acceptDamage bool, result *client.DeleteResult) error {
	for try := 1; ; try++ {
		if err := d.pruneOnce(ctx, acceptDamage, result); !errors.Is(err, prune.ErrRival) || try == maxPrunes {
			return err
		}
	}
}

func (d *Deleter) pruneOnce(ctx context.Context, acceptDamage bool, result *client.DeleteResult) error {
	if len(d.index.All())+len(d.catalogue.Dropped()) == 0 {
		return d.pending.setDeleting(false)
	}
	if err := d.catalogue.PrepareDrop(ctx); err != nil {
		return err
	}
	run, err := d.pruner.Begin()
	if err != nil {
		return err
	}
	defer run.Close()
	defer func() { result.Chunks, result.BytesFreed = result.Chunks+run.Deleted, result.BytesFreed+run.Freed }()
	keep, err := d.pending.resumable(time.Now().Add(-d.abandonAfter))
	if err != nil {
		return err
	}
	if err := run.Abandoned(ctx, keep); err != nil {
		return err
	}
	if deleting, err := d.pending.deleting(); !deleting {
		return err
	}
	run.Spared = false
	if err := d.pruneUnused(ctx, run, acceptDamage, result); err != nil {
		return err
	}
	if run.Unread > 0 {
		return fmt.Errorf("%s out of reach, and may be needed", plural.Of(run.Unread, "chunk is", "chunks are"))
	}
	if run.Spared {
		result.Notices = append(result.Notices, "a running backup uses some of the chunks; those that it does not keep go when it ends")
	}
	return d.pending.setDeleting(run.Spared)
}

func (d *Deleter) pruneUnused(ctx context.Context, run *prune.Run, acceptDamage bool, result *client.DeleteResult) error {
	if err := d.repo.Load(ctx); err != nil {
		return err
	}
	if _, err := d.repo.Count(ctx); err != nil {
		return err
	}
	// Just after a change of the ring, a responsible peer may not know of a chunk that is the better duplicate.
	if err := d.repo.AskHolders(ctx, d.repo.Doubtful(), nil); err != nil {
		return err
	}
	histories, marker := d.paths.all(), d.pruner.NewMarker()
	if acceptDamage && len(d.catalogue.SilentHolders(ctx)) == 0 {
		if err := marker.GiveUpLost(ctx); err != nil {
			return err
		}
	}
	marker.Accept(func(id graph.SnapshotID) bool { return acceptDamage || d.catalogue.Damaged(id) })
	needed := make([][]state.Serial, len(histories))
	for i, h := range histories {
		var err error
		if needed[i], err = marker.Add(ctx, h.file, h.snapshots); errors.Is(err, reader.ErrUnknownPiece) {
			return fmt.Errorf("%w (start or REVOKE every peer that is off; if the data is still missing, DELETE the snapshot, or keep what is left of it with DELETE --accept-gap)", err)
		} else if err != nil {
			return err
		}
	}
	if err := d.acceptDamage(ctx, marker.Damaged(), result); err != nil {
		return err
	}
	moved, err := run.Unused(ctx, marker)
	for i, h := range histories {
		if slices.ContainsFunc(marker.Damaged(), func(s graph.Snapshot) bool { return string(s.Path) == h.path }) {
			// STATE and VERIFY must go on walking its trees, and so finding the damage.
			err = errors.Join(err, d.usage.invalidate(h, needed[i]))
			continue
		}
		var now []state.Serial
		for _, serial := range needed[i] {
			if moved[serial] == nil {
				now = append(now, serial)
			}
			now = append(now, moved[serial]...)
		}
		err = errors.Join(err, d.usage.record(h, now, marker))
	}
	return err
}
