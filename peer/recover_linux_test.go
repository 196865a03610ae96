package peer_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/test/procring"
	"github.com/ringvault/ringvault/internal/test/rig"
	"github.com/ringvault/ringvault/internal/test/treetest"
)

func TestKitAndOnePeerBringEverythingBack(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 5)
	tree := filepath.Join(treetest.TempDir(t), "tree")
	treetest.Build(t, tree)
	data := rig.Random(50, 10<<20)
	r.Says(0, "recovery kit", "peer1", "BACKUP", tree)
	kit := r.Write("kit.txt", []byte(r.Must("peer1", "KIT")))
	if result := r.Exit(0, "peer1", "BACKUP", r.Write("f", data), "2+1"); strings.Contains(result.Stderr, "kit") {
		t.Errorf("the reminder goes on after KIT: %s", result.Stderr)
	}

	r.Kill("peer1", "peer3")
	if err := os.RemoveAll(r.Dir("peer1")); err != nil {
		t.Fatal(err)
	}
	r.Start("heir", "--recover", kit)
	dest := filepath.Join(treetest.TempDir(t), "restored")
	r.Must("heir", "RESTORE", tree, dest)
	treetest.Compare(t, tree, dest)
	r.Restores("heir", "f", data)
	if again := backUp(r, "heir", r.Write("copy", data), "2+1"); again.BytesNew > 64<<10 {
		t.Errorf("the heir stored %d bytes that the ring had", again.BytesNew)
	}
	r.Must("heir", "INVITE")
	r.AwaitHealth("heir", client.Healthy)
}

func TestOldPeerRefusesToWriteAfterARecovery(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 3)
	path := r.Write("f", []byte("first"))
	backUp(r, "peer2", path, "2")
	kit := r.Write("kit.txt", []byte(r.Must("peer2", "KIT")))
	r.Kill("peer2")
	r.Start("heir", "--recover", kit, "--join", r.Peer("peer3").Address)
	backUp(r, "heir", r.Write("f", []byte("second")), "2")

	r.Start("peer2")
	r.Says(1, "recovered on another peer", "peer2", "BACKUP", path, "2")
	r.Says(1, "recovered on another peer", "peer2", "DELETE", path)
	r.Says(1, "recovered on another peer", "peer2", "SCHEDULE", "add", "@daily", path)
	r.Restores("peer2", path, []byte("second"))
	backUp(r, "heir", path, "2")
	r.Says(0, "heir", "peer1", "MEMBERS")
}
