package peer_test

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/test/procring"
	"github.com/ringvault/ringvault/internal/test/rig"
)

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

func TestRingHealsAfterKillAndLosesNothingToALeaver(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 6)
	data := rig.Random(17, 12<<20)
	backUp(r, "peer1", r.Write("f", data), "3")
	chunks, holders := r.Chunks("peer1"), r.Holders()
	slices.SortFunc(holders, func(a, b string) int { return cmp.Compare(r.State(b).Used, r.State(a).Used) })
	r.Kill("peer1", holders[0])
	r.AwaitDegree(chunks)

	r.Must(holders[1], "LEAVE")
	r.Gone(holders[1])
	if err := r.Held().AtDegree(chunks, false); err != nil {
		t.Fatal(err)
	}
	r.Says(1, "left", holders[1], "START", "--detach")
	r.Says(3, "--force", holders[2], "RECLAIM", "0")
	r.Must(holders[2], "RECLAIM", "0", "--force")
	r.Must(holders[3], "LEAVE", "--force")
	r.Gone(holders[3])
	r.Start("peer1")
	r.Restores("peer1", "f", data)
}
