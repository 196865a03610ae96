package protocol

import (
	"slices"
	"testing"

	"github.com/ringvault/ringvault/chord"
)

func TestTallyFindsWhatDiffers(t *testing.T) {
	var ids []chord.ID
	for b := range slices.Chunk(noise(0, 32*1000), 32) {
		ids = append(ids, chord.ID(b))
	}
	var ours, theirs Tally
	for i := range ids {
		ours.AddCopy(ids[i], 0, Standing{Perceived: 3})
		theirs.AddCopy(ids[len(ids)-1-i], 0, Standing{Perceived: 3})
	}
	if answer := theirs.Against(ours.Total()); answer != nil || ours.Differing(answer).Len() != 0 {
		t.Fatal("the order matters")
	}
	for what, change := range map[string]func(*Tally, chord.ID){
		"loss":      func(*Tally, chord.ID) {},
		"shard":     func(t *Tally, id chord.ID) { t.AddCopy(id, 1, Standing{Perceived: 3}) },
		"perceived": func(t *Tally, id chord.ID) { t.AddCopy(id, 0, Standing{Perceived: 2}) },
		"surplus":   func(t *Tally, id chord.ID) { t.AddCopy(id, 0, Standing{Perceived: 3, Surplus: true}) },
	} {
		// The same change to two chunks must not cancel out.
		changed := theirs
		for _, id := range ids[:2] {
			changed.AddCopy(id, 0, Standing{Perceived: 3}) // adding twice removes
			change(&changed, id)
		}
		if set := ours.Differing(changed.Against(ours.Total())); set.Len() != 2 || !set.Has(ids[0]) || !set.Has(ids[1]) {
			t.Errorf("%s: %d buckets differ", what, set.Len())
		}
	}
	if ours.Differing(make(Buckets, 1000)).Len() == 0 {
		t.Error("an answer that is too long hides the differences")
	}
}

func TestHalvesPartitionASet(t *testing.T) {
	set := BucketSet(noise(0, 32))
	halves := set.Halves()
	for i := range set {
		if halves[0][i]|halves[1][i] != set[i] || halves[0][i]&halves[1][i] != 0 {
			t.Fatalf("byte %d is split wrongly", i)
		}
	}
	if halves[1].Len() != set.Len()/2 {
		t.Fatalf("%d of %d buckets are in one half", halves[1].Len(), set.Len())
	}
}
