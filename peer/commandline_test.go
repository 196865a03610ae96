package peer_test

import (
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"testing"

	"github.com/ringvault/ringvault/internal/settings"
	"github.com/ringvault/ringvault/internal/test/procring"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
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
	r.Says(3, "2 other peers must know", "peer1", "DELETE", "f")
	r.Says(0, "learn of it when they return", "peer1", "REVOKE", "peer4")
}

func TestSnapshotsAndRestoreSayThatTheCatalogueHasAGap(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 2)
	for _, name := range []string{"first", "second", "third"} {
		backUp(r, "peer1", r.Write(name, []byte(name)), "1")
	}
	r.Kill("peer1", "peer2")
	db, err := state.Open(r.Dir("peer2"), state.Options{})
	if err != nil {
		t.Fatal(err)
	}
	var second []protocol.Stamp
	err = db.Records().Each(protocol.Span{}, func(rec protocol.Record) bool {
		if rec.Kind == protocol.KindCatalogue && rec.Name[7] == 2 {
			second = append(second, protocol.Stamp{Slot: rec.Slot(), Sum: rec.Sum()})
		}
		return true
	})
	if err := errors.Join(err, db.Records().Remove(second...), db.Close(), os.Remove(filepath.Join(r.Dir("peer1"), "state.db"))); err != nil {
		t.Fatal(err)
	}
	r.Up(2)
	r.Says(3, "entry 2", "peer1", "SNAPSHOTS")
	if result := r.Exit(3, "peer1", "RESTORE", "third", "-"); result.Stdout != "third" {
		t.Errorf("the file came back as %q", result.Stdout)
	}
}
