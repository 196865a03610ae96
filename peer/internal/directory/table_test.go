package directory

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/protocol"
)

// fixture is a replicaTable for the arc (100, 200], with a clock of its own.
type fixture struct {
	*replicaTable
	t   *testing.T
	now time.Time
}

func newFixture(t *testing.T) *fixture {
	d := &fixture{newReplicaTable(chord.ID{200}, timing.Default()), t, time.Unix(1e9, 0)}
	d.setArc(chord.ID{100}, d.now)
	return d
}

func (d *fixture) wait(time time.Duration) {
	d.now = d.now.Add(time)
	d.settle(d.now)
}

func (d *fixture) holder(n byte) *holder {
	h, err := d.heardFrom(protocol.Holder{Peer: chord.Peer{ID: chord.ID{n}}, Member: protocol.MemberID{n}}, true, d.now)
	if err != nil {
		d.t.Fatal(err)
	}
	return h
}

func (d *fixture) store(id chord.ID, copies uint8, holders ...byte) {
	e := d.ensureEntry(id, protocol.Descriptor{Degree: protocol.Degree{Data: 1, Parity: copies - 1}, Length: 10}, d.now)
	for _, n := range holders {
		d.claim(id, e, d.holder(n), 0, d.now)
	}
}

func (d *fixture) expect(when string, want ...chord.ID) {
	d.t.Helper()
	if got := d.dueRepairs(d.now, 10); !slices.Equal(got, want) {
		d.t.Fatalf("%s, repairs are due for %v; want %v", when, got, want)
	}
}

func TestRepairWaitsUnlessNothingIsToSpare(t *testing.T) {
	d, safe, endangered := newFixture(t), chord.ID{110}, chord.ID{120}
	d.store(safe, 3, 1, 2, 3)
	d.store(endangered, 2, 1, 2)
	d.wait(time.Minute)
	d.expect("with all holders there")
	d.markAway(d.holder(1), d.now)
	d.expect("right after a loss", endangered)
	d.wait(d.timing.RepairAfter)
	d.expect("after the wait", endangered, safe)
	d.holder(1)
	d.expect("once the holder is back")
}

func TestANewArcIsHeardBeforeItIsCounted(t *testing.T) {
	d, old, gained := newFixture(t), chord.ID{110}, chord.ID{60}
	d.store(old, 2, 1)
	d.wait(time.Minute)
	d.setArc(chord.ID{50}, d.now)
	d.store(gained, 2, 1)
	if d.expect("while the new part settles", old); d.count(gained, d.now).Sure || !d.count(old, d.now).Sure {
		t.Error("only the old part of the arc should be sure")
	}
	d.setArc(chord.ID{55}, d.now)
	d.forget(old)
	d.wait(d.timing.Settle)
	d.expect("after it has settled", gained)
	d.setArc(chord.ID{100}, d.now)
	d.expect("after the part has gone to a newcomer")
}

func TestOneFailedRepairSpeaksForItsClass(t *testing.T) {
	d, tried, alike, other := newFixture(t), chord.ID{110}, chord.ID{120}, chord.ID{130}
	d.store(tried, 3, 1, 2)
	d.store(alike, 3, 1, 2)
	d.store(other, 3, 1, 3)
	d.wait(time.Minute)
	d.blockClass(d.entries[tried], d.now)
	d.expect("while no target is known", other)
	if d.unblock(); len(d.dueRepairs(d.now, 10)) != 3 {
		t.Error("a change of the ring does not have all tried again")
	}
}

// If a tally drifted from the claims, the holder would list its chunks in every round.
func TestTalliesFollowTheClaims(t *testing.T) {
	d, dice := newFixture(t), rand.New(rand.NewPCG(5, 5))
	for range 5000 {
		n := byte(101 + dice.IntN(20))
		id, h := chord.ID{n, 8: n, 16: n, 31: n % 3}, byte(1+dice.IntN(5))
		switch dice.IntN(8) {
		case 0:
			d.removeClaim(id, d.holder(h), d.now)
		case 1:
			d.markAway(d.holder(h), d.now)
		case 2:
			d.sweep(d.holder(h), protocol.BucketSet{1}, d.now)
		case 3:
			d.forget(id)
		default:
			d.store(id, 3, h)
		}
		want := map[*holder]*protocol.Tally{}
		for _, h := range d.holders {
			want[h] = new(protocol.Tally)
		}
		for id, e := range d.entries {
			if (d.underReplicated[id] != nil) != (len(e.live()) < 3) {
				t.Fatalf("a chunk with %d copies is wrongly listed", len(e.live()))
			}
			for _, c := range e.claims {
				want[c.by].AddCopy(id, 0, protocol.Standing{Perceived: uint8(len(e.live())), Surplus: c.standing.Surplus})
			}
		}
		for h, tally := range want {
			if h.tally != *tally {
				t.Fatal("a tally has drifted")
			}
		}
	}
}
