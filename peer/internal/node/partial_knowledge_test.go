package node_test

import (
	"context"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/api/control"
	"github.com/ringvault/ringvault/peer/internal/test/memring"
)

func TestRevokeSparesWhatAStoppedEarlierPeerMayHold(t *testing.T) {
	t.Parallel()
	memring.Run(t, 1, func(_ *testing.T, r *memring.Ring) {
		joinPlain(r, []string{"old"})
		data := backUpRandom(r, "peer1", "1")
		joinPlain(r, []string{"spare"}, lendsNothing)
		kit := r.Kit("old")
		r.Stop("old")
		r.Start("new", memring.Recover(kit), lendsNothing)
		time.Sleep(time.Minute)
		r.Revoke("peer1", "new").Fails("before a recovery", "backups of peer1", "start that earlier peer")
		previewRevoke(r, "new", true).Done("backups of peer1", "lost for good")
		r.Reclaim("spare", client.Unlimited).Done()
		r.Start("old")
		r.AwaitWhole()
		r.Revoke("peer1", "new").Done()
		r.Kill("old", "new")
		r.Restores("peer1", "f", data)
	})
}

func TestForceDropsNoMoreLastCopiesThanWereConfirmed(t *testing.T) {
	t.Parallel()
	memring.Run(t, 1, func(t *testing.T, r *memring.Ring) {
		joinPlain(r, []string{"nas"})
		data := backUpRandom(r, "peer1", "1")
		leave := func(confirmed int) memring.Result[client.ReclaimResult] {
			return memring.Ask(r, "nas", func(ctx context.Context, s control.Services) (client.ReclaimResult, error) {
				return s.Daemon.Leave(ctx, client.LeaveRequest{Force: true, MaxLast: &confirmed}, memring.NoProgress)
			})
		}
		leave(1).Partial("than were confirmed", "has not left")
		memring.Ask(r, "nas", func(ctx context.Context, s control.Services) (client.ReclaimResult, error) {
			return s.Daemon.Reclaim(ctx, client.ReclaimRequest{Force: true, MaxLast: new(0)}, memring.NoProgress)
		}).Partial("than were confirmed")
		r.Restores("peer1", "f", data)
		if got := leave(2).Done("lost for good"); got.Dropped != 2 {
			t.Errorf("LEAVE gave %+v", got)
		}
		r.Gone("nas")
	})
}

func TestLeaveWarnsIfNoOtherAdminAnswers(t *testing.T) {
	t.Parallel()
	memring.Run(t, 2, func(t *testing.T, r *memring.Ring) {
		joinPlain(r, []string{"desk", "nas"})
		effects := func() []string {
			return memring.Ask(r, "peer1", func(ctx context.Context, s control.Services) (client.ReclaimPreview, error) {
				return s.Removals.PreviewLeave(ctx, client.LeaveRequest{})
			}).Done().Effects
		}
		if got := effects(); strings.Contains(strings.Join(got, " "), "admin") {
			t.Errorf("the other admin is up, yet LEAVE says %q", got)
		}
		r.Kill("peer2")
		wantEffects(t, effects(), "no other admin (peer2) can be reached", "PROMOTE")
	})
}

func TestALossStaysListedWhileTheNextCountIsUnderWay(t *testing.T) {
	t.Parallel()
	memring.Run(t, 4, func(t *testing.T, r *memring.Ring) {
		backUpRandom(r, "peer1", "2+1")
		r.Kill("peer2", "peer3")
		time.Sleep(time.Minute)
		if got := r.State("peer1").Health; got != client.Lost {
			t.Fatalf("the backups are %s", got)
		}
		time.Sleep(time.Minute)
		o, err := r.Parts("peer1").Watch.Look(t.Context(), time.Millisecond)
		if err != nil || o.Verdict.Level != client.LevelAtRisk {
			t.Errorf("a look that cannot wait for a count gives %+v, %v", o.Verdict, err)
		}
	})
}

func TestCopiesOfHoldersThatRestartEmptyCountForOneLeaseAtMost(t *testing.T) {
	t.Parallel()
	memring.Run(t, 4, func(t *testing.T, r *memring.Ring) {
		r.Kit("peer1")
		r.Reclaim("peer2", 0).Done()
		backUpRandom(r, "peer1", "2")
		time.Sleep(time.Minute)
		for _, name := range []string{"peer3", "peer4"} {
			r.Stop(name)
			if err := os.RemoveAll(filepath.Join(r.Dir(name), "chunks")); err != nil {
				t.Fatal(err)
			}
			r.Start(name)
		}
		time.Sleep(25 * time.Second)
		if got := r.State("peer1").Verdict; got.Level != client.LevelAtRisk {
			t.Errorf("with no copy left, STATE says %+v", got)
		}
	})
}
