package peer_test

import (
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ringvault/ringvault/internal/settings"
	"github.com/ringvault/ringvault/internal/test/procring"
)

func TestFlagsOfStartReachThePeer(t *testing.T) {
	t.Parallel()
	r := procring.New(t)
	r.Start("nas", "--limit-upload", "500000B", "--log-level", "debug", "--zone", "attic")
	if s, err := settings.Load(r.Dir("nas")); err != nil || s.LimitUpload != 500_000 || s.LogLevel != slog.LevelDebug || s.Zone != "attic" {
		t.Errorf("the peer remembers %+v: %v", s, err)
	}
}

func TestDeleteAndRevokeSayThatPeersAreOff(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 4)
	backUp(r, "peer1", r.Write("f", []byte("x")), "3")
	r.Kill("peer3", "peer4")
	r.Says(3, "no word from peer3 and peer4", "peer1", "DELETE", "f")
	if got := r.Exit(3, "peer1", "REVOKE", "peer4"); strings.Contains(got.Stdout, "Revoked") || !strings.Contains(got.Stderr, "waits for peer3") {
		t.Errorf("a revocation that waits says: %+v", got)
	}
	if got := r.Exit(3, "peer1", "REVOKE", "peer4", "--json"); !strings.Contains(got.Stdout, `"status":"down"`) {
		t.Errorf("a revocation that waits says: %+v", got)
	}
	r.Says(0, "learn of it when they return", "peer1", "REVOKE", "peer4", "--force")
}

func TestCommandsSayThatTheCatalogueHasAGapUntilItIsAccepted(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 2)
	for _, name := range []string{"first", strings.Repeat("second", 42), "third"} {
		backUp(r, "peer1", r.Write(name, []byte(name)), "1")
	}
	r.Kill("peer1", "peer2")
	r.LoseLargestEntry("peer2")
	if err := os.Remove(filepath.Join(r.Dir("peer1"), "state.db")); err != nil {
		t.Fatal(err)
	}
	r.Up(2)
	r.Says(3, "1 entry of the catalogue", "peer1", "SNAPSHOTS")
	if result := r.Exit(3, "peer1", "RESTORE", "third", "-"); result.Stdout != "third" {
		t.Errorf("the file came back as %q", result.Stdout)
	}
	r.Says(1, "--accept-gap", "peer1", "DELETE", "first")
	r.Says(2, "needs PATH", "peer1", "DELETE", "--accept-gap", "--keep-last", "1")
	r.Says(0, "is given up", "peer1", "DELETE", "--accept-gap", "--dry-run")
	r.Exit(3, "peer1", "SNAPSHOTS")
	r.Says(0, "Deleted no snapshot", "peer1", "DELETE", "--accept-gap")
	r.Says(0, "in 2 chunks", "peer1", "DELETE", "first")
	r.Restores("peer1", "third", []byte("third"))
}
