package owner

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/snapshot"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue"
	"github.com/ringvault/ringvault/peer/internal/owner/repository"
)

// item is something inside a snapshot.
type item struct {
	client.Outcome
	snapshot catalogue.Snapshot
	source   *repository.Source
	tree     snapshot.Tree
	inside   string
	entry    snapshot.Entry
}

// path gives the place on the disk of a path in the snapshot.
func (it item) path(inside string) client.Path {
	return client.Path(filepath.Join(string(it.snapshot.Path), filepath.FromSlash(inside)))
}

// hollow reports whether the item is known to be a directory with nothing in it.
func (it item) hollow(ctx context.Context) bool {
	return it.entry.Type == snapshot.Dir && it.tree.List(ctx, it.inside, false, func(string, snapshot.Entry) error { return errEnough }) == nil
}

func hasData(s catalogue.Snapshot) bool { return s.Bytes > 0 }

// within gives path relative to root, with slashes, if it is root or lies beneath it.
func within(root, path string) (string, bool) {
	rest, err := filepath.Rel(root, path)
	switch {
	case err != nil, rest == "..", strings.HasPrefix(rest, ".."+string(filepath.Separator)):
		return "", false
	case rest == ".":
		return "", true
	}
	return filepath.ToSlash(rest), true
}

func byID(snapshots []catalogue.Snapshot, prefix client.SnapshotID) (catalogue.Snapshot, error) {
	matches := slices.DeleteFunc(slices.Clone(snapshots), func(s catalogue.Snapshot) bool {
		return prefix == "" || !strings.HasPrefix(s.ID.String(), strings.ToLower(string(prefix)))
	})
	switch len(matches) {
	case 0:
		return catalogue.Snapshot{}, &client.Error{Code: client.NotFound, Message: fmt.Sprintf("there is no snapshot %q", string(prefix)), Hint: "SNAPSHOTS lists them"}
	case 1:
		return matches[0], nil
	}
	return catalogue.Snapshot{}, &client.Error{Code: client.Usage, Message: fmt.Sprintf("%d snapshots begin with %q", len(matches), string(prefix)), Hint: "give more of the ID"}
}

func noBackup(path client.Path) error {
	return &client.Error{Code: client.NotFound, Message: fmt.Sprintf("no snapshot has %s", path), Hint: "SNAPSHOTS lists what is backed up"}
}

// find gives the selected item, from the newest snapshot that has it unless one is named.
func (o *Owner) find(ctx context.Context, sel client.Selection) (it item, err error) {
	if it.Outcome, err = o.consult(ctx); err != nil {
		return it, err
	}
	candidates := o.Catalogue.Snapshots()
	if sel.Snapshot != "" {
		named, err := byID(candidates, sel.Snapshot)
		if err != nil {
			return it, err
		}
		if candidates = []catalogue.Snapshot{named}; sel.Path == "" {
			sel.Path = client.Path(named.Path)
		}
	}
	if err := checkPath(sel.Path); err != nil {
		return it, err
	}
	if err := o.FillIndex(ctx); err != nil {
		return it, err
	}
	it.source = o.NewSource()
	own := slices.DeleteFunc(slices.Clone(candidates), func(s catalogue.Snapshot) bool { return string(s.Path) != filepath.Clean(string(sel.Path)) })
	passed := ""
	for _, s := range slices.Backward(candidates) {
		inside, ok := within(string(s.Path), string(sel.Path))
		if !ok {
			continue
		}
		it.snapshot, it.inside, it.tree = s, inside, snapshot.Tree{Source: it.source, Root: s.Root}
		if it.entry, err = it.tree.Stat(ctx, inside); errors.Is(err, snapshot.ErrNotFound) {
			passed = cmp.Or(passed, "later snapshots do not have it")
			continue
		}
		// A mount point that the backup of a parent stayed out of must not hide its own backups.
		if err == nil && inside != "" && len(own) > 0 && it.hollow(ctx) {
			passed = "later snapshots of a directory above it have nothing in it"
			continue
		}
		if passed != "" {
			it.Notices = append(it.Notices, fmt.Sprintf("%s; this is from %s", passed, time.Unix(0, s.Started).Format(time.DateTime)))
		}
		if s.Bytes == 0 && slices.ContainsFunc(own, hasData) {
			it.Notices = append(it.Notices, "this snapshot has no data, though earlier ones do: choose one from SNAPSHOTS with --snapshot")
		}
		return it, o.explainLoss(ctx, it.source, err)
	}
	if sel.Snapshot != "" {
		return it, &client.Error{Code: client.NotFound, Message: fmt.Sprintf("snapshot %s is of %s, and does not have %s", candidates[0].ID, client.Path(candidates[0].Path), sel.Path)}
	}
	return it, noBackup(sel.Path)
}

// explainLoss words a failure that chunks out of reach have caused.
func (o *Owner) explainLoss(ctx context.Context, source *repository.Source, err error) error {
	failures := source.Failures()
	switch {
	case err == nil || ctx.Err() != nil || len(failures) == 0 && !errors.Is(err, repository.ErrUnknownPiece):
		return err
	case o.Revoked(ctx):
		return o.explain(ctx, catalogue.ErrAlone)
	case len(failures) > 1:
		err = fmt.Errorf("%d of its chunks cannot be read; the first: %w", len(failures), failures[0])
	case len(failures) == 1:
		err = failures[0]
	}
	return &client.Error{Message: err.Error(), Hint: "if MEMBERS shows peers that are down, start them and try again; VERIFY names all that is lost"}
}
