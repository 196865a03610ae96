package peer_test

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/test/procring"
	"github.com/ringvault/ringvault/internal/test/rig"
)

// history is a model of one owner's snapshots of the directory "tree".
type history struct {
	t     *testing.T
	r     *procring.Ring
	dice  *rand.Rand
	owner string
	tree  model
	// sure has the snapshots that must exist, and gone those that must not.
	sure map[client.SnapshotID]model
	gone map[client.SnapshotID]bool
}

func TestEverySnapshotThatShouldExistRestores(t *testing.T) {
	t.Parallel()
	for seed := range uint64(2) {
		t.Run(fmt.Sprint("seed", seed), func(t *testing.T) {
			t.Parallel()
			h := &history{t: t, r: procring.Up(t, 4), dice: rand.New(rand.NewPCG(seed, 7)), owner: "peer1", tree: model{}, sure: map[client.SnapshotID]model{}, gone: map[client.SnapshotID]bool{}}
			for i := range 16 {
				h.tree.write(h.r, fmt.Sprint(i), rig.Random(h.dice.Uint64(), h.dice.IntN(300_000)))
			}
			steps := []func(){h.backUp, h.backUp, h.backUp, h.delete, h.restore, h.interrupt, h.interrupt, h.overlap}
			for step := range 40 {
				if steps[h.dice.IntN(len(steps))](); step == 20 {
					h.loseDatabase()
				}
			}
			h.reconcile(nil)
			for id, tree := range h.sure {
				tree.check(t, h.r, h.owner, "--snapshot", string(id))
			}
			h.backUp()
			h.r.Must(h.owner, "DELETE", "tree")
			h.r.AwaitEmpty()
		})
	}
}

func (h *history) request() client.BackupRequest {
	h.tree.change(h.r, h.dice, 4, 900_000)
	degrees := []client.Degree{{Data: 1}, {Data: 1, Parity: 1}, {Data: 2, Parity: 1}}
	return client.BackupRequest{Path: client.Path(filepath.Join(h.r.Work, "tree")), Degree: degrees[h.dice.IntN(len(degrees))]}
}

func (h *history) any() client.SnapshotID {
	if len(h.sure) == 0 {
		h.backUp()
	}
	ids := slices.Sorted(maps.Keys(h.sure))
	return ids[h.dice.IntN(len(ids))]
}

func (h *history) backUp() {
	req := h.request()
	h.sure[backUp(h.r, h.owner, "tree", req.Degree.String()).Snapshot] = maps.Clone(h.tree)
}

func (h *history) delete() {
	id := h.any()
	h.r.Must(h.owner, "DELETE", "tree", "--snapshot", string(id))
	delete(h.sure, id)
	h.gone[id] = true
}

func (h *history) restore() {
	id := h.any()
	h.sure[id].check(h.t, h.r, h.owner, "--snapshot", string(id))
}

func (h *history) overlap() {
	id, req := h.any(), h.request()
	var deleting sync.WaitGroup
	var deleted procring.Result
	deleting.Go(func() { deleted = h.r.Run(nil, h.owner, "DELETE", "tree", "--snapshot", string(id)) })
	result, err := h.r.Client(h.owner).Backup(h.t.Context(), req, nil)
	if deleting.Wait(); err != nil || deleted.Code != 0 || len(result.Missing) > 0 {
		h.t.Fatalf("side by side: %v, %q, %+v", err, result.Missing, deleted)
	}
	delete(h.sure, id)
	h.gone[id], h.sure[result.Snapshot] = true, maps.Clone(h.tree)
}

// interrupt breaks a backup or a deletion off at a random moment. Either may have taken effect.
func (h *history) interrupt() {
	id, req, deleting := h.any(), h.request(), h.dice.IntN(2) == 0
	ctx, cancel := context.WithCancel(h.t.Context())
	var running sync.WaitGroup
	running.Go(func() {
		if c := h.r.Client(h.owner); deleting {
			_, _ = c.Delete(ctx, client.DeleteRequest{Selection: client.Selection{Snapshot: id}}) // reconcile finds out
		} else {
			_, _ = c.Backup(ctx, req, nil)
		}
	})
	time.Sleep(time.Duration(h.dice.IntN(150)) * time.Millisecond)
	if h.dice.IntN(2) == 0 {
		cancel()
	}
	h.r.Kill(h.owner)
	cancel()
	running.Wait()
	h.r.Start(h.owner)
	h.r.AwaitWhole()
	// A write finishes what was pending.
	h.r.Run(nil, h.owner, "DELETE", "tree", "--dry-run")
	if deleting {
		h.reconcile(&id)
	} else {
		h.reconcile(nil)
	}
}

func (h *history) reconcile(mayBeGone *client.SnapshotID) {
	listed := map[client.SnapshotID]bool{}
	for _, s := range procring.JSON[client.SnapshotsResult](h.r, 0, h.owner, "SNAPSHOTS").Snapshots {
		if listed[s.ID] = true; h.gone[s.ID] {
			h.t.Fatalf("the deleted snapshot %s is back", s.ID)
		}
		if h.sure[s.ID] == nil {
			h.sure[s.ID] = maps.Clone(h.tree)
		}
	}
	for id := range h.sure {
		switch {
		case listed[id]:
		case mayBeGone != nil && id == *mayBeGone:
			delete(h.sure, id)
			h.gone[id] = true
		default:
			h.t.Fatalf("snapshot %s is gone", id)
		}
	}
}

func (h *history) loseDatabase() {
	// Chunks that only the lost database knew of could not be found again, so none are left.
	h.backUp()
	h.delete()
	h.r.Kill(h.owner)
	if err := os.Remove(filepath.Join(h.r.Dir(h.owner), "state.db")); err != nil {
		h.t.Fatal(err)
	}
	h.r.Start(h.owner)
	h.reconcile(nil)
}
