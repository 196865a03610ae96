package node_test

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/test/rig"
	"github.com/ringvault/ringvault/peer/internal/api/control"
	"github.com/ringvault/ringvault/peer/internal/test/memring"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

// editRecords changes the records of a peer that is stopped.
func editRecords(t *testing.T, r *memring.Ring, name string, change func(*state.Records) error) {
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
	memring.Run(t, 5, func(_ *testing.T, r *memring.Ring) {
		data := rig.Random(51, 1<<20)
		r.Backup("peer1", r.Write("early", data), "2").Done()
		kit := r.Kit("peer1")
		r.Kill("peer4", "peer5")
		r.Backup("peer1", r.Write("late", data), "2").Done()
		r.Kill("peer1", "peer2", "peer3")

		r.Start("peer4")
		r.Start("peer5")
		r.Start("recovered", memring.Recover(kit))
		r.Delete("recovered", "early").Fails("may be incomplete")
		r.Snapshots("recovered").Done("2 peers that are off")
		// These take the numbers that the hidden entries have.
		r.Backup("recovered", r.Write("new", []byte("1")), "2").Done()
		r.Backup("recovered", r.Write("new", []byte("2")), "2").Done()

		r.Start("peer2")
		r.Start("peer3")
		r.AwaitWhole()
		r.Delete("recovered", "early").Done()
		r.Restores("recovered", "late", data)
	})
}

func TestGapInTheCatalogueBlocksDeletion(t *testing.T) {
	t.Parallel()
	memring.Run(t, 2, func(t *testing.T, r *memring.Ring) {
		for _, name := range []string{"first", "second", "third"} {
			r.Backup("peer1", r.Write(name, []byte(name)), "1").Done()
		}
		r.Kill("peer1", "peer2")
		editRecords(t, r, "peer2", withoutEntry(2))
		lose(t, r, "peer1", "state.db")
		r.Up(2)
		r.Delete("peer1", "first").Fails("the catalogue is incomplete")
		r.Snapshots("peer1").Partial("entry 2")
		if result := r.Cat("peer1", "third").Partial(); string(result.Bytes) != "third" {
			t.Errorf("the file came back as %q", result.Bytes)
		}
	})
}

func TestRecoveredPeerDeletesNothingWhileOnePeerMayHideASnapshot(t *testing.T) {
	t.Parallel()
	memring.Run(t, 4, func(t *testing.T, r *memring.Ring) {
		data := rig.Random(52, 1<<20)
		r.Backup("peer1", r.Write("early", data), "3").Done()
		kit := r.Kit("peer1")
		r.Kill("peer3", "peer4")
		r.Backup("peer1", r.Write("late", data), "3").Partial()
		r.Kill("peer1", "peer2")

		r.Start("peer3")
		r.Start("peer4")
		r.Start("recovered", memring.Recover(kit))
		r.Delete("recovered", "early").Fails("may be incomplete")
		if again := r.Backup("recovered", r.Write("again", data), "2").Done(); again.BytesNew > 64<<10 {
			t.Errorf("with one of three peers off, the recovered peer stored %d bytes again", again.BytesNew)
		}

		// The backup's poll of every member may still wait for peer2 when the deletion's no longer has to.
		var slow sync.WaitGroup
		slow.Go(func() { r.Backup("recovered", "again", "2") })
		r.Revoke("recovered", "peer2").Done()
		memring.Ask(r, "recovered", func(ctx context.Context, s control.Services) (client.DeleteResult, error) {
			return s.Backups.Delete(ctx, client.DeleteRequest{Selection: client.Selection{Path: r.Path("early")}, DryRun: true})
		}).Done()
		slow.Wait()
		r.Delete("recovered", "early").Done()
	})
}

func TestOwnerGivesTheRingALostEntryBack(t *testing.T) {
	t.Parallel()
	memring.Run(t, 2, func(t *testing.T, r *memring.Ring) {
		r.Backup("peer1", r.Write("f", []byte("first")), "1").Done()
		r.Backup("peer1", r.Write("g", []byte("second")), "1").Done()
		keys := keysOf(t, r.Kit("peer1"))
		r.Kill("peer1", "peer2")
		editRecords(t, r, "peer1", withoutEntry(1))
		editRecords(t, r, "peer2", withoutEntry(1))
		r.Up(2)
		witness := joinFaulty(t, r, func(faulty) {})
		r.Await("the ring has the entry", func() error {
			recs, err := witness.DB.Records().At(firstEntry(keys).RingKey())
			if len(recs) == 0 {
				return errors.Join(errors.New("it has not"), err)
			}
			return err
		})
	})
}

func TestRecordsOfALaterReleaseAreKeptAndHeeded(t *testing.T) {
	t.Parallel()
	memring.Run(t, 2, func(t *testing.T, r *memring.Ring) {
		r.Backup("peer1", r.Write("f", []byte("x")), "1").Done()
		keys := keysOf(t, r.Kit("peer1"))
		r.Kill("peer1", "peer2")
		unknown := protocol.Record{Kind: 200, Name: []byte("name"), Value: []byte("value")}.Signed(keys.Signing())
		writer := protocol.Record{Kind: protocol.KindWriter, Copies: 1, Version: uint64(time.Now().UnixMilli()), Value: bytes.Repeat([]byte{7}, 40)}.Signed(keys.Signing())
		editRecords(t, r, "peer2", func(db *state.Records) error {
			_, err := db.Merge(unknown, writer)
			return err
		})
		r.Up(2)
		r.Delete("peer1", "f").Fails("recovered on another peer")
		memring.Ask(r, "peer2", func(ctx context.Context, s control.Services) (client.ReclaimResult, error) {
			return s.Daemon.Leave(ctx, client.LeaveRequest{Force: true}, memring.NoProgress)
		}).Done()
		r.Gone("peer2")
		r.Kill("peer1")
		editRecords(t, r, "peer1", func(db *state.Records) error {
			recs, err := db.At(unknown.RingKey())
			if len(recs) != 1 || recs[0].Sum() != unknown.Sum() {
				t.Errorf("of the unknown record, the peer that stays has %v", recs)
			}
			return err
		})
	})
}

func TestAllReplicasOfAnEntryLeaveAtOnce(t *testing.T) {
	t.Parallel()
	memring.Run(t, 11, func(t *testing.T, r *memring.Ring) {
		kit := r.Kit("peer1")
		keys := keysOf(t, kit)
		key := firstEntry(keys).RingKey()
		names := slices.DeleteFunc(r.Running(), func(name string) bool { return name == "peer1" })
		first := max(slices.IndexFunc(names, func(name string) bool { return chord.ID(r.Peer(name).ID).Compare(key) >= 0 }), 0)
		replicas := slices.Concat(names[first:], names[:first])[:8]
		// With no chunks to hand over, they all come to their records together.
		for _, name := range replicas {
			r.Reclaim(name, 0).Done()
		}
		data := rig.Random(55, 1<<20)
		r.Backup("peer1", r.Write("f", data), "2").Done()
		r.Kill("peer1")
		r.AwaitWhole()

		var all sync.WaitGroup
		for _, name := range replicas {
			all.Go(func() {
				if result := r.Leave(name); result.Err != nil || len(result.Value.Missing) > 0 {
					t.Errorf("%s has not left: %v, %v", name, result.Value.Missing, result.Err)
				}
			})
		}
		if all.Wait(); t.Failed() {
			return
		}
		for _, name := range replicas {
			r.Gone(name)
		}
		r.AwaitWhole()
		r.Start("recovered", memring.Recover(kit))
		r.Restores("recovered", "f", data)
	})
}

func firstEntry(keys *chunker.Keys) protocol.Record {
	return protocol.Record{Kind: protocol.KindCatalogue, Author: protocol.MemberOf(keys.Signing()), Name: []byte{7: 1, 15: 0}}
}

// keysOf gives the keys of a kit's member.
func keysOf(t *testing.T, text string) *chunker.Keys {
	t.Helper()
	kit, err := protocol.ParseKit(text)
	if err != nil {
		t.Fatal(err)
	}
	return chunker.NewKeys(kit.Secret)
}
