package owner

import (
	"math"
	"path/filepath"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/owner/repository"
	"github.com/ringvault/ringvault/peer/internal/owner/retention"
	"github.com/ringvault/ringvault/peer/internal/status"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

// maxShortfalls bounds the shortfalls of one path.
const maxShortfalls = 64

// description collects the facts about paths, in the same way for STATE and for VERIFY.
type description struct {
	status.Backups
	repo *repository.Repository
	// countedSince is the time before which a count below the degree no longer stands.
	countedSince time.Time
	seen         map[state.Serial]bool
}

func newDescription(repo *repository.Repository, countedSince time.Time) *description {
	return &description{repo: repo, countedSince: countedSince, seen: map[state.Serial]bool{}}
}

// chunkHealth gives a chunk's health and, if it is degraded, its holders.
func chunkHealth(repo *repository.Repository, c state.OwnChunk, countedSince time.Time) (health client.Health, holders repository.HolderSet) {
	if repository.Whole(c) {
		return client.Healthy, holders
	}
	switch s, counted := repo.Shortage(c.Serial); {
	case !counted || s.Confirmed.Before(countedSince):
		return client.Unknown, holders
	case repository.Restorable(c):
		return client.Degraded, s.Holders
	}
	return client.Lost, holders
}

// add describes a path that needs the chunks. The result may be changed until the next call.
func (d *description) add(h history, chunks []state.OwnChunk) *status.Path {
	p := pathOf(h)
	type class struct {
		degree  protocol.Degree
		holders repository.HolderSet
	}
	classes, least := map[class]int{}, math.MaxInt
	for _, c := range chunks {
		health, holders := chunkHealth(d.repo, c, d.countedSince)
		if p.Counts.Add(health); !d.seen[c.Serial] {
			d.seen[c.Serial] = true
			d.Chunks.Add(health)
		}
		if health != client.Unknown {
			least = min(least, spare(c))
			p.Spare = least
		}
		if health != client.Degraded {
			continue
		}
		at, known := classes[class{c.Degree, holders}]
		if !known && len(classes) == maxShortfalls {
			continue
		} else if !known {
			s := status.Shortfall{Owner: client.ID(d.repo.Owner()), Degree: publicDegree(c.Degree)}
			for _, member := range holders.Members() {
				s.Holders = append(s.Holders, client.ID(member))
			}
			at, p.Shortfalls = len(p.Shortfalls), append(p.Shortfalls, s)
			classes[class{c.Degree, holders}] = at
		}
		p.Shortfalls[at].Size = max(p.Shortfalls[at].Size, int64(c.Degree.BodyLength(c.Length)))
	}
	d.Paths = append(d.Paths, p)
	return &d.Paths[len(d.Paths)-1]
}

// pathOf gives what the catalogue says of a path.
func pathOf(h history) status.Path {
	newest := h.newest()
	p := status.Path{Newest: publicSnapshot(newest)}
	p.File = client.File{
		Path: client.Path(h.path), ID: client.ID(h.file), Degree: p.Newest.Degree, Bytes: newest.Bytes, Time: p.Newest.Time, Snapshots: len(h.snapshots),
	}
	for _, inside := range newest.Unseen {
		if len(inside) > 0 {
			p.Unseen = append(p.Unseen, client.Path(filepath.Join(h.path, filepath.FromSlash(string(inside)))))
		}
	}
	for _, s := range h.snapshots {
		if s.Fork {
			p.Tips = append(p.Tips, client.SnapshotID(s.ID.String()))
		}
	}
	for _, last := range retention.LastCopies(h.snapshots) {
		if len(last.Unmounted) > 0 {
			p.Unmounted = append(p.Unmounted, status.Unmounted{Paths: last.Unmounted, Last: publicSnapshot(h.snapshots[last.Index])})
		}
	}
	if s, found := retention.WrongTime(h.snapshots, time.Now()); found {
		p.Misdated = new(publicSnapshot(s))
	}
	return p
}
