package owner

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/reader"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"
	"github.com/ringvault/ringvault/peer/internal/owner/prune"
	"github.com/ringvault/ringvault/peer/internal/owner/repository"
	"github.com/ringvault/ringvault/peer/internal/owner/retention"
	"github.com/ringvault/ringvault/state"
)

// Deleter serves DELETE. It ends snapshots only while the catalogue has no gap, and frees chunks only after it has
// walked every snapshot that stays. One deletion runs at a time. It is safe for concurrent use.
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
	// scheduled gives the rules of a path's schedules.
	scheduled func(client.Path) ([]retention.Rules, error)
	running   *semaphore.Weighted
}

// deletion is a request of the user or of a schedule.
type deletion struct {
	client.DeleteRequest
	// thins says that it applies the rules of the path's schedules.
	thins bool
	// rules are those that it applies, if any, and scheduled those of the path's schedules.
	rules, scheduled []retention.Rules
}

// Delete removes snapshots, and then the chunks that no other needs.
func (d *Deleter) Delete(ctx context.Context, req client.DeleteRequest) (client.DeleteResult, error) {
	if err := checkDelete(req); err != nil {
		return client.DeleteResult{}, err
	}
	return d.run(ctx, deletion{DeleteRequest: req})
}

// Thin deletes the snapshots of a path that none of its schedules keeps.
func (d *Deleter) Thin(ctx context.Context, path client.Path) (client.DeleteResult, error) {
	return d.run(ctx, deletion{DeleteRequest: client.DeleteRequest{Selection: client.Selection{Path: path}}, thins: true})
}

func (d *Deleter) run(ctx context.Context, req deletion) (client.DeleteResult, error) {
	result, err := d.delete(ctx, req)
	if err != nil {
		what := req.Path.String()
		if req.Snapshot != "" {
			what = "the snapshot"
		} else if what == "" {
			what = "what no snapshot needs"
		}
		return client.DeleteResult{}, fmt.Errorf("cannot delete %s: %w", what, d.revoked.explain(ctx, err))
	}
	return result, nil
}

func (d *Deleter) delete(ctx context.Context, req deletion) (result client.DeleteResult, err error) {
	if err := d.running.Acquire(ctx, 1); err != nil {
		return result, err
	}
	defer d.running.Release(1)
	reading, err := d.catalogue.Prepare(ctx)
	if err != nil {
		return result, err
	}
	if err := d.checkGaps(req.AcceptGap, &result); err != nil {
		return result, err
	}
	// The schedules are read only now, since the witnesses may just have told of one. An error matters only to their own
	// deletions: on a full disk a DELETE by hand must still make room.
	if req.scheduled, err = d.scheduled(req.Path); err != nil {
		result.Notices = append(result.Notices, fmt.Sprintf("the path's schedules may not all be known: %v", err))
	}
	switch {
	case req.thins && (err != nil || len(req.scheduled) == 0):
		return result, err
	case req.thins:
		req.rules = req.scheduled
	case req.Keep != nil:
		req.rules = []retention.Rules{{Keep: req.Keep}}
	}
	toDelete, err := d.choose(ctx, req, reading, &result)
	if err != nil {
		return result, err
	}
	unfinished := false
	if req.Snapshot == "" && req.rules == nil && !req.DryRun {
		if unfinished, err = d.pending.end(d.paths.fileID(filepath.Clean(string(req.Path)))); err != nil {
			return result, err
		}
	}
	if len(result.Deleted)+len(result.Kept) == 0 && !unfinished && req.Path != "" {
		if !req.DryRun {
			// A peer whose state.db was lost may have deleted these snapshots, but not yet their chunks.
			defer d.pending.changed.Notify()
			err = d.pending.assumeDeleting()
		}
		return result, cmp.Or(err, d.nothingToDelete(req.Path, reading))
	}
	if len(reading.Unheard) > 0 {
		result.Notices = append(result.Notices, unheardText(reading.Unheard)+", which stay")
	}
	if req.rules != nil {
		result.Notices = append(result.Notices, reader.Forks(result.Kept, "the rules keep the newest of each")...)
	}
	if result.DryRun = req.DryRun; req.DryRun {
		return result, nil
	}
	if err := d.end(ctx, toDelete, req.AcceptGap); err != nil {
		return result, err
	}
	if err := d.prune(ctx, req.AcceptGap, &result); err != nil {
		what := "the snapshots are gone, but not all of their space is free"
		if len(toDelete) == 0 {
			what = "no snapshot was deleted, and space that earlier deletions may have left is not free yet"
		}
		result.Missing = append(result.Missing, fmt.Sprintf("%s: %v; the peer will try again", what, err))
		d.pending.changed.Notify()
	}
	return result, context.Cause(ctx)
}

// end enters a deletion in the catalogue, after a note that its space has yet to be freed.
func (d *Deleter) end(ctx context.Context, ids []graph.SnapshotID, acceptGap bool) error {
	if len(ids) == 0 && !acceptGap {
		return d.pending.assumeDeleting()
	}
	err := d.pending.setDeleting(true)
	if err == nil && acceptGap {
		err = d.catalogue.AcceptGap(ctx)
	}
	if err != nil || len(ids) == 0 {
		return err
	}
	if err := d.catalogue.Forget(ctx, ids); err != nil {
		d.pending.changed.Notify()
		return fmt.Errorf("%w; the snapshots have ended on this peer, which tells the others when it can", err)
	}
	return nil
}

func checkDelete(req client.DeleteRequest) error {
	switch {
	case req.Keep != nil && req.Snapshot != "":
		return &client.Error{Code: client.Usage, Message: "name one snapshot or give retention rules, not both"}
	case req.Keep != nil:
		return errors.Join(retention.Check(*req.Keep), reader.CheckPath(req.Path))
	case req.Path == "" && (req.Snapshot != "" || req.AcceptGap):
		return nil
	}
	return reader.CheckPath(req.Path)
}

func (d *Deleter) nothingToDelete(path client.Path, reading catalogue.Reading) error {
	if len(reading.Unheard) > 0 {
		return &client.Error{Code: client.NotFound, Message: "it has no snapshots that are known, but " + unheardText(reading.Unheard), Hint: "start those peers, and try again"}
	}
	for _, h := range d.paths.all() {
		if _, inside := reader.Within(h.path, string(path)); inside {
			return &client.Error{Code: client.NotFound, Message: fmt.Sprintf("it has no snapshots of its own, but lies inside those of %s", client.Path(h.path)), Hint: "snapshots are deleted whole"}
		}
	}
	return &client.Error{Code: client.NotFound, Message: "it has no snapshots", Hint: "SNAPSHOTS lists what is backed up"}
}
