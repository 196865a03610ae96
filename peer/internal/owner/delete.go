package owner

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/plural"
	"github.com/ringvault/ringvault/internal/reader"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue"
	"github.com/ringvault/ringvault/peer/internal/owner/prune"
	"github.com/ringvault/ringvault/peer/internal/owner/repository"
	"github.com/ringvault/ringvault/state"
)

// Deleter serves DELETE. It deletes snapshots only while the catalogue is known to be complete, and frees chunks only
// after it has walked every snapshot that stays. One deletion runs at a time. It is safe for concurrent use.
type Deleter struct {
	catalogue *catalogue.Catalogue
	repo      *repository.Repository
	index     *state.Index
	pruner    prune.Pruner
	paths     paths
	usage     *chunkUsage
	pending   *pendingWork
	// abandonAfter is how long the chunks of an unfinished backup are kept.
	abandonAfter time.Duration
	revoked      revocationCheck
	running      *semaphore.Weighted
}

// Delete removes snapshots, and then the chunks that no other needs.
func (d *Deleter) Delete(ctx context.Context, req client.DeleteRequest) (client.DeleteResult, error) {
	result, err := d.delete(ctx, req)
	if err != nil {
		what := req.Path.String()
		if req.Snapshot != "" {
			what = "the snapshot"
		}
		return client.DeleteResult{}, fmt.Errorf("cannot delete %s: %w", what, d.revoked.explain(ctx, err))
	}
	return result, nil
}

func (d *Deleter) delete(ctx context.Context, req client.DeleteRequest) (result client.DeleteResult, err error) {
	if err := checkDelete(req); err != nil {
		return result, err
	}
	if err := d.running.Acquire(ctx, 1); err != nil {
		return result, err
	}
	defer d.running.Release(1)
	if err := d.prepareToDelete(ctx); err != nil {
		return result, err
	}
	toDelete, err := d.choose(req, &result)
	if err != nil {
		return result, err
	}
	if req.Keep != nil && len(toDelete) > 0 {
		if err := d.checkNewestKept(ctx, d.paths.history(filepath.Clean(string(req.Path))), toDelete); err != nil {
			return result, err
		}
	}
	unfinished := false
	if req.Snapshot == "" && req.Keep == nil && !req.DryRun {
		if unfinished, err = d.pending.end(d.paths.fileID(filepath.Clean(string(req.Path)))); err != nil {
			return result, err
		}
	}
	if len(result.Deleted)+len(result.Kept) == 0 && !unfinished {
		if !req.DryRun {
			// A peer whose state.db was lost may have deleted these snapshots, but not yet their chunks.
			defer d.pending.changed.Notify()
			err = d.pending.assumeDeleting()
		}
		return result, cmp.Or(err, d.nothingToDelete(req.Path))
	}
	if result.DryRun = req.DryRun; req.DryRun {
		return result, nil
	}
	if len(toDelete) > 0 {
		if err := d.pending.setDeleting(true); err != nil {
			return result, err
		}
		if err := d.catalogue.Forget(ctx, toDelete); err != nil {
			return result, fmt.Errorf("%w; the deletion may yet take effect", err)
		}
	} else if err := d.pending.assumeDeleting(); err != nil {
		return result, err
	}
	if err := d.prune(ctx, &result); err != nil {
		result.Missing = append(result.Missing, fmt.Sprintf("the snapshots are gone, but not all of their space is free: %v; the peer will try again", err))
		d.pending.changed.Notify()
	}
	return result, context.Cause(ctx)
}

func checkDelete(req client.DeleteRequest) error {
	switch {
	case req.Keep != nil && req.Snapshot != "":
		return &client.Error{Code: client.Usage, Message: "name one snapshot or give retention rules, not both"}
	case req.Keep != nil:
		return errors.Join(CheckRetention(*req.Keep), reader.CheckPath(req.Path))
	case req.Snapshot != "" && req.Path == "":
		return nil
	}
	return reader.CheckPath(req.Path)
}

func (d *Deleter) prepareToDelete(ctx context.Context) error {
	if err := d.catalogue.Prepare(ctx); err != nil {
		return err
	}
	if err := d.catalogue.Confirm(ctx); err != nil {
		return err
	}
	if c := d.catalogue.Condition(); c.Unheard > 0 {
		return &client.Error{Message: "the catalogue may be incomplete: " + unheardText(c), Hint: "start those peers; if they are gone for good, recover any backups of their own, and then have them revoked"}
	} else if c.Gap > 0 {
		return &client.Error{
			Message: fmt.Sprintf("the catalogue is incomplete: entry %d is on no reachable peer, and may be a snapshot that needs the same chunks", c.Gap),
			Hint:    "start the peers that are off, and try again",
		}
	}
	return nil
}

func (d *Deleter) nothingToDelete(path client.Path) error {
	for _, h := range d.paths.all() {
		if _, inside := reader.Within(h.path, string(path)); inside {
			return &client.Error{Code: client.NotFound, Message: fmt.Sprintf("it has no snapshots of its own, but lies inside those of %s", client.Path(h.path)), Hint: "snapshots are deleted whole"}
		}
	}
	return &client.Error{Code: client.NotFound, Message: "it has no snapshots", Hint: "SNAPSHOTS lists what is backed up"}
}

// choose sorts the path's snapshots into the result's Deleted and Kept.
func (d *Deleter) choose(req client.DeleteRequest, result *client.DeleteResult) (toDelete []catalogue.SnapshotID, err error) {
	h := d.paths.history(filepath.Clean(string(req.Path)))
	keep := make([]bool, len(h.snapshots))
	switch {
	case req.Keep != nil:
		keep = retained(h.snapshots, *req.Keep, time.Local)
	case req.Snapshot != "":
		named, err := reader.ByID(readable(d.catalogue.Snapshots()), req.Snapshot)
		if err != nil {
			return nil, err
		}
		if req.Path != "" && string(named.Path) != h.path {
			return nil, &client.Error{Code: client.NotFound, Message: fmt.Sprintf("snapshot %s is of %s, not of %s", named.ID, named.Path, req.Path)}
		}
		h, keep = d.paths.history(string(named.Path)), nil
		for _, s := range h.snapshots {
			keep = append(keep, s.ID.String() != string(named.ID))
		}
	}
	for i, s := range h.snapshots {
		if keep[i] {
			result.Kept = append(result.Kept, publicSnapshot(s))
		} else {
			result.Deleted, toDelete = append(result.Deleted, publicSnapshot(s)), append(toDelete, s.ID)
		}
	}
	return toDelete, nil
}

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
		return c.Stage == state.Doomed || c.Stage != state.Catalogued && c.Serial < keep
	}) {
		return nil
	}
	return d.prune(ctx, &client.DeleteResult{})
}

// prune frees the chunks of abandoned backups and of deleted snapshots. The caller holds d.running.
func (d *Deleter) prune(ctx context.Context, result *client.DeleteResult) error {
	run := d.pruner.Begin()
	defer run.Close()
	defer func() { result.Chunks, result.BytesFreed = run.Deleted, run.Freed }()
	// The catalogue is read after Begin, so that it has the snapshot of every backup that no longer pins its chunks.
	if err := d.prepareToDelete(ctx); err != nil {
		return err
	}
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
	if err := d.pruneUnused(ctx, run); err != nil {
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

func (d *Deleter) pruneUnused(ctx context.Context, run *prune.Run) error {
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
	needed := make([][]state.Serial, len(histories))
	for i, h := range histories {
		var err error
		if needed[i], err = marker.Add(ctx, h.file, h.snapshots); err != nil {
			return err
		}
	}
	moved, err := run.Unused(ctx, marker)
	for i, h := range histories {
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
