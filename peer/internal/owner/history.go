package owner

import (
	"cmp"
	"crypto/subtle"
	"slices"
	"time"

	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/reader"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"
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
	}
}

func readable(snapshots []graph.Snapshot) []reader.Snapshot {
	all := make([]reader.Snapshot, len(snapshots))
	for i, s := range snapshots {
		all[i] = reader.Snapshot{Snapshot: publicSnapshot(s), Root: s.Root}
	}
	return all
}

func publicDegree(d protocol.Degree) client.Degree {
	return client.Degree{Data: int(d.Data), Parity: int(d.Parity)}
}

// Degree checks a degree that a user asked for. Zero means three copies.
func Degree(d client.Degree) (protocol.Degree, error) {
	if d == (client.Degree{}) {
		d = client.Degree{Data: 1, Parity: 2}
	}
	degree := protocol.Degree{Data: uint8(d.Data), Parity: uint8(d.Parity)}
	if publicDegree(degree) != d || !degree.Valid() {
		return degree, &client.Error{Code: client.Usage, Message: "a degree is 1 to 16 copies, or data+parity shards that add up to 32 at most"}
	}
	return degree, nil
}
