package simulator

import (
	"flag"
	"slices"
	"testing"
	"time"

	"github.com/ringvault/ringvault/chord"
)

var schedules = flag.Uint64("schedules", 10, "how many seeded schedules of faults to run")

func TestEveryScheduleSettles(t *testing.T) {
	var times []time.Duration
	introduced := 0
	for seed := uint64(1); seed <= *schedules; seed++ {
		recovery, err := runSchedule(t.Context(), seed)
		if err != nil {
			t.Errorf("seed %d: %v", seed, err)
		}
		if recovery.introduced {
			introduced++
		}
		times = append(times, recovery.took)
	}
	slices.Sort(times)
	t.Logf("settled in %v at the median and %v at most; %d needed an address", times[len(times)/2], slices.Max(times), introduced)
}

// formed is a converged ring with the daemon's settings.
func formed(t *testing.T, seed uint64, size int) *network {
	t.Helper()
	w := newNetwork(seed, chord.Config{Successors: 7})
	if err := w.form(t.Context(), randomIDs(w.rand, size, MaxBits)); err != nil {
		t.Fatal(err)
	}
	return w
}

func mustConverge(t *testing.T, w *network, limit time.Duration) {
	t.Helper()
	began := w.now
	if err := w.runUntil(t.Context(), limit, w.checkRing); err != nil {
		t.Fatalf("%d nodes: %v", len(w.nodes), err)
	}
	t.Logf("%d nodes settled in %v", len(w.nodes), w.now-began)
}

func TestSimultaneousJoinsThroughOnePeer(t *testing.T) {
	for seed := range uint64(5) {
		w := formed(t, seed, 1)
		for _, id := range randomIDs(w.rand, 31, MaxBits) {
			w.start(id, w.nodes[0].peer)
		}
		mustConverge(t, w, 8*time.Second)
	}
}

func TestHalvesMergeAfterAMinuteApart(t *testing.T) {
	for seed, size := range []int{2, 3, 4, 6, 10, 32} {
		w := formed(t, uint64(seed), size)
		for i, n := range w.nodes {
			n.partition = i % 2
		}
		w.run(time.Minute)
		if w.checkRing() == nil {
			t.Fatal("the partition did not split the ring")
		}
		w.heal()
		mustConverge(t, w, 15*time.Second)
	}
}

func TestLongDeadHintsDoNotDelayAMerge(t *testing.T) {
	w := formed(t, 1, 2)
	for i, n := range w.nodes {
		for _, id := range randomIDs(w.rand, 60, MaxBits) {
			w.send(n.Join(chord.Peer{ID: id, Addr: "gone"}))
		}
		n.partition = i
	}
	w.run(time.Minute)
	w.heal()
	mustConverge(t, w, 15*time.Second)
}

func TestRingReturnsAfterAPowerCutInAnyOrder(t *testing.T) {
	for seed, size := range []int{2, 5, 12, 24} {
		w := formed(t, uint64(seed), size)
		for _, n := range w.nodes {
			w.crash(n)
		}
		for turn, i := range w.rand.Perm(size) {
			w.run(time.Duration(w.rand.Int64N(int64(6 * time.Second))))
			w.restart(w.nodes[i], turn%3 == 1)
		}
		mustConverge(t, w, 15*time.Second)
	}
}

func TestDeadNeighboursCostOneTimeout(t *testing.T) {
	w := formed(t, 1, 20)
	for range 6 {
		w.crash(w.members[3])
	}
	mustConverge(t, w, 8*time.Second)
}

func TestIdleTraffic(t *testing.T) {
	for _, size := range []int{5, 32, 64} {
		w := formed(t, 1, size)
		w.run(10 * time.Second)
		before := w.sent
		w.run(time.Minute)
		rate := float64(w.sent-before) / 60 / float64(size)
		t.Logf("%d nodes: %.2f messages a second each", size, rate)
		if rate > 3 {
			t.Errorf("each of %d idle nodes sends %.2f messages a second", size, rate)
		}
	}
}
