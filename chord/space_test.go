package chord

import (
	"math/big"
	"math/rand/v2"
	"testing"
)

func TestArithmeticAgreesWithBigNumbers(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	value := func(id ID) *big.Int { return new(big.Int).SetBytes(id[:]) }
	for s := space(1); s <= fullSpace; s++ {
		var a, b ID
		for i := range a {
			a[i], b[i] = byte(random.Uint32()), byte(random.Uint32())
		}
		a, b = s.wrap(a), s.wrap(b)
		size := new(big.Int).Lsh(big.NewInt(1), uint(s))

		distance := new(big.Int).Sub(value(b), value(a))
		distance.Mod(distance, size)
		if value(s.distance(a, b)).Cmp(distance) != 0 || s.interval(a, b) != distance.BitLen()-1 {
			t.Errorf("%d bits: wrong distance or interval from %v to %v", s, a, b)
		}
		if c := s.start(b, random.IntN(int(s))); a != b && a != c {
			if want := value(s.distance(a, c)).Cmp(distance) <= 0; c.Within(a, b) != want {
				t.Errorf("%d bits: %v within (%v, %v] is not %v", s, c, a, b, want)
			}
		}
		for i := range int(s) {
			start := new(big.Int).Lsh(big.NewInt(1), uint(i))
			if value(s.start(a, i)).Cmp(start.Add(start, value(a)).Mod(start, size)) != 0 {
				t.Errorf("%d bits: wrong start of finger %d of %v", s, i, a)
			}
		}
	}
}
