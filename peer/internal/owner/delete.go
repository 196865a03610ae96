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
	"github.com/ringvault/ringvault/internal/reader"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"
	"github.com/ringvault/ringvault/peer/internal/owner/prune"
	"github.com/ringvault/ringvault/peer/internal/owner/repository"
	"github.com/ringvault/ringvault/peer/internal/owner/retention"
	"github.com/ringvault/ringvault/protocol"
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
	running      *semaphore.Weighted
}

// Delete removes snapshots, and then the chunks that no other needs.
func (d *Deleter) Delete(ctx context.Context, req client.DeleteRequest) (client.DeleteResult, error) {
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

func (d *Deleter) delete(ctx context.Context, req client.DeleteRequest) (result client.DeleteResult, err error) {
	if err := checkDelete(req); err != nil {
		return result, err
	}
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
	h, toDelete, err := d.choose(req, &result)
	if err != nil {
		return result, err
	}
	if req.Keep != nil && len(toDelete) > 0 {
		if err := d.checkKept(ctx, h, toDelete, reading); err != nil {
			return result, err
		}
	}
	unfinished := false
	if req.Snapshot == "" && req.Keep == nil && !req.DryRun {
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
	if req.Keep != nil {
		result.Notices = append(result.Notices, reader.Forks(result.Kept, "the rules keep the newest of each")...)
	}
	if result.DryRun = req.DryRun; req.DryRun {
		return result, nil
	}
	if err := d.end(ctx, toDelete, req.AcceptGap); err != nil {
		return result, err
	}
	if err := d.prune(ctx, req.AcceptGap, &result); err != nil {
		result.Missing = append(result.Missing, fmt.Sprintf("the snapshots are gone, but not all of their space is free: %v; the peer will try again", err))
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

// choose sorts the path's snapshots into the result's Deleted and Kept.
func (d *Deleter) choose(req client.DeleteRequest, result *client.DeleteResult) (h history, toDelete []graph.SnapshotID, err error) {
	h = d.paths.history(filepath.Clean(string(req.Path)))
	keep := make([]bool, len(h.snapshots))
	switch {
	case req.Keep != nil:
		keep = retention.Keep(h.snapshots, *req.Keep, time.Local)
	case req.Snapshot != "":
		named, err := reader.ByID(readable(d.catalogue.Snapshots()), req.Snapshot)
		if err != nil {
			return h, nil, err
		}
		if req.Path != "" && string(named.Path) != h.path {
			return h, nil, &client.Error{Code: client.NotFound, Message: fmt.Sprintf("snapshot %s is of %s, not of %s", named.ID, named.Path, req.Path)}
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
	return h, toDelete, nil
}

// checkKept fails unless the snapshots that take the place of the deleted ones are sure to stay restorable. These are
// the newest that stays, with data if any has, and the newest of each branch.
func (d *Deleter) checkKept(ctx context.Context, h history, toDelete []graph.SnapshotID, reading catalogue.Reading) error {
	left := slices.DeleteFunc(slices.Clone(h.snapshots), func(s graph.Snapshot) bool { return slices.Contains(toDelete, s.ID) })
	newest := left[len(left)-1].ID
	for _, s := range left {
		if s.HasData() {
			newest = s.ID
		}
	}
	if err := d.repo.Load(ctx); err != nil {
		return err
	}
	if err := d.repo.AskHolders(ctx, d.repo.Doubtful(), nil); err != nil {
		return err
	}
	for _, s := range slices.DeleteFunc(left, func(s graph.Snapshot) bool { return s.ID != newest && !s.Fork }) {
		chunks, restorable, err := d.restorable(ctx, h.file, s)
		if err != nil {
			return err
		}
		doubt := "cannot be restored in full now"
		switch verdict := d.catalogue.Judge(reading, s.ID, repository.IDs(chunks)); {
		case !restorable:
		case verdict == graph.Confirmed:
			continue
		case verdict == graph.Resend:
			doubt = "needs data that another deletion has dropped"
		default:
			doubt = "too few peers that keep the catalogue can vouch for now"
		}
		return &client.Error{
			Message: fmt.Sprintf("the rules would keep snapshot %s, which %s, and delete older ones that may be whole", s.ID, doubt),
			Hint:    "start the peers that are off or BACKUP again, and then repeat this",
		}
	}
	return nil
}

// restorable gives the chunks that a snapshot needs, and reports whether their holders have them now.
func (d *Deleter) restorable(ctx context.Context, file protocol.FileID, s graph.Snapshot) (chunks []state.OwnChunk, whole bool, err error) {
	// Asking the holders may show chunks to be lost. A second marker then picks their duplicates.
	for try := 0; try < 2 && !whole && err == nil; try++ {
		serials, unreadable := d.pruner.NewMarker().Add(ctx, file, []graph.Snapshot{s})
		chunks = d.repo.Chunks(serials)
		err = d.repo.AskHolders(ctx, chunks, nil)
		whole = unreadable == nil && len(chunks) == len(serials) && !slices.ContainsFunc(chunks, unrestorable)
	}
	return chunks, whole, err
}
