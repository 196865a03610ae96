package memring

import (
	"cmp"
	"maps"
	"slices"
	"testing"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/test/rig"
)

func TestRingOfSevenHealsFromTwoDeaths(t *testing.T) {
	Run(t, 7, func(t *testing.T, r *Ring) {
		data := rig.Random(1, 9<<20)
		r.Backup("peer1", r.Write("f", data), "3").Done()
		chunks, holders := r.Chunks("peer1"), r.Holders()
		slices.SortFunc(holders, func(a, b string) int { return cmp.Compare(r.State(b).Used, r.State(a).Used) })
		r.Kill(holders[:2]...)
		if r.Held().AtDegree(chunks, false) == nil {
			t.Fatal("the two deaths cost no copy")
		}
		r.AwaitDegree(chunks)
		r.AwaitHealth("peer1", client.Healthy)
		r.Kill(holders[2:4]...)
		r.Restores("peer1", "f", data)
	})
}

func TestSeedFixesThePlacesOnTheRing(t *testing.T) {
	var rings []map[string]client.Status
	for range 2 {
		Run(t, 3, func(_ *testing.T, r *Ring) { rings = append(rings, maps.Clone(r.Peers)) })
	}
	if !maps.Equal(rings[0], rings[1]) {
		t.Errorf("one seed gave both %v and %v", rings[0], rings[1])
	}
}

func TestCutPeerIsReachedAgainWhenTheCutEnds(t *testing.T) {
	Run(t, 2, func(_ *testing.T, r *Ring) {
		path := r.Write("f", []byte("x"))
		r.Cut("peer2")
		r.Backup("peer1", path, "1").Fails("no other peer")
		r.Cut()
		r.AwaitWhole()
		r.Backup("peer1", path, "1").Done()
	})
}

func TestRolledBackHolderHasOnlyWhatItsImageHad(t *testing.T) {
	Run(t, 2, func(_ *testing.T, r *Ring) {
		r.Backup("peer1", r.Write("before", []byte("1")), "1").Done()
		r.Stop("peer2")
		image := r.Image("peer2")
		r.Up(2)
		r.Backup("peer1", r.Write("after", []byte("2")), "1").Done()
		r.Stop("peer2")
		r.RollBack("peer2", image)
		r.Up(2)
		r.Restores("peer1", "before", []byte("1"))
		r.Cat("peer1", "after").Fails("no reachable copy")
	})
}

func TestCloneRunsBesideItsOriginal(t *testing.T) {
	Run(t, 2, func(t *testing.T, r *Ring) {
		r.Start("laptop", ClientOnly)
		r.Backup("laptop", r.Write("f", []byte("x")), "2").Done()
		r.Stop("laptop")
		r.Clone("clone", r.Image("laptop"))
		if original, clone := r.Start("laptop"), r.Start("clone"); clone != original {
			t.Errorf("the clone is %+v, and the original %+v", clone, original)
		}
		r.Restores("clone", "f", []byte("x"))
		r.Restores("laptop", "f", []byte("x"))
	})
}
