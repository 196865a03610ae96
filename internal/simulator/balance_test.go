package simulator

import (
	"context"
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/ringvault/ringvault/chord"
)

// fullestLoad grows a ring in which each new node chooses its ID among so many
// random candidates, and returns the load of the fullest node at the given
// degree, as a multiple of the mean. Chunk IDs are hashes, so a node's load is
// the share of the ring that it holds copies for.
func fullestLoad(ctx context.Context, seed uint64, nodes, candidates, degree int) (float64, error) {
	random := rand.New(rand.NewPCG(seed, 0))
	var ring []chord.ID
	for range nodes {
		if err := ctx.Err(); err != nil {
			return 0, err
		}
		offered := randomIDs(random, candidates, MaxBits)
		id := offered[chord.Choose(ring, offered)]
		at, _ := slices.BinarySearchFunc(ring, id, chord.ID.Compare)
		ring = slices.Insert(ring, at, id)
	}
	if nodes <= degree {
		return 1, nil
	}
	var fullest uint64
	for i, from := range ring {
		to := ring[(i+degree)%nodes]
		fullest = max(fullest, binary.BigEndian.Uint64(to[:])-binary.BigEndian.Uint64(from[:]))
	}
	return float64(fullest) / (1 << 64) * float64(nodes) / float64(degree), nil
}

func TestChosenIDsBalanceTheLoad(t *testing.T) {
	chosen, err := fullestLoad(t.Context(), 1, 1000, 256, 3)
	if err != nil || chosen > 1.6 {
		t.Errorf("the fullest node holds %.2f times the mean, error %v", chosen, err)
	}
	random, err := fullestLoad(t.Context(), 1, 1000, 1, 3)
	if err != nil || random < 2.5 {
		t.Errorf("with random IDs it holds only %.2f times the mean, error %v", random, err)
	}
	t.Log(chosen, random)
}
