package peer_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/test/procring"
	"github.com/ringvault/ringvault/internal/test/rig"
)

func TestThreeCopiesSurviveAnyTwoHolders(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 5)
	data := rig.Random(1, 20<<20)
	path := r.Write("confidential-name", data)
	empty := r.Write("empty", nil)
	backUp(r, "peer1", path, "3")
	backUp(r, "peer1", empty, "3")

	held := r.Held()
	if err := held.AtDegree(r.Chunks("peer1"), true); err != nil {
		t.Fatal(err)
	}
	if own := r.State("peer1").Stored; len(own) > 0 {
		t.Errorf("the owner holds %d of its own chunks", len(own))
	}
	holders := r.Holders()
	for _, name := range holders {
		for file := range r.Files(name) {
			content, err := os.ReadFile(file)
			if err != nil {
				t.Fatal(err)
			}
			if bytes.Contains(content, []byte("confidential-name")) || bytes.Contains(content, data[100_000:100_032]) {
				t.Errorf("%s gives the file away", file)
			}
		}
	}
	r.Kill(holders[1], holders[2])
	r.Restores("peer1", path, data)
	r.Restores("peer1", empty, nil)
}

func TestStateShowsDegreesRolesAndTheSuccessor(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 4)
	backUp(r, "peer1", r.Write("f", rig.Random(2, 12<<20)), "2")
	order, file := r.Running(), r.State("peer1").Files[0]
	r.Await("every peer's STATE agrees with the others'", func() error {
		for i, name := range order {
			s, next := r.State(name), r.State(order[(i+1)%len(order)])
			if s.Successor == nil || s.Successor.Name != next.Peer.Name || len(s.SuccessorChunks) != len(next.Stored) {
				return fmt.Errorf("%s sees %d chunks on %v, which has %d", name, len(s.SuccessorChunks), s.Successor, len(next.Stored))
			}
			var used int64
			for _, c := range s.Stored {
				responsible := procring.JSON[client.LookupResult](r, 0, name, "LOOKUP", c.ID.String()).Peer.Name
				if used += c.Size; c.Perceived != 2 || c.FileID != file.ID || (c.Role == "primary") != (responsible == name) {
					return fmt.Errorf("%s has %+v, for which %s is responsible", name, c, responsible)
				}
			}
			if used != s.Used {
				return fmt.Errorf("%s uses %d bytes for chunks of %d", name, s.Used, used)
			}
		}
		return nil
	})
}

func TestTooFewPeers(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 1)
	data := rig.Random(3, 5<<20)
	path := r.Write("f", data)
	r.Says(1, "no other peer", "peer1", "BACKUP", path)
	r.Up(3)
	r.Says(1, "needs at least 4 other peers", "peer1", "BACKUP", path, "4+2")
	if s := r.State("peer1"); len(s.Files) > 0 || len(r.Held()) > 0 {
		t.Fatal("a backup that failed left a snapshot or chunks")
	}
	r.Says(3, "degree 3 is not reached", "peer1", "BACKUP", path, "3")
	r.AwaitHealth("peer1", client.Degraded)
	r.Restores("peer1", path, data)

	chunks := r.Chunks("peer1")
	r.Kill("peer1")
	r.Start("peer4")
	r.AwaitDegree(chunks)
	r.Start("peer1")
	r.AwaitHealth("peer1", client.Healthy)
}

func TestFullPeersPassChunksOn(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 6)
	holders := r.Holders()
	for _, name := range holders[:4] {
		r.Must(name, "RECLAIM", "0")
	}
	data := rig.Random(4, 12<<20)
	path := r.Write("f", data)
	backUp(r, "peer1", path, "1")
	if s := r.State(holders[4]); len(s.Stored) != len(r.Chunks("peer1")) {
		t.Fatalf("the one peer with room has %d of %d chunks", len(s.Stored), len(r.Chunks("peer1")))
	}
	// After a restart no responsible peer knows a holder, so GETCHUNK walks.
	r.Kill(r.Running()...)
	r.Up(6)
	r.Restores("peer1", path, data)

	r.Says(3, "--force", holders[4], "RECLAIM", "0")
	r.Restores("peer1", path, data)
	r.Says(1, "have no room", "peer1", "BACKUP", r.Write("g", []byte("more")), "1")
	r.Must(holders[4], "RECLAIM", "0", "--force")
	r.Says(1, "no reachable copy", "peer1", "RESTORE", path, "lost")
	if left, _ := filepath.Glob(filepath.Join(r.Work, "*lost*")); len(left) > 0 {
		t.Errorf("a restore that failed left %q", left)
	}
	r.Says(1, path, "peer1", "VERIFY")
}

func TestReclaimAndDeleteGiveSpaceBack(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 5)
	data := rig.Random(5, 40<<20)
	path := r.Write("f", data)
	backUp(r, "peer1", path, "3")
	folder := func(name string) (total int64) {
		for _, size := range r.Files(name) {
			total += size
		}
		return total
	}
	holders := r.Holders()
	slices.SortFunc(holders, func(a, b string) int { return int(folder(b) - folder(a)) })

	half := r.State(holders[0]).Used / 2
	r.Must(holders[0], "RECLAIM", fmt.Sprintf("%dB", half))
	if used := r.State(holders[0]).Used; used > half || used == 0 {
		t.Errorf("%d bytes are used of a capacity of %d", used, half)
	}
	r.Must(holders[0], "RECLAIM", "0")
	if size := folder(holders[0]); size > 12e6 {
		t.Errorf("the folder has %d bytes after RECLAIM 0", size)
	}
	if err := r.Held().AtDegree(r.Chunks("peer1"), true); err != nil {
		t.Error(err)
	}
	r.Restores("peer1", path, data)

	r.Must("peer1", "DELETE", path)
	if held := r.Held(); len(held) > 0 {
		t.Errorf("%d chunks are held after DELETE", len(held))
	}
	r.Await("the space is back", func() error {
		if slices.ContainsFunc(holders, func(name string) bool { return folder(name) > 12e6 }) {
			return errors.New("a folder is still large")
		}
		return nil
	})
	r.Says(1, "no snapshot", "peer1", "RESTORE", path, "-")
}

func TestPutChunkTakesSeveralHops(t *testing.T) {
	// Under the detector, 32 peers need all of a small machine, and would starve the rings beside them.
	if !procring.Race() {
		t.Parallel()
	}
	r := procring.New(t)
	for i := range 32 {
		r.Start(fmt.Sprint("peer", i+1), "--log-level", "debug")
	}
	r.AwaitWhole()
	for i := range 8 {
		backUp(r, "peer1", r.Write(fmt.Sprint(i), rig.Random(uint64(i), 1000)))
	}
	most := 0
	for _, name := range r.Running() {
		log, err := os.ReadFile(filepath.Join(r.Dir(name), "peer.log"))
		if err != nil {
			t.Fatal(err)
		}
		for _, m := range regexp.MustCompile(`msg=PUTCHUNK .* path="?\[(peer1 .*)\]"? .*next=arrived`).FindAllSubmatch(log, -1) {
			most = max(most, strings.Count(string(m[1]), " "))
		}
	}
	if most < 2 {
		t.Errorf("no PUTCHUNK took more than %d hops", most)
	}
}

func TestPeerRestartsOnANewPort(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 3)
	data := rig.Random(6, 1<<20)
	path := r.Write("f", data)
	backUp(r, "peer1", path, "2")
	before := r.Peer("peer2")
	process, err := os.FindProcess(before.PID)
	if err == nil {
		err = process.Signal(syscall.SIGTERM)
	}
	if err != nil {
		t.Fatal(err)
	}
	r.Gone("peer2")
	if after := r.Start("peer2", "--listen", "127.0.0.3:0"); after.ID != before.ID || after.Ring != before.Ring || after.Address == before.Address {
		t.Fatalf("it was %+v, and is %+v", before, after)
	}
	r.Kill("peer3")
	r.Restores("peer1", path, data)
}
