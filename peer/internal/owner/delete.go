package owner

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue"
	"github.com/ringvault/ringvault/peer/internal/owner/repository"
	"github.com/ringvault/ringvault/state"
)

// Delete removes snapshots, and then the chunks that no other needs.
func (o *Owner) Delete(ctx context.Context, req client.DeleteRequest) (client.DeleteResult, error) {
	result, err := o.delete(ctx, req)
	if err != nil {
		what := req.Path.String()
		if req.Snapshot != "" {
			what = "the snapshot"
		}
		return client.DeleteResult{}, fmt.Errorf("cannot delete %s: %w", what, o.explain(ctx, err))
	}
	return result, nil
}

func (o *Owner) delete(ctx context.Context, req client.DeleteRequest) (result client.DeleteResult, err error) {
	if err := checkDelete(req); err != nil {
		return result, err
	}
	if err := o.collecting.Take(ctx); err != nil {
		return result, err
	}
	defer o.collecting.Pass()
	if err := o.prepareToDelete(ctx); err != nil {
		return result, err
	}
	doomed, err := o.choose(req, &result)
	if err != nil {
		return result, err
	}
	if req.Keep != nil && len(doomed) > 0 {
		if err := o.checkSurvivor(ctx, o.history(filepath.Clean(string(req.Path))), doomed); err != nil {
			return result, err
		}
	}
	unfinished := false
	if req.Snapshot == "" && req.Keep == nil && !req.DryRun {
		if unfinished, err = o.chores.end(o.fileID(filepath.Clean(string(req.Path)))); err != nil {
			return result, err
		}
	}
	if len(result.Deleted)+len(result.Kept) == 0 && !unfinished {
		if !req.DryRun {
			// A lost owner may have ended these very snapshots, and left their chunks.
			defer o.untidy.Ring()
			err = o.chores.doubt()
		}
		return result, cmp.Or(err, o.nothingToDelete(req.Path))
	}
	if result.DryRun = req.DryRun; req.DryRun {
		return result, nil
	}
	if len(doomed) > 0 {
		if err := o.chores.setDeleting(true); err != nil {
			return result, err
		}
		if err := o.Catalogue.Forget(ctx, doomed); err != nil {
			return result, fmt.Errorf("%w; the deletion may yet take effect", err)
		}
	} else if err := o.chores.doubt(); err != nil {
		return result, err
	}
	if err := o.collect(ctx, &result); err != nil {
		result.Missing = append(result.Missing, fmt.Sprintf("the snapshots are gone, but not all of their space is free: %v; the peer will try again", err))
		o.untidy.Ring()
	}
	return result, context.Cause(ctx)
}

func checkDelete(req client.DeleteRequest) error {
	switch {
	case req.Keep != nil && req.Snapshot != "":
		return &client.Error{Code: client.Usage, Message: "name one snapshot or give retention rules, not both"}
	case req.Keep != nil:
		return errors.Join(CheckRetention(*req.Keep), checkPath(req.Path))
	case req.Snapshot != "" && req.Path == "":
		return nil
	}
	return checkPath(req.Path)
}

func (o *Owner) prepareToDelete(ctx context.Context) error {
	if err := o.Catalogue.Prepare(ctx); err != nil {
		return err
	}
	if err := o.Catalogue.Confirm(ctx); err != nil {
		return err
	}
	if c := o.Catalogue.Condition(); c.Unheard > 0 {
		return &client.Error{Message: "the catalogue may be incomplete: " + unheardText(c), Hint: "start those peers; if they are gone for good, recover any backups of their own, and then have them revoked"}
	} else if c.Gap > 0 {
		return &client.Error{
			Message: fmt.Sprintf("the catalogue is incomplete: entry %d is on no reachable peer, and may be a snapshot that needs the same chunks", c.Gap),
			Hint:    "start the peers that are off, and try again",
		}
	}
	return nil
}

func (o *Owner) nothingToDelete(path client.Path) error {
	for _, h := range o.histories() {
		if _, inside := within(h.path, string(path)); inside {
			return &client.Error{Code: client.NotFound, Message: fmt.Sprintf("it has no snapshots of its own, but lies inside those of %s", client.Path(h.path)), Hint: "snapshots are deleted whole"}
		}
	}
	return &client.Error{Code: client.NotFound, Message: "it has no snapshots", Hint: "SNAPSHOTS lists what is backed up"}
}

// choose sorts the path's snapshots into the result's Deleted and Kept.
func (o *Owner) choose(req client.DeleteRequest, result *client.DeleteResult) (doomed []catalogue.SnapshotID, err error) {
	h := o.history(filepath.Clean(string(req.Path)))
	keep := make([]bool, len(h.snapshots))
	switch {
	case req.Keep != nil:
		keep = retained(h.snapshots, *req.Keep, time.Local)
	case req.Snapshot != "":
		named, err := byID(o.Catalogue.Snapshots(), req.Snapshot)
		if err != nil {
			return nil, err
		}
		if req.Path != "" && string(named.Path) != h.path {
			return nil, &client.Error{Code: client.NotFound, Message: fmt.Sprintf("snapshot %s is of %s, not of %s", named.ID, client.Path(named.Path), req.Path)}
		}
		h, keep = o.history(string(named.Path)), nil
		for _, s := range h.snapshots {
			keep = append(keep, s.ID != named.ID)
		}
	}
	for i, s := range h.snapshots {
		if keep[i] {
			result.Kept = append(result.Kept, publicSnapshot(s))
		} else {
			result.Deleted, doomed = append(result.Deleted, publicSnapshot(s)), append(doomed, s.ID)
		}
	}
	return doomed, nil
}

// tidy finishes deletions, and cleans up after backups that will not be resumed.
func (o *Owner) tidy(ctx context.Context) error {
	if err := o.collecting.Take(ctx); err != nil {
		return err
	}
	defer o.collecting.Pass()
	deleting, err := o.chores.deleting()
	if err != nil {
		return err
	}
	keep, err := o.chores.resumable(time.Now().Add(-o.Ring.Timing.Abandon))
	if err != nil || o.Catalogue.Condition().Superseded {
		return err
	}
	if !deleting && !slices.ContainsFunc(o.Index.All(), func(c state.OwnChunk) bool {
		return c.Stage == state.Doomed || c.Stage != state.Catalogued && c.Serial < keep
	}) {
		return nil
	}
	return o.collect(ctx, &client.DeleteResult{})
}

// collect needs the turn for collecting.
func (o *Owner) collect(ctx context.Context, result *client.DeleteResult) error {
	c := o.Collect()
	defer c.Close()
	defer func() { result.Chunks, result.BytesFreed = c.Buried, c.Freed }()
	// Only now: a backup that ended earlier has its snapshot in the catalogue, or pending there.
	if err := o.prepareToDelete(ctx); err != nil {
		return err
	}
	keep, err := o.chores.resumable(time.Now().Add(-o.Ring.Timing.Abandon))
	if err != nil {
		return err
	}
	if err := c.Abandoned(ctx, keep); err != nil {
		return err
	}
	if deleting, err := o.chores.deleting(); !deleting {
		return err
	}
	c.Spared = false
	if err := o.collectUnused(ctx, c); err != nil {
		return err
	}
	if c.Unread > 0 {
		return fmt.Errorf("%s out of reach, and may be needed", plural(c.Unread, "chunk is", "chunks are"))
	}
	if c.Spared {
		result.Notices = append(result.Notices, "a running backup uses some of the chunks; those that it does not keep go when it ends")
	}
	return o.chores.setDeleting(c.Spared)
}

func (o *Owner) collectUnused(ctx context.Context, c *repository.Collection) error {
	if err := o.FillIndex(ctx); err != nil {
		return err
	}
	if _, err := o.Count(ctx); err != nil {
		return err
	}
	// Just after a change of the ring, a responsible peer may not know of a chunk that is the better twin.
	if err := o.Census(ctx, o.Doubtful(), nil); err != nil {
		return err
	}
	histories, survey := o.histories(), o.NewSurvey()
	needed := make([][]state.Serial, len(histories))
	for i, h := range histories {
		var err error
		if needed[i], err = survey.Add(ctx, h.file, h.snapshots); err != nil {
			return err
		}
	}
	moved, err := c.Unused(ctx, survey)
	for i, h := range histories {
		var now []state.Serial
		for _, serial := range needed[i] {
			if moved[serial] == nil {
				now = append(now, serial)
			}
			now = append(now, moved[serial]...)
		}
		err = errors.Join(err, o.needs.settle(h, now, survey))
	}
	return err
}
