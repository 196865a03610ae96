package node_test

import (
	"context"
	"reflect"
	"testing"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/test/rig"
	"github.com/ringvault/ringvault/peer/internal/api/control"
	"github.com/ringvault/ringvault/peer/internal/test/memring"
	"github.com/ringvault/ringvault/protocol"
)

func TestLeaveThatCannotSucceedMovesNothing(t *testing.T) {
	t.Parallel()
	memring.Run(t, 4, func(t *testing.T, r *memring.Ring) {
		// With peer4 off, peer3 could take the one backup's copies from peer2, but has the other's already.
		r.Reclaim("peer4", 0).Done()
		backUpRandom(r, "peer1", "2")
		r.Reclaim("peer3", client.Size(r.State("peer3").Used)).Done()
		r.Backup("peer1", r.Write("g", []byte("one copy")), "1").Done()
		r.Reclaim("peer4", client.Unlimited).Done()
		r.Kill("peer4")
		r.Reclaim("peer3", client.Unlimited).Done()
		unchanged(t, r, func() {
			got := r.Leave("peer2").Partial("2 copies", "backups of peer1", "peer4 is off", "start peer4", "has not left")
			if got.HandedOver != 0 || got.Kept != 2 || got.Capacity != nil {
				t.Errorf("LEAVE gave %+v", got)
			}
		})
		r.Resume("peer4")
		r.Leave("peer2").Done()
		r.Gone("peer2")
	})
}

func TestLeaveCountsOnTheRoomThatSurplusCopiesTake(t *testing.T) {
	t.Parallel()
	memring.Run(t, 2, func(t *testing.T, r *memring.Ring) {
		// The leaver holds a backup of peer1, which only peer3 may take. peer3 is full of surplus copies of the leaver's.
		backUpRandom(r, "peer1", "1")
		r.Backup("peer2", r.Write("g", rig.Random(34, 300_000)), "1").Done()
		r.Kit("peer2")
		r.Start("peer3", lendsNothing)
		r.AwaitWhole()
		from, to := r.Parts("peer1").DB.Chunks(), r.Parts("peer3").DB.Chunks()
		r.Reclaim("peer3", client.Size(from.Used())).Done()
		for id := range r.Chunks("peer2") {
			desc, shard, body, err := from.Read(chord.ID(id), nil)
			if err == nil {
				_, err = to.Put(desc, shard, body, protocol.Standing{Perceived: 2, Surplus: true})
			}
			if err != nil {
				t.Fatal(err)
			}
		}
		preview := memring.Ask(r, "peer2", func(ctx context.Context, s control.Services) (client.ReclaimPreview, error) {
			return s.Removals.PreviewLeave(ctx, client.LeaveRequest{})
		}).Done()
		if room := to.Room(); room != 0 || preview.HandedOver != 2 {
			t.Errorf("peer3 has room for %d bytes, and the preview is %+v", room, preview)
		}
	})
}

func TestForceSaysBeforeAndAfterWhichCopiesAreTheLast(t *testing.T) {
	t.Parallel()
	memring.Run(t, 3, func(t *testing.T, r *memring.Ring) {
		backUpRandom(r, "peer1", "2")
		reclaim := func(name string, last int, said ...string) {
			t.Helper()
			req := client.ReclaimRequest{Force: true}
			var preview client.ReclaimPreview
			unchanged(t, r, func() {
				preview = memring.Ask(r, name, func(ctx context.Context, s control.Services) (client.ReclaimPreview, error) {
					return s.Removals.PreviewReclaim(ctx, req)
				}).Done()
			})
			if wantEffects(t, preview.Effects, said...); r.State(name).Capacity != nil {
				t.Error("the preview has set a capacity")
			}
			got := memring.Ask(r, name, func(ctx context.Context, s control.Services) (client.ReclaimResult, error) {
				return s.Daemon.Reclaim(ctx, req, memring.NoProgress)
			}).Done(said...)
			if got.Dropped != preview.Dropped || !reflect.DeepEqual(got.Owners, preview.Owners) || len(got.Owners) != 1 || got.Owners[0].Last != last {
				t.Errorf("RECLAIM gave %+v after the preview %+v, want %d last copies", got, preview, last)
			}
		}
		reclaim("peer2", 0, "backups of peer1", "other peers have enough copies")
		r.Reclaim("peer3", 0).Partial("peer2 has too little room", "2 of them are the last copies of data of peer1")
		r.Reclaim("peer3", client.Unlimited).Done()

		r.Backup("peer3", r.Write("own", []byte("its own")), "1").Done()
		leave := memring.Ask(r, "peer3", func(ctx context.Context, s control.Services) (client.ReclaimPreview, error) {
			return s.Removals.PreviewLeave(ctx, client.LeaveRequest{Force: true})
		}).Done()
		wantEffects(t, leave.Effects, "leave the ring for good", "last copies of data of peer1", "no recovery kit")
		reclaim("peer3", 2, "last copies of data of peer1", "lost for good")
	})
}
