package reader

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
	"github.com/ringvault/ringvault/internal/filetree"
	"github.com/ringvault/ringvault/internal/snapshot"
)

const maxPath = 4096

var errFound = errors.New("the directory has an entry")

// item is something inside a snapshot.
type item struct {
	client.Outcome
	snapshot Snapshot
	source   *Source
	tree     snapshot.Tree
	inside   string
	entry    snapshot.Entry
}

// path gives the place on the disk of a path in the snapshot.
func (it item) path(inside string) client.Path {
	return client.Path(filepath.Join(string(it.snapshot.Path), filepath.FromSlash(inside)))
}

// emptyDir reports whether the item is known to be a directory with nothing in it.
func (it item) emptyDir(ctx context.Context) bool {
	return it.entry.Type == snapshot.Dir && it.tree.List(ctx, it.inside, false, func(string, snapshot.Entry) error { return errFound }) == nil
}

// Within gives path relative to root, with slashes, if it is root or lies beneath it.
func Within(root, path string) (string, bool) {
	rest, err := filepath.Rel(root, path)
	switch {
	case err != nil, rest == "..", strings.HasPrefix(rest, ".."+string(filepath.Separator)):
		return "", false
	case rest == ".":
		return "", true
	}
	return filepath.ToSlash(rest), true
}

// IsLatest reports whether id is the word for the newest snapshot. No ID begins with it, since IDs are hexadecimal.
func IsLatest(id client.SnapshotID) bool { return strings.EqualFold(string(id), "latest") }

// Subject names what was selected, for a message.
func Subject(sel client.Selection) client.Path {
	return cmp.Or(sel.Path, client.Path("snapshot "+sel.Snapshot))
}

// ByID gives the one snapshot whose ID begins with prefix, or for "latest" the last of snapshots, which are oldest first.
func ByID(snapshots []Snapshot, prefix client.SnapshotID) (Snapshot, error) {
	if IsLatest(prefix) && len(snapshots) > 0 {
		return snapshots[len(snapshots)-1], nil
	}
	matches := slices.DeleteFunc(slices.Clone(snapshots), func(s Snapshot) bool {
		return prefix == "" || !strings.HasPrefix(string(s.ID), strings.ToLower(string(prefix)))
	})
	switch len(matches) {
	case 0:
		return Snapshot{}, &client.Error{Code: client.NotFound, Message: fmt.Sprintf("there is no snapshot %q", string(prefix)), Hint: "SNAPSHOTS lists them"}
	case 1:
		return matches[0], nil
	}
	return Snapshot{}, &client.Error{Code: client.Usage, Message: fmt.Sprintf("%d snapshots begin with %q", len(matches), string(prefix)), Hint: "give more of the ID"}
}

// NoBackup is the error for a path that no snapshot has.
func NoBackup(path client.Path) error {
	return &client.Error{Code: client.NotFound, Message: fmt.Sprintf("no snapshot has %s", path), Hint: "SNAPSHOTS lists what is backed up"}
}

// find gives the selected item, from the newest snapshot that has it unless one is named.
func (rd Reader) find(ctx context.Context, sel client.Selection) (it item, err error) {
	var candidates []Snapshot
	if candidates, it.Outcome, err = rd.Catalogue.Snapshots(ctx); err != nil {
		return it, err
	}
	if candidates, sel, err = it.narrow(candidates, sel); err != nil {
		return it, err
	}
	if err := CheckPath(sel.Path); err != nil {
		return it, err
	}
	if err := rd.Pieces.Index.Load(ctx); err != nil {
		return it, err
	}
	it.source = rd.Pieces.NewSource()
	own := slices.DeleteFunc(slices.Clone(candidates), func(s Snapshot) bool { return string(s.Path) != filepath.Clean(string(sel.Path)) })
	passed := ""
	for _, s := range slices.Backward(candidates) {
		inside, ok := Within(string(s.Path), string(sel.Path))
		if !ok {
			continue
		}
		it.snapshot, it.inside, it.tree = s, inside, snapshot.Tree{Source: it.source, Root: s.Root}
		if it.entry, err = it.tree.Stat(ctx, inside); errors.Is(err, snapshot.ErrNotFound) {
			passed = cmp.Or(passed, "later snapshots do not have it")
			continue
		}
		// A mount point that the backup of a parent stayed out of must not hide its own backups.
		if err == nil && inside != "" && len(own) > 0 && it.emptyDir(ctx) {
			passed = "later snapshots of a directory above it have nothing in it"
			continue
		}
		if passed != "" {
			it.Notices = append(it.Notices, fmt.Sprintf("%s; this is from %s", passed, s.Time.Format(time.DateTime)))
		}
		if s.Fork && sel.Snapshot == "" {
			it.Notices = append(it.Notices, Forks(ofPath(candidates, s.Path), fmt.Sprintf("this is from %s, and --snapshot chooses another", s.ID))...)
		}
		if s.Bytes == 0 && slices.ContainsFunc(own, hasData) {
			it.Notices = append(it.Notices, "this snapshot has no data, though earlier ones do: choose one from SNAPSHOTS with --snapshot")
		}
		return it, rd.explainLoss(ctx, it.source, err)
	}
	if sel.Snapshot != "" {
		return it, &client.Error{Code: client.NotFound, Message: fmt.Sprintf("snapshot %s is of %s, and does not have %s", candidates[0].ID, candidates[0].Path, sel.Path)}
	}
	return it, it.doubted(NoBackup(sel.Path))
}

// narrow gives the snapshots that sel allows. The selection that it returns has a path, and no "latest".
func (it *item) narrow(all []Snapshot, sel client.Selection) ([]Snapshot, client.Selection, error) {
	if IsLatest(sel.Snapshot) && sel.Path != "" {
		sel.Snapshot = ""
	}
	if sel.Snapshot == "" {
		return all, sel, nil
	}
	named, err := ByID(all, sel.Snapshot)
	switch {
	case err != nil && client.AsError(err).Code == client.NotFound:
		return nil, sel, it.doubted(err)
	case err != nil:
		return nil, sel, err
	case IsLatest(sel.Snapshot):
		return slices.DeleteFunc(slices.Clone(all), func(s Snapshot) bool { return s.Path != named.Path }), client.Selection{Path: named.Path}, nil
	}
	// Notices about later snapshots do not concern one that was named.
	it.Notices, sel.Path = nil, cmp.Or(sel.Path, named.Path)
	return []Snapshot{named}, sel, nil
}

// doubted adds to an error about something that was not found the reasons why it may exist all the same.
func (it *item) doubted(missing error) error {
	if doubts := slices.Concat(it.Missing, it.Notices); len(doubts) > 0 {
		return &client.Error{Code: client.NotFound, Message: fmt.Sprintf("%v, but %s", missing, strings.Join(doubts, "; ")), Hint: "start the peers that are off, and try again"}
	}
	return missing
}

func ofPath(snapshots []Snapshot, path client.Path) (own []client.Snapshot) {
	for _, s := range snapshots {
		if s.Path == path {
			own = append(own, s.Snapshot)
		}
	}
	return own
}

// explainLoss replaces a failure that chunks out of reach have caused by that cause.
func (rd Reader) explainLoss(ctx context.Context, source *Source, err error) error {
	switch count, first := source.failures(); {
	case err == nil || ctx.Err() != nil || count == 0 && !errors.Is(err, ErrUnknownPiece):
		return err
	case count > 1:
		err = fmt.Errorf("%d of its chunks cannot be read; the first: %w", count, first)
	case count == 1:
		err = first
	}
	if rd.Explain == nil {
		return err
	}
	return rd.Explain(ctx, err)
}

func hasData(s Snapshot) bool { return s.Bytes > 0 }

// CheckPath refuses a path that is relative or too long.
func CheckPath(path client.Path) error {
	if !filepath.IsAbs(string(path)) || len(path) > maxPath {
		return &client.Error{Code: client.Usage, Message: fmt.Sprintf("the path %q is not absolute, or longer than %d bytes", string(path), maxPath)}
	}
	return nil
}

// Problems gives the files that a backup or restore left out, as results list them.
func Problems(problems []filetree.Problem) []client.Problem {
	public := make([]client.Problem, len(problems))
	for i, p := range problems {
		public[i] = client.Problem{Path: client.Path(p.Path), Reason: p.Reason}
	}
	return public
}
