package peer_test

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/test/procring"
	"github.com/ringvault/ringvault/internal/test/rig"
)

func TestRingHealsWithoutItsOwner(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		degree      string
		first, then [2]int
		overhead    float64
	}{
		{"3", [2]int{0, 1}, [2]int{2, 3}, 3},
		{"4+2", [2]int{3, 4}, [2]int{0, 7}, 1.55},
	} {
		t.Run(c.degree, func(t *testing.T) {
			t.Parallel()
			r := procring.Up(t, 10)
			data := rig.Random(10, 32<<20)
			path := r.Write("f", data)
			sealed := backUp(r, "peer1", path, c.degree).BytesNew
			chunks, held, holders := r.Chunks("peer1"), r.Held(), r.Holders()
			if err := held.AtDegree(chunks, true); err != nil || float64(held.Bytes()) > c.overhead*float64(sealed) {
				t.Fatalf("%d bytes are held for %d: %v", held.Bytes(), sealed, err)
			}
			lost := r.State(holders[c.first[0]]).Used + r.State(holders[c.first[1]]).Used

			r.Kill("peer1", holders[c.first[0]], holders[c.first[1]])
			r.AwaitDegree(chunks)
			r.Await("the holders know the degree", func() error {
				for id, bodies := range r.Held() {
					for name, body := range bodies {
						if body.Perceived != chunks[id].Total() {
							return fmt.Errorf("%s perceives %d", name, body.Perceived)
						}
					}
				}
				return nil
			})
			if made := r.Held().Bytes() - (held.Bytes() - lost); float64(made) > 1.1*float64(lost) {
				t.Errorf("repair made %d bytes for %d that were lost", made, lost)
			}

			r.Kill(holders[c.then[0]], holders[c.then[1]])
			r.Start("peer1")
			r.Restores("peer1", path, data)
		})
	}
}

func TestReturningHolderCountsAgainAndSurplusGoes(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 4)
	data := rig.Random(11, 16<<20)
	path := r.Write("f", data)
	backUp(r, "peer1", path, "2")
	chunks, holders := r.Chunks("peer1"), r.Holders()
	slices.SortFunc(holders, func(a, b string) int { return int(r.State(b).Used - r.State(a).Used) })
	back := r.State(holders[0]).Stored
	r.Kill(holders[0])
	r.AwaitDegree(chunks)
	r.Start(holders[0])
	r.Await("its copies count again", func() error {
		if i := slices.IndexFunc(r.State(holders[0]).Stored, func(c client.StoredChunk) bool { return c.Perceived != 3 }); i >= 0 {
			return errors.New("a chunk is not perceived thrice")
		}
		return nil
	})
	// All give up what they can at once. None may rely on another that does the same.
	var all sync.WaitGroup
	for _, name := range holders {
		all.Go(func() { r.Run(nil, name, "RECLAIM", "0") })
	}
	all.Wait()
	if err := r.Held().AtDegree(chunks, false); err != nil {
		t.Fatal(err)
	}
	for _, name := range holders {
		r.Run(nil, name, "RECLAIM", "0")
	}
	if err := r.Held().AtDegree(chunks, true); err != nil || len(back) == 0 {
		t.Fatalf("of %d surplus copies: %v", len(back), err)
	}
	r.Restores("peer1", path, data)
}

func TestChunksAndRecordsMoveToANewcomerAndFromALeaver(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 3)
	data := rig.Random(12, 24<<20)
	path := r.Write("f", data)
	backUp(r, "peer1", path, "2")
	r.Must("peer2", "PUT", "colour", "green")
	chunks := r.Chunks("peer1")
	r.Up(6)
	order := r.Holders()
	r.Await("each chunk is on the first two holders after its ID", func() error {
		held := r.Held()
		for id := range chunks {
			first := slices.Index(order, procring.JSON[client.LookupResult](r, 0, "peer1", "LOOKUP", id.String()).Peer.Name)
			for i := range 2 {
				if _, ok := held[id][order[(max(first, 0)+i)%len(order)]]; !ok {
					return fmt.Errorf("chunk %s is elsewhere", id)
				}
			}
		}
		return held.AtDegree(chunks, true)
	})
	for _, name := range []string{"peer2", "peer3"} {
		r.Must(name, "LEAVE")
		r.Gone(name)
		if err := r.Held().AtDegree(chunks, false); err != nil {
			t.Fatal(err)
		}
	}
	r.Says(1, "left", "peer2", "START", "--detach")
	r.Restores("peer1", path, data)
	r.Kill("peer1")
	r.Says(0, "green", "peer6", "GET", "colour")
}

func TestHolderAwayDuringDeleteSpreadsNothing(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 5)
	path := r.Write("f", rig.Random(13, 12<<20))
	backUp(r, "peer1", path, "3")
	away := r.Holders()[:2]
	r.Kill(away...)
	r.Must("peer1", "DELETE", path)
	r.Kill("peer1")
	for _, name := range away {
		r.Start(name)
	}
	r.AwaitEmpty()
	for _, name := range r.Running() {
		if sent := r.State(name).Repair.BytesSent; sent > 0 && slices.Contains(away, name) {
			t.Errorf("%s spread %d bytes of deleted chunks", name, sent)
		}
	}
}

func TestScrubDoesNotCallReplacedWhatNobodyCanTake(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 4)
	backUp(r, "peer1", r.Write("f", rig.Random(75, 4<<20)), "3")
	r.Must("peer4", "STOP")
	r.Rot("peer2")
	if s := procring.JSON[client.ScrubResult](r, 3, "peer2", "SCRUB"); s.Bad == 0 || s.Replaced != 0 {
		t.Errorf("SCRUB: %+v", s)
	}
}

func TestRotIsFoundAndReplaced(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 4)
	data := rig.Random(14, 12<<20)
	path := r.Write("f", data)
	backUp(r, "peer1", path, "3")
	whole := func() {
		t.Helper()
		r.Await("every copy reads well", func() error {
			if result := r.Run(nil, "peer1", "VERIFY", "--read-data"); result.Code != 0 {
				return fmt.Errorf("%+v", result)
			}
			return nil
		})
	}

	r.Rot("peer2")
	if s := procring.JSON[client.ScrubResult](r, 0, "peer2", "SCRUB"); s.Bad == 0 || s.Replaced != s.Bad {
		t.Errorf("SCRUB: %+v", s)
	}
	r.Must("peer1", "VERIFY", "--read-data")

	r.Rot("peer3")
	if v := procring.JSON[client.VerifyResult](r, 3, "peer1", "VERIFY", "--read-data"); v.Degraded == 0 {
		t.Errorf("VERIFY: %+v", v)
	}
	whole()

	r.Rot("peer2")
	r.Rot("peer4")
	r.Restores("peer1", path, data)
	whole()

	// A file that is cut short under a running peer, one that goes while it is off, and a lost state.db.
	file, size := r.ChunkFile("peer2")
	gone, _ := r.ChunkFile("peer3")
	r.Kill("peer3", "peer4")
	if err := errors.Join(os.Truncate(file, size/2), os.Remove(gone), os.Remove(filepath.Join(r.Dir("peer4"), "state.db"))); err != nil {
		t.Fatal(err)
	}
	r.Up(4)
	whole()
	r.Restores("peer1", path, data)
}

func TestShardThatIsThereTwiceMakesWayForAMissingOne(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 5)
	backUp(r, "peer1", r.Write("f", rig.Random(15, 1000)), "2+1")
	chunks := r.Chunks("peer1")
	var holders []string
	for _, bodies := range r.Held() {
		holders = slices.Sorted(maps.Keys(bodies))
	}
	r.Kill(holders[0])
	r.AwaitDegree(chunks)
	r.Start(holders[0])
	r.Kill(holders[1])
	r.AwaitDegree(chunks)
}

func TestPeerWhoseDatabaseGoesWhileItRunsRebuildsIt(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 2)
	data := rig.Random(16, 1<<20)
	backUp(r, "peer1", r.Write("f", data), "1")
	file := filepath.Join(r.Dir("peer2"), "state.db")
	if err := os.Remove(file); err != nil {
		t.Fatal(err)
	}
	r.Await("it is back", func() error {
		_, err := os.Stat(file)
		if result := r.Run(nil, "peer1", "VERIFY", "--read-data"); result.Code != 0 {
			return errors.New(result.Stderr)
		}
		return err
	})
	r.Restores("peer1", "f", data)
}
