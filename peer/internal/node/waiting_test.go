package node_test

import (
	"context"
	"io"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/notice"
	"github.com/ringvault/ringvault/internal/test/rig"
	"github.com/ringvault/ringvault/peer/internal/api/control"
	"github.com/ringvault/ringvault/peer/internal/test/memring"
)

// heard is what the user of one request got to see, with times on the virtual clock.
type heard struct {
	waiting, notices string
	first, took      time.Duration
	err              error
}

func listen(r *memring.Ring, name string, request func(context.Context, control.Backups) error) (h heard) {
	start := time.Now()
	var mu sync.Mutex
	h.err = memring.Ask(r, name, func(ctx context.Context, s control.Services) (struct{}, error) {
		return struct{}{}, request(notice.WithReceiver(ctx, func(n client.Notice) {
			mu.Lock()
			defer mu.Unlock()
			if !n.Waiting {
				h.notices += n.Text + "\n"
			} else if h.waiting == "" {
				h.waiting, h.first = n.Text, time.Since(start)
			}
		}), s.Backups)
	}).Err
	h.took = time.Since(start)
	return h
}

func TestRequestsNameTheHoldersThatTheyWaitFor(t *testing.T) {
	t.Parallel()
	memring.Run(t, 6, func(t *testing.T, r *memring.Ring) {
		r.Start("laptop", memring.ClientOnly)
		r.Write("file", []byte("content"))
		id := r.Backup("laptop", "file", "3").Done().Snapshot
		file := client.Selection{Path: r.Path("file")}
		list := func(ctx context.Context, b control.Backups) error {
			_, err := b.List(ctx, client.ListRequest{Selection: file}, func(client.Entry) error { return nil })
			return err
		}
		if h := listen(r, "laptop", list); h != (heard{took: h.took}) {
			t.Fatalf("with every peer up: %+v", h)
		}
		r.ForceRevoke("peer1", "peer6")
		r.Stop("laptop", "peer6")
		r.Start("laptop")
		r.Kill("peer1", "peer2", "peer3", "peer4", "peer5")

		const off = "peer1, peer2, peer3, peer4 and peer5"
		for verb, request := range map[string]func(context.Context, control.Backups) error{
			"LS": list,
			"RESTORE": func(ctx context.Context, b control.Backups) error {
				_, err := b.Restore(ctx, client.RestoreRequest{Selection: file}, io.Discard, memring.NoProgress)
				return err
			},
			"DIFF": func(ctx context.Context, b control.Backups) error {
				return b.Diff(ctx, client.DiffRequest{From: id, To: "latest"}, func(client.Change) error { return nil })
			},
			"VERIFY": func(ctx context.Context, b control.Backups) error {
				_, err := b.Verify(ctx, client.VerifyRequest{}, memring.NoProgress)
				return err
			},
			"BACKUP": func(ctx context.Context, b control.Backups) error {
				_, err := b.Backup(ctx, client.BackupRequest{Path: file.Path}, nil, memring.NoProgress)
				return err
			},
			"DELETE": func(ctx context.Context, b control.Backups) error {
				_, err := b.Delete(ctx, client.DeleteRequest{Selection: file})
				return err
			},
			"SNAPSHOTS": func(ctx context.Context, b control.Backups) error {
				_, err := b.Snapshots(ctx, "")
				return err
			},
		} {
			h := listen(r, "laptop", request)
			if !strings.HasPrefix(h.waiting, "waiting for "+off+":") || h.first > 5*time.Second || h.took > 25*time.Second {
				t.Errorf("%s: %+v", verb, h)
			}
			if (h.err == nil) != (verb == "SNAPSHOTS") || h.err != nil && !strings.HasPrefix(client.AsError(h.err).Hint, off+" do not answer; start them") {
				t.Errorf("%s ends with %#v", verb, h.err)
			}
		}
	})
}

func TestListingsSayWhoMayKnowOfLaterSnapshots(t *testing.T) {
	t.Parallel()
	memring.Run(t, 3, func(t *testing.T, r *memring.Ring) {
		r.Write("file", []byte("content"))
		r.Backup("peer1", "file", "2").Done()
		r.Kill("peer3")
		list := listen(r, "peer1", func(ctx context.Context, b control.Backups) error {
			_, err := b.List(ctx, client.ListRequest{Selection: client.Selection{Snapshot: "latest"}}, func(client.Entry) error { return nil })
			return err
		})
		diff := listen(r, "peer1", func(ctx context.Context, b control.Backups) error {
			return b.Diff(ctx, client.DiffRequest{From: "latest", To: "latest"}, func(client.Change) error { return nil })
		})
		for _, h := range []heard{list, diff} {
			if h.err != nil || h.notices != "peer3 did not answer, and may know of later snapshots\n" {
				t.Errorf("got %+v", h)
			}
		}
		r.Kill("peer2")
		r.Cat("peer1", "file").Fails("no reachable copy (", "peer2 and peer3 do not answer; start them")
	})
}

// outage is a restore's output. Once it has had some bytes, it cuts the peer off for a time.
type outage struct {
	ring    *memring.Ring
	lasts   time.Duration
	written int
}

func (o *outage) Write(data []byte) (int, error) {
	if o.written > 0 && o.lasts > 0 {
		o.ring.Cut("laptop")
		time.Sleep(o.lasts)
		o.ring.Cut()
		o.lasts = 0
	}
	o.written += len(data)
	return len(data), nil
}

func TestARestoreUnderWayOutlastsAShortOutageOnly(t *testing.T) {
	t.Parallel()
	memring.Run(t, 2, func(t *testing.T, r *memring.Ring) {
		r.Start("laptop", memring.ClientOnly)
		data := rig.Random(1, 3<<20)
		r.Backup("laptop", r.Write("file", data), "1").Done()
		for lasts, givenUp := range map[time.Duration]bool{30 * time.Second: false, 90 * time.Second: true} {
			h := listen(r, "laptop", func(ctx context.Context, b control.Backups) error {
				_, err := b.Restore(ctx, client.RestoreRequest{Selection: client.Selection{Path: r.Path("file")}}, &outage{ring: r, lasts: lasts}, memring.NoProgress)
				return err
			})
			if (h.err != nil) != givenUp || !strings.HasPrefix(h.waiting, "waiting for peer1 and peer2") {
				t.Errorf("an outage of %v: %+v", lasts, h)
			}
		}
	})
}
