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
	r.Start("recovered", "--recover", kit, "--join", r.Peer("peer2").Address)
	dest := filepath.Join(treetest.TempDir(t), "restored")
	r.Must("recovered", "RESTORE", tree, dest)
	treetest.Compare(t, tree, dest)
	r.Restores("recovered", "f", data)
	if again := backUp(r, "recovered", r.Write("copy", data), "2+1"); again.BytesNew > 64<<10 {
		t.Errorf("the recovered peer stored %d bytes that the ring had", again.BytesNew)
	}
	r.Must("recovered", "INVITE")
	r.AwaitHealth("recovered", client.Healthy)
}
