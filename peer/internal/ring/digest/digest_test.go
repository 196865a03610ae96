package digest_test

import (
	"crypto/sha256"
	"errors"
	"maps"
	"math/rand/v2"
	"testing"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/ring/digest"
	"github.com/ringvault/ringvault/protocol"
)

type set map[chord.ID]bool

// randomSet draws each of the same 500 elements with the given probability.
func randomSet(random *rand.Rand, probability float64) set {
	s := set{}
	for i := range 500 {
		if random.Float64() < probability {
			s[sha256.Sum256([]byte{byte(i), byte(i >> 8)})] = true
		}
	}
	return s
}

func (s set) tally() *protocol.Tally {
	var tally protocol.Tally
	for id := range s {
		tally.Add(id, protocol.Sum(id[16:]))
	}
	return &tally
}

func (s set) in(buckets protocol.BucketSet) set {
	part := maps.Clone(s)
	maps.DeleteFunc(part, func(id chord.ID, _ bool) bool { return !buckets.Has(id) })
	return part
}

func (s set) answer(sum protocol.Sum) (protocol.Buckets, error) { return s.tally().Against(sum), nil }

func TestEqualSetsCostOneMessage(t *testing.T) {
	s, messages := randomSet(rand.New(rand.NewPCG(1, 0)), 0.5), 0
	err := digest.Compare(s.tally(), func(sum protocol.Sum) (protocol.Buckets, error) {
		messages++
		return s.answer(sum)
	}, func(protocol.BucketSet) (bool, error) {
		messages++
		return false, nil
	})
	if err != nil || messages != 1 {
		t.Errorf("the comparison took %d messages: %v", messages, err)
	}
}

func TestHalvingFindsEveryDifferenceOnce(t *testing.T) {
	const page = 10
	for seed := range uint64(10) {
		random := rand.New(rand.NewPCG(seed, 0))
		mine, theirs := randomSet(random, 0.9), randomSet(random, 0.9)
		var done protocol.BucketSet
		err := digest.Compare(mine.tally(), theirs.answer, func(buckets protocol.BucketSet) (bool, error) {
			if len(theirs.in(buckets)) > page {
				return true, nil
			}
			for i := range done {
				if done[i]&buckets[i] != 0 {
					t.Errorf("seed %d: a bucket was exchanged twice", seed)
				}
				done[i] |= buckets[i]
			}
			return false, nil
		})
		if want := mine.tally().Differing(theirs.tally()[:]); err != nil || done != want || want.Len() == 0 {
			t.Errorf("seed %d: %d buckets were exchanged, and %d differ: %v", seed, done.Len(), want.Len(), err)
		}
	}
}

func TestHalvingEndsAtSingleBuckets(t *testing.T) {
	theirs, calls := randomSet(rand.New(rand.NewPCG(1, 0)), 0.1), 0
	want := 2*new(protocol.Tally).Differing(theirs.tally()[:]).Len() - 1
	err := digest.Compare(new(protocol.Tally), theirs.answer, func(protocol.BucketSet) (bool, error) {
		if calls++; calls > want {
			return false, errors.New("it goes on")
		}
		return true, nil
	})
	if err != nil || calls != want {
		t.Errorf("got %d exchanges and %v, want the %d nodes of a binary tree", calls, err, want)
	}
}

func TestAFailureEndsTheComparison(t *testing.T) {
	theirs, failure, calls := randomSet(rand.New(rand.NewPCG(1, 0)), 0.1), errors.New("no answer"), 0
	fail := func(protocol.BucketSet) (bool, error) {
		calls++
		return true, failure
	}
	err := digest.Compare(new(protocol.Tally), func(protocol.Sum) (protocol.Buckets, error) { return theirs.tally()[:], failure }, fail)
	if !errors.Is(err, failure) || calls != 0 {
		t.Errorf("after a failed question: %d exchanges and %v", calls, err)
	}
	if err := digest.Compare(new(protocol.Tally), theirs.answer, fail); !errors.Is(err, failure) || calls != 1 {
		t.Errorf("after a failed exchange: %d exchanges and %v", calls, err)
	}
}
