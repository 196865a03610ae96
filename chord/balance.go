package chord

import (
	"encoding/binary"
	"math"
	"slices"
)

// balancedDegree is the number of copies for which Choose evens out the load.
const balancedDegree = 3

// Choose returns the index of the candidate that best evens out the load if it
// joins a ring of the given 256-bit IDs, or -1 if there are no candidates. A
// candidate that is on the ring already comes last.
func Choose(ring, candidates []ID) int {
	if len(candidates) == 0 {
		return -1
	}
	if len(ring) == 0 {
		return 0
	}
	ring = slices.Clone(ring)
	slices.SortFunc(ring, ID.Compare)
	ring = slices.Compact(ring)

	best, bestGain := 0, math.Inf(-1)
	for i, id := range candidates {
		at, taken := slices.BinarySearchFunc(ring, id, ID.Compare)
		if taken {
			continue
		}
		if g := gain(ring, at, id); g > bestGain {
			best, bestGain = i, g
		}
	}
	return best
}

// gain is how much the imbalance falls if a peer with this id joins just before ring[at].
func gain(ring []ID, at int, id ID) float64 {
	const reach = balancedDegree - 1
	member := func(offset int) ID { return ring[(at+offset+balancedDegree*len(ring))%len(ring)] }
	var before [2*reach + 1]float64
	for i := range before {
		before[i] = arcFraction(member(i-reach-1), member(i-reach))
	}
	split := []float64{arcFraction(member(-1), id), arcFraction(id, member(0))}
	return imbalance(before[:]) - imbalance(slices.Concat(before[:reach], split, before[reach+1:]))
}

// imbalance measures how unevenly consecutive arcs load their peers. A peer holds the chunks of its
// own arc and of those just before it, and the fourth power makes the fullest peers count most.
// Each arc also counts alone, since it is one responsible peer's work.
func imbalance(arcs []float64) float64 {
	fourth := func(x float64) float64 { return x * x * x * x }
	var total float64
	for i, arc := range arcs {
		total += fourth(arc)
		if i+1 >= balancedDegree {
			var load float64
			for _, held := range arcs[i+1-balancedDegree : i+1] {
				load += held
			}
			total += fourth(load)
		}
	}
	return total
}

// arcFraction is the fraction of the ring on the arc (from, to].
func arcFraction(from, to ID) float64 {
	if from == to {
		return 1
	}
	d := fullSpace.distance(from, to)
	return float64(binary.BigEndian.Uint64(d[:])) / (1 << 64)
}
