package status

import (
	"time"

	"github.com/ringvault/ringvault/client"
)

// Chunks counts chunks by health.
type Chunks struct {
	Healthy  int `json:"healthy"`
	Degraded int `json:"degraded"`
	Lost     int `json:"lost"`
}

// Total counts the chunks of every health.
func (c Chunks) Total() int { return c.Healthy + c.Degraded + c.Lost }

func (c *Chunks) add(chunk client.OwnChunk) {
	switch {
	case chunk.Perceived < chunk.Degree.Data:
		c.Lost++
	case chunk.Perceived < chunk.Degree.Total():
		c.Degraded++
	default:
		c.Healthy++
	}
}

// Backups sums up the member's own backups. Its size does not grow with their chunks.
type Backups struct {
	// Paths has the backed-up paths, without their lists of chunks.
	Paths []client.File
	// Chunks counts a chunk once, however many paths need it.
	Chunks Chunks
	// Spare is how many more holders the weakest path can lose.
	Spare int
	// Last is the time of the newest snapshot, or zero.
	Last time.Time
	// Stale is set unless the ring has lately confirmed the figures.
	Stale    bool
	Warnings []string
}

func summarize(s client.State) Backups {
	b := Backups{Stale: s.Stale, Warnings: s.Warnings}
	seen := map[client.ID]struct{}{}
	for i, f := range s.Files {
		for _, c := range f.Chunks {
			if _, counted := seen[c.ID]; !counted {
				seen[c.ID] = struct{}{}
				b.Chunks.add(c)
			}
		}
		if i == 0 || f.Spare < b.Spare {
			b.Spare = f.Spare
		}
		if f.Time.After(b.Last) {
			b.Last = f.Time
		}
		b.Stale = b.Stale || len(f.Chunks) == 0
		f.Chunks = nil
		b.Paths = append(b.Paths, f)
	}
	return b
}
