package node_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/test/rig"
	"github.com/ringvault/ringvault/peer/internal/api/control"
	"github.com/ringvault/ringvault/peer/internal/node"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"
	"github.com/ringvault/ringvault/peer/internal/ring/records"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/peer/internal/test/memring"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

func TestRecordsOfALaterReleaseAreKeptAndHeeded(t *testing.T) {
	t.Parallel()
	memring.Run(t, 2, func(t *testing.T, r *memring.Ring) {
		r.Backup("peer1", r.Write("f", []byte("x")), "1").Done()
		keys := keysOf(t, r.Kit("peer1"))
		r.Kill("peer1", "peer2")
		unknown := protocol.Record{Kind: 200, Name: []byte("name"), Value: []byte("value")}.Signed(keys.Signing())
		name := records.EntryName([8]byte{1})
		newer := protocol.Record{Kind: protocol.KindCatalogue, Copies: 1, Name: name, Value: keys.SealNote(name, []byte{3})}.Signed(keys.Signing())
		r.EditRecords("peer2", func(db *state.Records) error {
			_, err := db.Merge(unknown, newer)
			return err
		})
		r.Up(2)
		r.Delete("peer1", "f").Fails("newer")
		r.Snapshots("peer1").Partial("newer")
		memring.Ask(r, "peer2", func(ctx context.Context, s control.Services) (client.ReclaimResult, error) {
			return s.Daemon.Leave(ctx, client.LeaveRequest{Force: true}, memring.NoProgress)
		}).Done()
		r.Gone("peer2")
		r.Kill("peer1")
		r.EditRecords("peer1", func(db *state.Records) error {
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
		replicas := replicasOf(r, catalogueKey(r, "peer1"), "peer1")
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

// keysOf gives the keys of a kit's member.
func keysOf(t *testing.T, text string) *chunker.Keys {
	t.Helper()
	kit, err := protocol.ParseKit(text)
	if err != nil {
		t.Fatal(err)
	}
	return chunker.NewKeys(kit.Secret)
}

func catalogueKey(r *memring.Ring, owner string) chord.ID {
	return records.CatalogueKey(protocol.MemberID(r.Peer(owner).Member))
}

// longName makes the entry of its backup the largest.
var longName = strings.Repeat("long", 62)

func TestOwnerGivesTheRingALostEntryBack(t *testing.T) {
	t.Parallel()
	memring.Run(t, 2, func(_ *testing.T, r *memring.Ring) {
		r.Backup("peer1", r.Write(longName, []byte("first")), "1").Done()
		r.Backup("peer1", r.Write("g", []byte("second")), "1").Done()
		r.Kill("peer1", "peer2")
		lost := r.LoseLargestEntry("peer1", "peer2")
		r.Up(2)
		r.Await("the ring has the entry", func() error {
			recs, err := r.Parts("peer2").DB.Records().Fetch(false, []protocol.Slot{lost.Slot()})
			if len(recs) == 0 {
				return errors.Join(errors.New("it has not"), err)
			}
			return err
		})
	})
}

// loseAnEntry has peer1 back up "first", longName and "third", of which the last two share their data. Then the entry
// that lists that data is lost everywhere, and the function gives it.
func loseAnEntry(t *testing.T, r *memring.Ring) protocol.Record {
	r.Backup("peer1", r.Write("first", []byte("first")), "1").Done()
	r.Backup("peer1", r.Write(longName, rig.Random(61, 100_000)), "1").Done()
	r.Write("third/own", []byte("own"))
	r.Write("third/shared", rig.Random(61, 100_000))
	r.Backup("peer1", "third", "1").Done()
	r.Kill("peer1", "peer2")
	lost := r.LoseLargestEntry("peer2")
	lose(t, r, "peer1", "state.db")
	r.Up(2)
	return lost
}

func TestEntryThatIsLostForGoodBlocksDeletionUntilAccepted(t *testing.T) {
	t.Parallel()
	memring.Run(t, 2, func(t *testing.T, r *memring.Ring) {
		loseAnEntry(t, r)
		kit := r.Kit("peer1")
		r.Delete("peer1", "first").Fails("the catalogue is incomplete", "--accept-gap")
		r.Snapshots("peer1").Partial("1 entry of the catalogue")
		r.Backup("peer1", r.Write("fourth", []byte("fourth")), "1").Partial("--accept-gap")

		accept := client.DeleteRequest{Selection: client.Selection{Path: r.Path("first")}, AcceptGap: true}
		if result := r.DeleteWith("peer1", accept).Done("is given up", "third needs data that no listed chunk has"); result.Chunks != 2 {
			t.Errorf("%d chunks were freed", result.Chunks)
		}
		r.Verify("peer1").Fails("third/shared")

		// The acceptance is in the catalogue, so it holds for every later writer.
		r.Kill("peer1")
		r.Start("recovered", memring.Recover(kit))
		r.Snapshots("recovered").Done()
		r.Delete("recovered", "fourth").Done()
		r.Restores("recovered", "third/own", []byte("own"))
	})
}

func TestAcceptedEntryCountsIfItTurnsUp(t *testing.T) {
	t.Parallel()
	memring.Run(t, 2, func(t *testing.T, r *memring.Ring) {
		lost := loseAnEntry(t, r)
		r.DeleteWith("peer1", client.DeleteRequest{AcceptGap: true}).Done()
		if _, err := r.Parts("peer2").DB.Records().Merge(lost); err != nil {
			t.Fatal(err)
		}
		r.Restores("peer1", longName, rig.Random(61, 100_000))
		r.Verify("peer1").Done()
	})
}

func TestCheckpointsKeepTheCatalogueSmall(t *testing.T) {
	t.Parallel()
	memring.Run(t, 5, func(t *testing.T, r *memring.Ring) {
		kit := r.Kit("peer1")
		r.Backup("peer1", r.Write("deleted", []byte("early")), "2").Done()
		// The witness that is off keeps entries that are removed from the others, and brings them back.
		r.Kill("peer5")
		r.Delete("peer1", "deleted").Done()
		const rounds = 30
		for i := range rounds {
			r.Backup("peer1", r.Write("f", fmt.Append(nil, i)), "2").Done()
			r.KeepLast("peer1", "f", 2).Done()
		}
		r.Resume("peer5")
		time.Sleep(time.Minute)
		r.Snapshots("peer1").Done()
		r.Await("every peer has only the entries since the last checkpoint", func() error {
			for _, name := range r.Running() {
				// Each round has written four entries.
				if recs, err := rig.CatalogueRecords(r.Parts(name).DB.Records()); err != nil || len(recs) > 36 {
					return errors.Join(fmt.Errorf("%s has %d", name, len(recs)), err)
				}
			}
			return nil
		})

		r.Kill("peer1")
		r.Start("recovered", memring.Recover(kit))
		if list := r.Snapshots("recovered").Done(); len(list.Snapshots) != 2 || len(list.Notices) > 0 {
			t.Errorf("the recovered peer lists %+v", list)
		}
		r.Restores("recovered", "f", fmt.Append(nil, rounds-1))
		r.Delete("recovered", "f").Done()
		r.AwaitEmpty()
	})
}

// replicasOf lists the first eight running peers from a key, but for the owner.
func replicasOf(r *memring.Ring, key chord.ID, owner string) []string {
	names := slices.DeleteFunc(r.Running(), func(name string) bool { return name == owner })
	first := max(slices.IndexFunc(names, func(name string) bool { return chord.ID(r.Peer(name).ID).Compare(key) >= 0 }), 0)
	return slices.Concat(names[first:], names[:first])[:records.Replicas]
}

func TestLostChunkIsGivenUpOnlyWithConsentAndEveryHolderUp(t *testing.T) {
	t.Parallel()
	memring.Run(t, 4, func(_ *testing.T, r *memring.Ring) {
		r.Reclaim("peer2", 0).Done()
		r.Reclaim("peer3", 0).Done()
		r.Backup("peer1", r.Write("lost", []byte("lost")), "1").Done()
		r.Reclaim("peer2", client.Unlimited).Done()
		r.Reclaim("peer3", client.Unlimited).Done()
		r.Backup("peer1", r.Write("other", []byte("x")), "3").Done()
		kit, accept := r.Kit("peer1"), client.DeleteRequest{AcceptGap: true}
		r.Kill("peer1", "peer4")
		r.Start("recovered", memring.Recover(kit))
		r.Delete("recovered", "other").Partial("--accept-gap")
		r.DeleteWith("recovered", accept).Partial("start or REVOKE every peer that is off")
		r.Revoke("recovered", "peer4").Fails("backups of recovered", "--force")
		r.ForceRevoke("recovered", "peer4").Done("lost for good")
		r.Delete("recovered", "other").Fails("no snapshots")
		r.DeleteWith("recovered", accept).Done("needs data that no listed chunk has")
		r.AwaitEmpty()
	})
}

func TestLogOfTheFirstReleaseIsFoundWhenItsPeersReturn(t *testing.T) {
	t.Parallel()
	memring.Run(t, 5, func(t *testing.T, r *memring.Ring) {
		kit := r.Kit("peer1")
		keys, name := keysOf(t, kit), graph.LegacyName{Number: 1, Epoch: 1}.Bytes()
		content, err := protocol.Marshal(map[int]graph.Snapshot{3: {ID: graph.SnapshotID{1}, Path: []byte("/old"), Degree: protocol.Degree{Data: 1}}})
		if err != nil {
			t.Fatal(err)
		}
		entry := protocol.Record{Kind: protocol.KindCatalogue, Copies: 3, Name: name, Value: keys.SealNote(name, append([]byte{1}, content...))}.Signed(keys.Signing())
		r.Kill("peer1", "peer2", "peer3")
		r.EditRecords("peer2", func(db *state.Records) error {
			_, err := db.Merge(entry)
			return err
		})
		r.AwaitWhole()
		r.Start("recovered", memring.Recover(kit))
		r.Cut("peer2", "peer3")
		r.Start("peer2")
		r.Start("peer3")
		time.Sleep(30 * time.Second)

		// The two answer now, but routed messages do not reach them yet.
		r.Cut()
		if list := r.Snapshots("recovered").Done(); len(list.Snapshots)+len(list.Notices) == 0 {
			t.Error("the snapshot is missing without a word")
		}
		r.AwaitWhole()
		if list := r.Snapshots("recovered").Done().Snapshots; len(list) != 1 {
			t.Errorf("the snapshots are %+v", list)
		}
	})
}

func TestWitnessThatStoresNothingDoesNotKeepTheOwnerBusy(t *testing.T) {
	t.Parallel()
	memring.Run(t, 5, func(t *testing.T, r *memring.Ring) {
		backUp := func(times int) {
			for i := range times {
				r.Backup("peer1", r.Write("f", fmt.Append(nil, i)), "2").Done()
			}
		}
		minute := func() int64 {
			time.Sleep(time.Minute)
			before := r.Traffic()
			time.Sleep(time.Minute)
			return r.Traffic() - before
		}
		backUp(25)
		r.Stop("peer5")
		r.Start("peer5", func(c *node.Config) {
			c.Wired = func(p *node.Parts) {
				rpc.Handle(p.Endpoint, protocol.Replicate, func(context.Context, protocol.Identity, []protocol.Record) (protocol.None, error) {
					return protocol.None{}, protocol.ErrNoRoom
				})
			}
		})
		backUp(1)
		before := minute()
		backUp(8)
		if after := minute(); after > 4*before {
			t.Errorf("the idle ring sends %d bytes a minute after a checkpoint, and sent %d before", after, before)
		}
	})
}
