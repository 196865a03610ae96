package reader

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/notice"
	"github.com/ringvault/ringvault/internal/snapshot"
)

// Related reports whether one path is the other, or lies inside it.
func Related(a, b string) bool {
	_, inA := Within(a, b)
	_, inB := Within(b, a)
	return inA || inB
}

// Snapshots lists the snapshots of path. If it has none of its own, it lists those that may hold something of it.
func (rd Reader) Snapshots(ctx context.Context, path client.Path) (client.SnapshotsResult, error) {
	all, outcome, err := rd.Catalogue.Snapshots(ctx)
	result := client.SnapshotsResult{Outcome: outcome}
	exact := slices.ContainsFunc(all, func(s Snapshot) bool { return s.Path == path })
	for _, s := range all {
		if path == "" || s.Path == path || !exact && Related(string(s.Path), string(path)) {
			result.Snapshots = append(result.Snapshots, s.Snapshot)
		}
	}
	result.Notices = append(result.Notices, Forks(result.Snapshots, "RESTORE takes the one that began last")...)
	return result, err
}

// Forks gives a notice for each path whose history has a fork among the snapshots. It ends with the consequence.
func Forks(snapshots []client.Snapshot, consequence string) (notices []string) {
	tips := map[client.Path][]string{}
	for _, s := range snapshots {
		if s.Fork {
			tips[s.Path] = append(tips[s.Path], string(s.ID))
		}
	}
	for _, path := range slices.Sorted(maps.Keys(tips)) {
		notices = append(notices, fmt.Sprintf("the history of %s has a fork: the snapshots %s were made without knowing of each other, so any may have the latest content; %s",
			path, strings.Join(tips[path], ", "), consequence))
	}
	return notices
}

// List gives the contents of a directory in a snapshot, or one file.
func (rd Reader) List(ctx context.Context, req client.ListRequest, each func(client.Entry) error) (client.Snapshot, error) {
	it, err := rd.find(ctx, req.Selection)
	if err != nil {
		return client.Snapshot{}, err
	}
	announce(ctx, it)
	err = it.tree.List(ctx, it.inside, req.Recursive, func(path string, e snapshot.Entry) error {
		return each(client.Entry{
			Path: it.path(path), Type: e.Type.String(), Mode: snapshot.UnixMode(e.Mode),
			Size: e.Size, Modified: e.ModTime.Unix(), Target: client.Path(e.Target),
		})
	})
	return it.snapshot.Snapshot, rd.explainLoss(ctx, it.source, err)
}

// Diff names what changed from one snapshot to another, by the paths of the second.
func (rd Reader) Diff(ctx context.Context, req client.DiffRequest, each func(client.Change) error) error {
	from, err := rd.find(ctx, client.Selection{Snapshot: req.From})
	if err != nil {
		return err
	}
	to, err := rd.find(ctx, client.Selection{Snapshot: req.To})
	if err != nil {
		return err
	}
	if from.snapshot.Path != to.snapshot.Path {
		to.Notices = append(to.Notices, fmt.Sprintf("the snapshots are of different paths: %s is of %s, and %s of %s", from.snapshot.ID, from.snapshot.Path, to.snapshot.ID, to.snapshot.Path))
	}
	announce(ctx, from, to)
	err = snapshot.Diff(ctx, from.tree, to.tree, func(path, change string) error {
		if change == snapshot.Removed {
			return each(client.Change{Path: from.path(path), Change: change})
		}
		return each(client.Change{Path: to.path(path), Change: change})
	})
	if err != nil {
		failing := to.source
		if count, _ := from.source.failures(); count > 0 {
			failing = from.source
		}
		return fmt.Errorf("cannot compare the snapshots: %w", rd.explainLoss(ctx, failing, err))
	}
	return nil
}

// announce sends what RESTORE would put in its outcome as notices, for a request whose result has no outcome.
func announce(ctx context.Context, items ...item) {
	var sent []string
	for _, it := range items {
		for _, text := range slices.Concat(it.Notices, it.Missing) {
			if !slices.Contains(sent, text) {
				sent = append(sent, text)
				notice.Send(ctx, client.Notice{Text: text})
			}
		}
	}
}
