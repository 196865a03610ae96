package web

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"path"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/api/metrics"
	"github.com/ringvault/ringvault/peer/internal/events"
	"github.com/ringvault/ringvault/peer/internal/owner"
	"github.com/ringvault/ringvault/peer/internal/status"
	"github.com/ringvault/ringvault/protocol"
)

const (
	root    = "/home/secret-name"
	content = "<script>alert(1)</script>"
)

// fake is a peer with one backup, of a folder with the given names.
type fake struct {
	peers, chunks int
	names         []string
}

func id(n int) client.ID { return sha256.Sum256(fmt.Append(nil, n)) }

func (fake) Recount(context.Context) bool { return true }

func (f fake) Describe(time.Time, bool) (status.Backups, error) {
	file := client.File{Path: root, Degree: client.Degree{Data: 1, Parity: 2}, Time: time.Unix(1e9, 0), Snapshots: 1, Spare: 2}
	chunks := status.Chunks{Healthy: f.chunks}
	return status.Backups{Paths: []status.Path{{File: file, Newest: client.Snapshot{Bytes: 1}, Counts: chunks}}, Chunks: chunks}, nil
}

func (f fake) Roster() (members []client.Member) {
	for i := range f.peers {
		members = append(members, client.Member{ID: id(i), Peer: id(i), Name: fmt.Sprint("peer", i), Status: "down"})
	}
	return members
}

func (fake) Probe(context.Context, client.Member) (protocol.Space, error) {
	return protocol.Space{Capacity: -1}, nil
}
func (fake) Suspect(client.Member) bool                 { return false }
func (fake) Successors() ([]client.ID, <-chan struct{}) { return nil, nil }
func (fake) Get([]byte) ([]byte, error)                 { return nil, nil }
func (fake) Put(_, _ []byte) error                      { return nil }

func (fake) Local() status.Local {
	return status.Local{Room: 1e9, KitPrinted: true, Schedules: []client.Schedule{{Backup: client.BackupRequest{Path: root}, OnFailure: "notify --password"}}}
}

func (fake) Snapshots(context.Context, client.Path) (client.SnapshotsResult, error) {
	return client.SnapshotsResult{Snapshots: []client.Snapshot{{ID: "old"}, {ID: "new"}}}, nil
}

func (fake) Spread(context.Context, client.Path) (owner.Spread, error) { return owner.Spread{}, nil }

func (f fake) List(_ context.Context, req client.ListRequest, each func(client.Entry) error) (client.Snapshot, error) {
	for _, name := range f.names {
		if err := each(client.Entry{Path: req.Path + "/" + client.Path(name), Type: "file"}); err != nil {
			return client.Snapshot{Path: root}, err
		}
	}
	return client.Snapshot{Path: root}, nil
}

func (fake) Download(_ context.Context, sel client.Selection, open func(string, int64) io.Writer) error {
	name := path.Base(string(sel.Path))
	w := open(name, -1)
	switch name {
	case "empty":
		return nil
	case "gone":
		return &client.Error{Code: client.NotFound, Message: "no snapshot has it"}
	case "cut":
		_, err := w.Write(make([]byte, 1<<16))
		return errors.Join(err, errors.New("a chunk is lost"))
	}
	_, err := io.WriteString(w, content+name)
	return err
}

type site struct {
	t        *testing.T
	listener *Listener
}

func serve(t *testing.T, f fake) site {
	t.Helper()
	listener, err := Listen(":0", t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	journal := new(events.Journal)
	watch := status.New(f, journal, f, slog.New(slog.DiscardHandler))
	var running sync.WaitGroup
	t.Cleanup(running.Wait)
	running.Go(func() { watch.Run(t.Context()) })
	running.Go(func() {
		cfg := Config{Watch: watch, Journal: journal, Backups: f, Metrics: metrics.Handler(watch, journal), Log: slog.New(slog.DiscardHandler)}
		if err := listener.Serve(t.Context(), cfg); err != nil {
			t.Error(err)
		}
	})
	if _, err := watch.Look(t.Context(), time.Minute); err != nil {
		t.Fatal(err)
	}
	return site{t, listener}
}

type reply struct {
	status int
	header http.Header
	body   string
	cut    error
}

// ask sends no token by itself. TOKEN in the target stands for it.
func (s site) ask(method, target string, changes ...func(*http.Request)) reply {
	s.t.Helper()
	req, err := http.NewRequest(method, fmt.Sprintf("http://%s/%s", s.listener.bound(), strings.ReplaceAll(target, "TOKEN", s.listener.token)), nil)
	if err != nil {
		s.t.Fatal(err)
	}
	for _, change := range changes {
		change(req)
	}
	response, err := http.DefaultClient.Do(req)
	if err != nil {
		s.t.Fatal(err)
	}
	body, err := io.ReadAll(response.Body)
	return reply{response.StatusCode, response.Header, string(body), errors.Join(err, response.Body.Close())}
}

func decode[T any](s site, target string) (v T) {
	s.t.Helper()
	r := s.ask(http.MethodGet, target+"&token=TOKEN")
	if err := json.Unmarshal([]byte(r.body), &v); err != nil {
		s.t.Fatalf("%s: %v in %q", target, err, r.body)
	}
	return v
}
