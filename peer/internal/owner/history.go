package owner

import (
	"cmp"
	"crypto/subtle"
	"fmt"
	"path/filepath"
	"slices"
	"time"

	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/reader"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"
	"github.com/ringvault/ringvault/peer/internal/owner/retention"
	"github.com/ringvault/ringvault/protocol"
)

// history is the snapshots of one path, oldest first.
type history struct {
	path      string
	file      protocol.FileID
	snapshots []graph.Snapshot
}

func (h history) newest() graph.Snapshot { return h.snapshots[len(h.snapshots)-1] }

// fingerprint tells one set of snapshots from another.
func (h history) fingerprint() (sum graph.SnapshotID) {
	for _, s := range h.snapshots {
		subtle.XORBytes(sum[:], sum[:], s.ID[:])
	}
	return sum
}

// paths groups the catalogue's snapshots by the path that was backed up.
type paths struct {
	catalogue *catalogue.Catalogue
	keys      *chunker.Keys
}

func (p paths) fileID(path string) protocol.FileID { return p.keys.NamePath(path) }

// all lists the backed-up paths in order.
func (p paths) all() (all []history) {
	at := map[string]int{}
	for _, s := range p.catalogue.Snapshots() {
		path := string(s.Path)
		if _, seen := at[path]; !seen {
			at[path], all = len(all), append(all, history{path: path, file: p.fileID(path)})
		}
		all[at[path]].snapshots = append(all[at[path]].snapshots, s)
	}
	slices.SortFunc(all, func(a, b history) int { return cmp.Compare(a.path, b.path) })
	return all
}

func (p paths) history(path string) history {
	return history{path, p.fileID(path), slices.DeleteFunc(p.catalogue.Snapshots(), func(s graph.Snapshot) bool { return string(s.Path) != path })}
}

func publicSnapshot(s graph.Snapshot) client.Snapshot {
	return client.Snapshot{
		ID: client.SnapshotID(s.ID.String()), Path: client.Path(s.Path), Time: time.Unix(0, s.Started),
		Degree: publicDegree(s.Degree), Files: s.Files, Bytes: s.Bytes, Skipped: s.Skipped, Fork: s.Fork,
		Pinned: s.Pinned, Note: client.Path(s.Note),
	}
}

// public gives the snapshots as results list them.
func (h history) public() []client.Snapshot {
	all := make([]client.Snapshot, len(h.snapshots))
	for i, s := range h.snapshots {
		all[i] = publicSnapshot(s)
	}
	for _, last := range retention.LastCopies(h.snapshots) {
		all[last.Index].LastCopyOf = last.Paths[0]
	}
	return all
}

// readable gives the snapshots of any paths as a reader needs them.
func readable(snapshots []graph.Snapshot) []reader.Snapshot {
	histories := map[string][]graph.Snapshot{}
	for _, s := range snapshots {
		histories[string(s.Path)] = append(histories[string(s.Path)], s)
	}
	public := map[string][]client.Snapshot{}
	for path, own := range histories {
		public[path] = history{snapshots: own}.public()
	}
	all := make([]reader.Snapshot, len(snapshots))
	for i, s := range snapshots {
		next := public[string(s.Path)]
		all[i], public[string(s.Path)] = reader.Snapshot{Snapshot: next[0], Root: s.Root}, next[1:]
	}
	return all
}

// find gives the history that has the named snapshot, and its place in it. path, unless empty, must be the snapshot's.
func (p paths) find(path client.Path, id client.SnapshotID) (history, int, error) {
	if path != "" {
		path = client.Path(filepath.Clean(string(path)))
	}
	// "latest" is the path's own newest. An ID is then looked for among all, so that a wrong path can be named.
	named, err := reader.ByID(readable(p.history(string(path)).snapshots), id)
	if err != nil {
		named, err = reader.ByID(readable(p.catalogue.Snapshots()), id)
	}
	if err != nil {
		return history{}, 0, err
	}
	h := p.history(string(named.Path))
	at := slices.IndexFunc(h.snapshots, func(s graph.Snapshot) bool { return s.ID.String() == string(named.ID) })
	switch {
	case at < 0:
		return h, 0, &client.Error{Code: client.NotFound, Message: fmt.Sprintf("snapshot %s has just been deleted", named.ID)}
	case path != "" && named.Path != path:
		return h, 0, &client.Error{Code: client.NotFound, Message: fmt.Sprintf("snapshot %s is of %s, not of %s", named.ID, named.Path, path)}
	}
	return h, at, nil
}
