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
	lost := procring.JSON[client.VerifyResult](r, 1, "peer1", "VERIFY", "tree").LostFiles
	if len(lost) == 0 || lost[0].Reason == "" {
		t.Fatalf("VERIFY calls these lost: %+v", lost)
	}
	r.Says(1, lost[0].Reason, "peer1", "VERIFY", "tree")

	// The next backup notices, and reads the unchanged file again.
	backUp(r, "peer1", "tree", "1")
	tree.check(t, r, "peer1")
}
