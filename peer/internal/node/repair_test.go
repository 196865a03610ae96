package node_test

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/test/rig"
	"github.com/ringvault/ringvault/peer/internal/node"
	"github.com/ringvault/ringvault/peer/internal/test/memring"
)

func TestRingHealsWithoutItsOwner(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		degree      string
		first, then [2]int
		overhead    float64
	}{
		{"3", [2]int{0, 1}, [2]int{2, 3}, 3},
		{"4+2", [2]int{3, 4}, [2]int{0, 7}, 1.55},
	} {
		t.Run(c.degree, func(t *testing.T) {
			t.Parallel()
			memring.Run(t, 10, func(t *testing.T, r *memring.Ring) {
				data := rig.Random(10, scaled(32<<20))
				path := r.Write("f", data)
				sealed := r.Backup("peer1", path, c.degree).Done().BytesNew
				chunks, held, holders := r.Chunks("peer1"), r.Held(), r.Holders()
				if err := held.AtDegree(chunks, true); err != nil || float64(held.Bytes()) > c.overhead*float64(sealed) {
					t.Fatalf("%d bytes are held for %d: %v", held.Bytes(), sealed, err)
				}
				lost := r.State(holders[c.first[0]]).Used + r.State(holders[c.first[1]]).Used

				r.Kill("peer1", holders[c.first[0]], holders[c.first[1]])
				r.AwaitDegree(chunks)
				r.Await("the holders know the degree", func() error {
					for id, bodies := range r.Held() {
						for name, body := range bodies {
							if body.Perceived != chunks[id].Total() {
								return fmt.Errorf("%s perceives %d", name, body.Perceived)
							}
						}
					}
					return nil
				})
				if made := r.Held().Bytes() - (held.Bytes() - lost); float64(made) > 1.1*float64(lost) {
					t.Errorf("repair made %d bytes for %d that were lost", made, lost)
				}

				r.Kill(holders[c.then[0]], holders[c.then[1]])
				r.Start("peer1")
				r.Restores("peer1", path, data)
			})
		})
	}
}

func TestReturningHolderCountsAgainAndSurplusGoes(t *testing.T) {
	t.Parallel()
	memring.Run(t, 4, func(t *testing.T, r *memring.Ring) {
		data := rig.Random(11, 16<<20)
		path := r.Write("f", data)
		r.Backup("peer1", path, "2").Done()
		chunks, holders := r.Chunks("peer1"), r.Holders()
		slices.SortFunc(holders, func(a, b string) int { return int(r.State(b).Used - r.State(a).Used) })
		back := r.State(holders[0]).Stored
		r.Kill(holders[0])
		r.AwaitDegree(chunks)
		r.Start(holders[0])
		r.Await("its copies count again", func() error {
			if i := slices.IndexFunc(r.State(holders[0]).Stored, func(c client.StoredChunk) bool { return c.Perceived != 3 }); i >= 0 {
				return errors.New("a chunk is not perceived thrice")
			}
			return nil
		})
		// All give up what they can at once. None may rely on another that does the same.
		var all sync.WaitGroup
		for _, name := range holders {
			all.Go(func() { r.Reclaim(name, 0) })
		}
		all.Wait()
		if err := r.Held().AtDegree(chunks, false); err != nil {
			t.Fatal(err)
		}
		for _, name := range holders {
			r.Reclaim(name, 0)
		}
		if err := r.Held().AtDegree(chunks, true); err != nil || len(back) == 0 {
			t.Fatalf("of %d surplus copies: %v", len(back), err)
		}
		r.Restores("peer1", path, data)
	})
}

func TestChunksAndRecordsMoveToANewcomerAndFromALeaver(t *testing.T) {
	t.Parallel()
	memring.Run(t, 3, func(t *testing.T, r *memring.Ring) {
		data := rig.Random(12, scaled(24<<20))
		path := r.Write("f", data)
		r.Backup("peer1", path, "2").Done()
		r.Put("peer2", "colour", "green").Done()
		chunks := r.Chunks("peer1")
		r.Up(6)
		order := r.Holders()
		r.Await("each chunk is on the first two holders after its ID", func() error {
			held := r.Held()
			for id := range chunks {
				first := slices.Index(order, r.Lookup("peer1", id).Done().Peer.Name)
				for i := range 2 {
					if _, ok := held[id][order[(max(first, 0)+i)%len(order)]]; !ok {
						return fmt.Errorf("chunk %s is elsewhere", id)
					}
				}
			}
			return held.AtDegree(chunks, true)
		})
		for _, name := range []string{"peer2", "peer3"} {
			r.Leave(name).Done()
			r.Gone(name)
			if err := r.Held().AtDegree(chunks, false); err != nil {
				t.Fatal(err)
			}
		}
		r.TryStart("peer2").Fails("left")
		r.Restores("peer1", path, data)
		r.Kill("peer1")
		if got := r.Get("peer6", "colour").Done(); got != "green" {
			t.Errorf("the pair has the value %q", got)
		}
	})
}

func TestHolderAwayDuringDeleteSpreadsNothing(t *testing.T) {
	t.Parallel()
	memring.Run(t, 0, func(t *testing.T, r *memring.Ring) {
		// The sooner repair starts, the less time the tombstones have to stop it.
		for i := range 5 {
			r.Start(fmt.Sprint("peer", i+1), func(c *node.Config) { c.Overrides.RepairAfter = new(3 * time.Second) })
		}
		r.AwaitWhole()
		path := r.Write("f", rig.Random(13, 12<<20))
		r.Backup("peer1", path, "3").Done()
		away := r.Holders()[:1]
		r.Kill(away...)
		r.Delete("peer1", path).Done()
		r.Kill("peer1")
		for _, name := range away {
			r.Start(name)
		}
		r.AwaitEmpty()
		for _, name := range r.Running() {
			if sent := r.State(name).Repair.BytesSent; sent > 0 && slices.Contains(away, name) {
				t.Errorf("%s spread %d bytes of deleted chunks", name, sent)
			}
		}
	})
}

func TestShardThatIsThereTwiceMakesWayForAMissingOne(t *testing.T) {
	t.Parallel()
	memring.Run(t, 5, func(_ *testing.T, r *memring.Ring) {
		r.Backup("peer1", r.Write("f", rig.Random(15, 1000)), "2+1").Done()
		chunks := r.Chunks("peer1")
		var holders []string
		for _, bodies := range r.Held() {
			holders = slices.Sorted(maps.Keys(bodies))
		}
		r.Kill(holders[0])
		r.AwaitDegree(chunks)
		r.Start(holders[0])
		r.Kill(holders[1])
		r.AwaitDegree(chunks)
	})
}
