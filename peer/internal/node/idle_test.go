package node_test

import (
	"crypto/ed25519"
	"fmt"
	"math"
	"testing"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/test/procring"
	"github.com/ringvault/ringvault/peer/internal/test/memring"
)

func TestIdleTrafficDoesNotGrowWithTheData(t *testing.T) {
	t.Parallel()
	memring.Run(t, 5, func(t *testing.T, r *memring.Ring) {
		traffic := func(chunks int) float64 {
			plant(t, r, chunks)
			r.Await("all chunks are counted", func() error {
				held := r.Held()
				for _, bodies := range held {
					for _, c := range bodies {
						if c.Perceived != 3 || len(held) != chunks {
							return fmt.Errorf("one of %d is perceived %d times", len(held), c.Perceived)
						}
					}
				}
				return nil
			})
			// The window is two periods of the slowest exchange, after the new arcs have settled.
			time.Sleep(8 * time.Second)
			before, start := r.Traffic(), time.Now()
			time.Sleep(30 * time.Second)
			rate := float64(r.Traffic()-before) / time.Since(start).Seconds() / 5
			t.Logf("with %d chunks: %.0f bytes a second for each peer", chunks, rate)
			return rate
		}
		if few, many := traffic(100), traffic(scaled(10_000)); math.Abs(many-few) > few/5 {
			t.Errorf("idle traffic went from %.0f to %.0f bytes a second", few, many)
		}
	})
}

func plant(t *testing.T, r *memring.Ring, chunks int) {
	var peers []client.Status
	for _, name := range r.Running() {
		peers = append(peers, r.Peer(name))
	}
	r.Kill(r.Running()...)
	if _, err := procring.Plant(r.Home, peers, ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)), chunks); err != nil {
		t.Fatal(err)
	}
	r.Up(len(peers))
}
