//go:build slow

package peer_test

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"math"
	"slices"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/internal/testring"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

func TestIdleTrafficDoesNotGrowWithTheData(t *testing.T) {
	t.Parallel()
	r := testring.New(t)
	network := r.Network()
	for i := range 5 {
		network.Start(fmt.Sprint("peer", i+1))
	}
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
		before, start := network.Bytes.Load(), time.Now()
		time.Sleep(30 * time.Second)
		rate := float64(network.Bytes.Load()-before) / time.Since(start).Seconds() / 5
		t.Logf("with %d chunks: %.0f bytes a second for each peer", chunks, rate)
		return rate
	}
	if few, many := traffic(100), traffic(10_000); math.Abs(many-few) > few/5 {
		t.Errorf("idle traffic went from %.0f to %.0f bytes a second", few, many)
	}
}

// plant restarts the ring with three copies each of so many tiny chunks. Backups would need 40 GB for 10,000.
func plant(t *testing.T, r *testring.Ring, chunks int) {
	names := r.Running()
	var ids []chord.ID
	for _, name := range names {
		ids = append(ids, chord.ID(r.Peer(name).ID))
	}
	r.Kill(names...)
	var stores []*state.DB
	for _, name := range names {
		db, err := state.Open(r.Dir(name), state.Options{})
		if err != nil {
			t.Fatal(err)
		}
		stores = append(stores, db)
	}
	key := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	var all errgroup.Group
	all.SetLimit(512)
	for n := range uint32(chunks) {
		body := fmt.Append(nil, n)
		desc := protocol.NewDescriptor(key, protocol.FileID{}, n, protocol.Degree{Data: 1, Parity: 2}, len(body), [][]byte{body})
		first, _ := slices.BinarySearchFunc(ids, desc.ID(), chord.ID.Compare)
		for i := range 3 {
			all.Go(func() error {
				_, err := stores[(first+i)%len(stores)].Chunks().Put(desc, 0, body, protocol.Standing{})
				return err
			})
		}
	}
	err := all.Wait()
	for _, db := range stores {
		err = errors.Join(err, db.Close())
	}
	if err != nil {
		t.Fatal(err)
	}
	r.Up(len(names))
}
