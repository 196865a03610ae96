package peer_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/test/procring"
	"github.com/ringvault/ringvault/internal/test/rig"
)

func TestRestoreNamesTheFilesThatAreLost(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 3)
	r.Must("peer3", "RECLAIM", "0")
	tree := model{}
	tree.write(r, "doomed", rig.Random(52, 1<<20))
	backUp(r, "peer1", "tree/doomed", "1")
	r.Must("peer2", "RECLAIM", fmt.Sprintf("%dB", r.State("peer2").Used))
	r.Must("peer3", "RECLAIM", "unlimited")
	tree.write(r, "spared", rig.Random(53, 1<<20))
	backUp(r, "peer1", "tree", "1")
	r.Kill("peer2")
	result := procring.JSON[client.RestoreResult](r, 3, "peer1", "RESTORE", "tree", "out")
	entries, err := os.ReadDir(filepath.Join(r.Work, "out"))
	if err != nil || len(entries) != 1 || entries[0].Name() != "spared" || len(result.Failed) != 1 || !strings.HasSuffix(string(result.Failed[0].Path), "doomed") {
		t.Fatalf("%v came back, and these did not: %+v (%v)", entries, result.Failed, err)
	}
	r.Says(1, filepath.Join("tree", "doomed"), "peer1", "VERIFY", "tree")

	// The next backup notices, and reads the unchanged file again.
	backUp(r, "peer1", "tree", "1")
	tree.check(t, r, "peer1")
}

func TestRecoveredPeerCallsAPathLostWhoseTreeIsOutOfReach(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 3)
	r.Must("peer3", "RECLAIM", "0")
	backUp(r, "peer1", r.Write("f", rig.Random(54, 1<<20)), "1")
	kit := r.Write("kit", []byte(r.Must("peer1", "KIT")))
	r.Kill("peer1", "peer2")
	r.Start("heir", "--recover", kit)
	r.Await("STATE calls the path lost", func() error {
		if s := r.State("heir"); s.Health != client.Lost {
			return fmt.Errorf("it is %s", s.Health)
		}
		return nil
	})
	r.Says(1, "no peer that answers has", "heir", "VERIFY")
	r.Start("peer2")
	r.AwaitHealth("heir", client.Healthy)
}

func TestMemberWithAPastJoinsAnotherRing(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 2)
	backUp(r, "peer1", r.Write("f", []byte("before")), "1")
	r.Must("peer1", "DELETE", "f")
	r.Must("peer2", "LEAVE")
	r.Gone("peer2")
	r.Start("other", "--new-ring")
	r.Must("peer1", "JOIN", strings.TrimSpace(r.Must("other", "INVITE")))
	backUp(r, "peer1", r.Write("f", []byte("after")), "1")
	r.Restores("peer1", "f", []byte("after"))
}

func TestHeirOutranksAnEarlierOneThatItNeverSaw(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 3)
	backUp(r, "peer1", r.Write("f", []byte("x")), "1")
	kit, _ := saveKit(t, r)
	r.Kill("peer1", "peer3")
	r.Start("heir", "--recover", kit)
	r.Kill("heir")
	r.Start("heir", "--zone", "attic")
	r.Kill("heir", "peer2")

	r.Start("peer3")
	r.Start("second-heir", "--recover", kit)
	backUp(r, "second-heir", "f", "1")
	r.Start("peer2")
	r.AwaitWhole()
	r.Must("second-heir", "DELETE", "f")
}

func TestOldPeerThatLostItsMemoryYieldsToItsHeir(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 3)
	backUp(r, "peer1", r.Write("f", []byte("x")), "1")
	kit, _ := saveKit(t, r)
	r.Kill("peer1")
	r.Start("heir", "--recover", kit)
	lose(t, r, "peer1", "memory")
	r.Start("peer1")
	r.AwaitWhole()
	r.Says(1, "recovered on another peer", "peer1", "BACKUP", "f", "1")
	r.Must("heir", "DELETE", "f")
}
