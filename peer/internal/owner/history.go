package owner

import (
	"context"
	"fmt"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/snapshot"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue"
)

func publicSnapshot(s catalogue.Snapshot) client.Snapshot {
	return client.Snapshot{
		ID: client.SnapshotID(s.ID.String()), Path: client.Path(s.Path), Time: time.Unix(0, s.Started),
		Degree: publicDegree(s.Degree), Files: s.Files, Bytes: s.Bytes, Skipped: s.Skipped,
	}
}

// related reports whether one path is the other, or lies inside it.
func related(a, b string) bool {
	_, inA := within(a, b)
	_, inB := within(b, a)
	return inA || inB
}

// Snapshots lists the snapshots that may hold something of path, or all if it is empty.
func (o *Owner) Snapshots(ctx context.Context, path client.Path) (result client.SnapshotsResult, err error) {
	if result.Outcome, err = o.consult(ctx); err != nil {
		return result, err
	}
	all := o.Catalogue.Snapshots()
	if exact := o.history(string(path)).snapshots; len(exact) > 0 {
		all = exact
	}
	for _, s := range all {
		if path == "" || related(string(s.Path), string(path)) {
			result.Snapshots = append(result.Snapshots, publicSnapshot(s))
		}
	}
	return result, nil
}

// List gives the contents of a directory in a snapshot, or one file.
func (o *Owner) List(ctx context.Context, req client.ListRequest, each func(client.Entry) error) (client.Snapshot, error) {
	it, err := o.find(ctx, req.Selection)
	if err != nil {
		return client.Snapshot{}, err
	}
	err = it.tree.List(ctx, it.inside, req.Recursive, func(path string, e snapshot.Entry) error {
		return each(client.Entry{
			Path: it.path(path), Type: e.Type.String(), Mode: snapshot.UnixMode(e.Mode),
			Size: e.Size, Modified: e.ModTime.Unix(), Target: client.Path(e.Target),
		})
	})
	return publicSnapshot(it.snapshot), o.explainLoss(ctx, it.source, err)
}

// Diff names what changed from one snapshot to another, by the paths of the second.
func (o *Owner) Diff(ctx context.Context, req client.DiffRequest, each func(client.Change) error) error {
	from, err := o.find(ctx, client.Selection{Snapshot: req.From})
	if err != nil {
		return err
	}
	to, err := o.find(ctx, client.Selection{Snapshot: req.To})
	if err != nil {
		return err
	}
	err = snapshot.Diff(ctx, from.tree, to.tree, func(path, change string) error {
		if change == snapshot.Removed {
			return each(client.Change{Path: from.path(path), Change: change})
		}
		return each(client.Change{Path: to.path(path), Change: change})
	})
	if err != nil {
		return fmt.Errorf("cannot compare the snapshots: %w", err)
	}
	return nil
}
