package chord

import "testing"

func TestChoose(t *testing.T) {
	at := func(places ...byte) []ID {
		var ids []ID
		for _, place := range places {
			ids = append(ids, ID{0: place})
		}
		return ids
	}
	for name, c := range map[string]struct {
		ring, candidates []ID
		want             int
	}{
		"no candidates":           {at(1), nil, -1},
		"an empty ring":           {nil, at(7, 9), 0},
		"opposite a lone peer":    {at(0), at(10, 130, 200), 1},
		"the middle of a gap":     {at(60, 0, 20, 40, 80, 100), at(10, 105, 180, 250), 2},
		"not an ID that is taken": {at(0, 128, 128), at(128, 1), 1},
	} {
		if got := Choose(c.ring, c.candidates); got != c.want {
			t.Errorf("%s: chose %d, want %d", name, got, c.want)
		}
	}
}
