package peer_test

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/settings"
	"github.com/ringvault/ringvault/internal/test/procring"
	"github.com/ringvault/ringvault/internal/test/rig"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

// saveKit writes peer1's kit to a file, and gives its path and the member's keys.
func saveKit(t *testing.T, r *procring.Ring) (string, *chunker.Keys) {
	t.Helper()
	text := r.Must("peer1", "KIT")
	kit, err := protocol.ParseKit(text)
	if err != nil {
		t.Fatal(err)
	}
	return r.Write("kit.txt", []byte(text)), chunker.NewKeys(kit.Secret)
}

// editRecords changes the records of a peer that is stopped.
func editRecords(t *testing.T, r *procring.Ring, name string, change func(*state.Records) error) {
	t.Helper()
	db, err := state.Open(r.Dir(name), state.Options{})
	if err != nil {
		t.Fatal(err)
	}
	if err := errors.Join(change(db.Records()), db.Close()); err != nil {
		t.Fatal(err)
	}
}

func withoutEntry(number byte) func(*state.Records) error {
	return func(db *state.Records) error {
		var stamps []protocol.Stamp
		err := db.Each(protocol.Span{}, func(rec protocol.Record) bool {
			if rec.Kind == protocol.KindCatalogue && rec.Name[7] == number {
				stamps = append(stamps, protocol.Stamp{Slot: rec.Slot(), Sum: rec.Sum()})
			}
			return true
		})
		return errors.Join(err, db.Remove(stamps...))
	}
}

func TestRecoveryFromPeersThatMissedASnapshot(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 5)
	data := rig.Random(51, 1<<20)
	backUp(r, "peer1", r.Write("early", data), "2")
	kit, _ := saveKit(t, r)
	r.Kill("peer4", "peer5")
	backUp(r, "peer1", r.Write("late", data), "2")
	r.Kill("peer1", "peer2", "peer3")

	r.Start("peer4")
	r.Start("peer5")
	r.Start("heir", "--recover", kit)
	r.Says(1, "may be incomplete", "heir", "DELETE", "early")
	r.Says(0, "2 peers that are off", "heir", "SNAPSHOTS")
	// These take the numbers that the hidden entries have.
	backUp(r, "heir", r.Write("new", []byte("1")), "2")
	backUp(r, "heir", r.Write("new", []byte("2")), "2")

	r.Start("peer2")
	r.Start("peer3")
	r.AwaitWhole()
	r.Must("heir", "DELETE", "early")
	r.Restores("heir", "late", data)
}

func TestGapInTheCatalogueBlocksDeletion(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 2)
	for _, name := range []string{"first", "second", "third"} {
		backUp(r, "peer1", r.Write(name, []byte(name)), "1")
	}
	r.Kill("peer1", "peer2")
	editRecords(t, r, "peer2", withoutEntry(2))
	if err := os.Remove(filepath.Join(r.Dir("peer1"), "state.db")); err != nil {
		t.Fatal(err)
	}
	r.Up(2)
	r.Says(1, "the catalogue is incomplete", "peer1", "DELETE", "first")
	r.Says(3, "entry 2", "peer1", "SNAPSHOTS")
	if result := r.Exit(3, "peer1", "RESTORE", "third", "-"); result.Stdout != "third" {
		t.Errorf("the file came back as %q", result.Stdout)
	}
}

func TestHeirDeletesNothingWhileOnePeerMayHideASnapshot(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 4)
	data := rig.Random(52, 1<<20)
	backUp(r, "peer1", r.Write("early", data), "3")
	kit, _ := saveKit(t, r)
	r.Kill("peer3", "peer4")
	r.Exit(3, "peer1", "BACKUP", r.Write("late", data), "3")
	r.Kill("peer1", "peer2")

	r.Start("peer3")
	r.Start("peer4")
	r.Start("heir", "--recover", kit)
	r.Says(1, "may be incomplete", "heir", "DELETE", "early")
	if again := backUp(r, "heir", r.Write("again", data), "2"); again.BytesNew > 64<<10 {
		t.Errorf("with one of three peers off, the heir stored %d bytes again", again.BytesNew)
	}

	// The backup's canvass may still wait for peer2 when the deletion's no longer has to.
	var slow sync.WaitGroup
	slow.Go(func() { r.Run(nil, "heir", "BACKUP", "again", "2") })
	r.Must("heir", "REVOKE", "peer2")
	r.Must("heir", "DELETE", "early", "--dry-run")
	slow.Wait()
	r.Must("heir", "DELETE", "early")
}

func TestOwnerGivesTheRingALostEntryBack(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 2)
	backUp(r, "peer1", r.Write("f", []byte("first")), "1")
	backUp(r, "peer1", r.Write("g", []byte("second")), "1")
	_, keys := saveKit(t, r)
	r.Kill("peer1", "peer2")
	editRecords(t, r, "peer1", withoutEntry(1))
	editRecords(t, r, "peer2", withoutEntry(1))
	r.Up(2)
	witness := joinFaulty(t, r, settings.Overrides{}, func(faulty) {})
	r.Await("the ring has the entry", func() error {
		recs, err := witness.DB.Records().At(firstEntry(keys).RingKey())
		if len(recs) == 0 {
			return errors.Join(errors.New("it has not"), err)
		}
		return err
	})
}

func TestRecordsOfALaterReleaseAreKeptAndHeeded(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 2)
	backUp(r, "peer1", r.Write("f", []byte("x")), "1")
	_, keys := saveKit(t, r)
	r.Kill("peer1", "peer2")
	unknown := protocol.Record{Kind: 200, Name: []byte("name"), Value: []byte("value")}.Signed(keys.Signing())
	writer := protocol.Record{Kind: protocol.KindWriter, Copies: 1, Version: uint64(time.Now().UnixMilli()), Value: bytes.Repeat([]byte{7}, 40)}.Signed(keys.Signing())
	editRecords(t, r, "peer2", func(db *state.Records) error {
		_, err := db.Merge(unknown, writer)
		return err
	})
	r.Up(2)
	r.Says(1, "recovered on another peer", "peer1", "DELETE", "f")
	r.Must("peer2", "LEAVE", "--force")
	r.Gone("peer2")
	r.Kill("peer1")
	editRecords(t, r, "peer1", func(db *state.Records) error {
		recs, err := db.At(unknown.RingKey())
		if len(recs) != 1 || recs[0].Sum() != unknown.Sum() {
			t.Errorf("of the unknown record, the peer that stays has %v", recs)
		}
		return err
	})
}

func TestAllKeepersOfAnEntryLeaveAtOnce(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 11)
	kit, keys := saveKit(t, r)
	key := firstEntry(keys).RingKey()
	names := slices.DeleteFunc(r.Running(), func(name string) bool { return name == "peer1" })
	first := max(slices.IndexFunc(names, func(name string) bool { return chord.ID(r.Peer(name).ID).Compare(key) >= 0 }), 0)
	keepers := slices.Concat(names[first:], names[:first])[:8]
	// With no chunks to hand over, they all come to their records together.
	for _, name := range keepers {
		r.Must(name, "RECLAIM", "0")
	}
	data := rig.Random(55, 1<<20)
	backUp(r, "peer1", r.Write("f", data), "2")
	r.Kill("peer1")
	r.AwaitWhole()

	var all sync.WaitGroup
	for _, name := range keepers {
		all.Go(func() {
			if result, err := r.Client(name).Leave(t.Context(), client.LeaveRequest{}, nil); err != nil || len(result.Missing) > 0 {
				t.Errorf("%s has not left: %v, %v", name, result.Missing, err)
			}
		})
	}
	if all.Wait(); t.Failed() {
		return
	}
	for _, name := range keepers {
		r.Gone(name)
	}
	r.AwaitWhole()
	r.Start("heir", "--recover", kit)
	r.Restores("heir", "f", data)
}

func firstEntry(keys *chunker.Keys) protocol.Record {
	return protocol.Record{Kind: protocol.KindCatalogue, Author: protocol.MemberOf(keys.Signing()), Name: []byte{7: 1, 15: 0}}
}
