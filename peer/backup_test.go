package peer_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"slices"
	"syscall"
	"testing"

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
