package graph_test

import (
	"math/rand/v2"
	"slices"
)

// roomy reports whether the world's sets can still hold all that one more move and the checks may add.
func (w *world) roomy() bool { return len(w.entries) < 36 && w.chunks < 12 && w.snapshots < 12 }

// origin gives the world in which a walk begins. No holders are taken for equal in it, so every move has a fixed meaning.
func (s *search) origin() world {
	w := s.line[0].world
	w.special = 1<<maxHolders - 1
	return w
}

// randomMove draws a kind of step and then a move of that kind. It favours the phases of running jobs.
func randomMove(moves []move, random *rand.Rand) move {
	var steps []step
	for _, m := range moves {
		if !slices.Contains(steps, m.step) {
			if steps = append(steps, m.step); m.step == proceed {
				steps = append(steps, proceed, proceed, proceed, proceed)
			}
		}
	}
	chosen := steps[random.IntN(len(steps))]
	moves = slices.DeleteFunc(moves, func(m move) bool { return m.step != chosen })
	// Of two moves, the one with more holders up is more often the one that lets a job go on.
	a, b := moves[random.IntN(len(moves))], moves[random.IntN(len(moves))]
	if count(b.up) > count(a.up) && chosen <= syncOnly {
		return b
	}
	return a
}

// replay gives the fault of a history, or none if it has an impossible move.
func (s *search) replay(history []move) (fault string) {
	w := s.origin()
	for _, m := range history {
		if !slices.Contains(w.moves(nil), m) || !w.apply(m) {
			return ""
		}
	}
	if clear(s.checked); w.fault != "" {
		return w.fault
	}
	return w.check()
}

// shorten leaves out moves for as long as the history still breaks a promise.
func (s *search) shorten(history []move) []move {
	for i := len(history) - 1; i >= 0; i-- {
		if shorter := slices.Delete(slices.Clone(history), i, i+1); s.replay(shorter) != "" {
			return s.shorten(shorter)
		}
	}
	return history
}

// wander checks random histories of the scenario's depth, which can mix far more kinds of step than explore can.
func wander(sc scenario, seed uint64, walks int) (o outcome) {
	s, random := newSearch(sc), rand.New(rand.NewPCG(seed, 0))
	var moves []move
	for range walks {
		w := s.origin()
		var history []move
		for try := 0; try < 2*sc.depth && len(history) < sc.depth && w.roomy(); try++ {
			if moves = w.moves(moves[:0]); len(moves) == 0 {
				break
			}
			next, m := w, randomMove(moves, random)
			if !next.apply(m) {
				continue
			}
			w, history = next, append(history, m)
			o.states, o.depth = o.states+1, max(o.depth, len(history))
			if w.fault != "" || w.check() != "" {
				history = s.shorten(history)
				return outcome{states: o.states, depth: len(history), fault: s.replay(history), history: s.tell(history)}
			}
		}
	}
	return o
}
