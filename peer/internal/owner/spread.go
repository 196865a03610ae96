package owner

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/reader"
	"github.com/ringvault/ringvault/peer/internal/placement"
	"github.com/ringvault/ringvault/peer/internal/transfer"
)

// maxLocated bounds the chunks that the ring is asked about for one Spread.
const maxLocated = 2048

// Spread says where the chunks of a backed-up path are. Its size does not grow with their number.
type Spread struct {
	Chunks int `json:"chunks"`
	// Located is less than Chunks if Holders comes from an even sample.
	Located int `json:"located"`
	// Holders counts the located chunks of which each peer has a body.
	Holders map[client.ID]int `json:"holders"`
	// Sectors has the worst health among the chunks whose ID begins with each byte, or "" for none.
	Sectors [256]client.Health `json:"sectors"`
}

// Spread asks the responsible peers who holds the chunks that a path's snapshots need.
func (m *Monitor) Spread(ctx context.Context, path client.Path) (Spread, error) {
	h := m.paths.history(string(path))
	if len(h.snapshots) == 0 {
		return Spread{}, reader.NoBackup(path)
	}
	serials, _, err := m.usage.known(h)
	if err != nil {
		return Spread{}, err
	}
	chunks := m.repo.Chunks(serials)
	s := Spread{Chunks: len(chunks), Located: min(len(chunks), maxLocated), Holders: map[client.ID]int{}}
	bestFirst := []client.Health{client.Healthy, client.Unknown, client.Degraded, client.Lost}
	for _, c := range chunks {
		health, _ := chunkHealth(m.repo, c, time.Time{})
		if sector := &s.Sectors[c.ID[0]]; slices.Index(bestFirst, health) > slices.Index(bestFirst, *sector) {
			*sector = health
		}
	}
	sample := make([]transfer.Chunk, s.Located)
	for i := range sample {
		c := chunks[i*len(chunks)/len(sample)]
		sample[i] = transfer.Chunk{ID: c.ID, Degree: c.Degree, Length: c.Length}
	}
	locations, err := m.transfer.Locate(ctx, sample, false)
	if err != nil {
		return Spread{}, fmt.Errorf("cannot find the holders of %s: %w", path, err)
	}
	for _, l := range locations {
		for _, held := range placement.With(nil, l.Held...) {
			s.Holders[client.ID(held.Peer.ID)]++
		}
	}
	return s, nil
}
