package control

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"go.uber.org/goleak"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/controlsock"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

type fakeDaemon struct {
	Daemon
	state client.State
	stop  func(context.Context) error
}

func (f fakeDaemon) State(context.Context) (client.State, error) { return f.state, nil }
func (f fakeDaemon) Stop(ctx context.Context) error              { return f.stop(ctx) }

type fakeBackups struct {
	Backups
	backup  func(context.Context, io.Reader, Progress) error
	restore func(io.Writer) error
	list    func(func(client.Entry) error) error
}

func (f fakeBackups) Backup(ctx context.Context, req client.BackupRequest, in io.Reader, progress Progress) (client.BackupResult, error) {
	return client.BackupResult{Path: req.Path, Degree: req.Degree}, f.backup(ctx, in, progress)
}

func (f fakeBackups) Restore(_ context.Context, _ client.RestoreRequest, out io.Writer, _ Progress) (client.RestoreResult, error) {
	return client.RestoreResult{}, f.restore(out)
}

func (f fakeBackups) List(_ context.Context, _ client.ListRequest, each func(client.Entry) error) (client.Snapshot, error) {
	return client.Snapshot{ID: "s"}, f.list(each)
}

func start(t testing.TB, dir string, services Services) (*Server, *client.Client) {
	t.Helper()
	server, err := Serve(dir, services, slog.New(slog.DiscardHandler))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := server.Close(); err != nil {
			t.Error(err)
		}
	})
	return server, client.New(dir)
}

func TestSocketInALongPathIsPrivateAndReplacesAStaleOne(t *testing.T) {
	dir := filepath.Join(t.TempDir(), strings.Repeat("long", 50), strings.Repeat("path", 50))
	socket := filepath.Join(dir, controlsock.Name)
	if err := errors.Join(os.MkdirAll(dir, 0o755), os.WriteFile(socket, nil, 0o644)); err != nil {
		t.Fatal(err)
	}
	server, peer := start(t, dir, Services{Daemon: fakeDaemon{}})
	if _, err := peer.State(t.Context()); err != nil {
		t.Fatal(err)
	}
	for _, path := range []string{dir, socket} {
		if info, err := os.Stat(path); err != nil || info.Mode().Perm()&0o077 != 0 {
			t.Errorf("%s: %v, %v", path, info, err)
		}
	}
	if err := server.Close(); err != nil {
		t.Fatal(err)
	}
	if _, err := peer.State(t.Context()); err == nil || client.AsError(err).Code != client.NotRunning {
		t.Errorf("after Close: %v", err)
	}
}

func TestResultsCrossUnchanged(t *testing.T) {
	file := client.File{
		Path: "/\xfe\n", ID: client.ID{1, 2}, Degree: client.Degree{Data: 4, Parity: 2}, Time: time.Unix(5, 7).UTC(),
		SurvivesZoneLoss: new(false), Chunks: []client.OwnChunk{{Perceived: 6}},
	}
	_, peer := start(t, t.TempDir(), Services{Daemon: fakeDaemon{state: client.State{Capacity: new(int64(0)), Files: []client.File{file}}}})
	got, err := peer.State(t.Context())
	if err != nil || got.Capacity == nil || !reflect.DeepEqual(got.Files, []client.File{file}) {
		t.Fatalf("%+v, %v", got, err)
	}
	if text, err := json.Marshal(got); err != nil || !bytes.Contains(text, []byte(`"stored":[]`)) {
		t.Errorf("%s, %v", text, err)
	}
	if _, err := peer.Members(t.Context()); err == nil || !strings.Contains(err.Error(), "does not know") {
		t.Errorf("a nil service: %v", err)
	}
}

func TestStreamsCarryEveryByte(t *testing.T) {
	data := bytes.Repeat([]byte("0123456789abcde"), 300_000)
	var stored bytes.Buffer
	_, peer := start(t, t.TempDir(), Services{Backups: fakeBackups{
		backup: func(_ context.Context, in io.Reader, progress Progress) error {
			n, err := stored.ReadFrom(in)
			progress(client.Progress{Bytes: n})
			return err
		},
		restore: func(out io.Writer) error { _, err := stored.WriteTo(out); return err },
	}})
	var last client.Progress
	result, err := peer.BackupFrom(t.Context(), client.BackupRequest{Path: "/\xff"}, bytes.NewReader(data), func(p client.Progress) { last = p })
	if err != nil || result.Path != "/\xff" || last.Bytes != int64(len(data)) {
		t.Fatalf("%+v, %+v, %v", result, last, err)
	}
	var back bytes.Buffer
	if _, err := peer.RestoreTo(t.Context(), client.Selection{}, &back, nil); err != nil || !bytes.Equal(back.Bytes(), data) {
		t.Fatalf("%d bytes, %v", back.Len(), err)
	}
}

func TestCutOffInputIsNeverAnEnd(t *testing.T) {
	seen := make(chan error, 1)
	_, peer := start(t, t.TempDir(), Services{Backups: fakeBackups{backup: func(_ context.Context, in io.Reader, _ Progress) error {
		_, err := io.ReadFull(in, make([]byte, 100))
		seen <- err
		return err
	}}})
	broken := errors.New("bad sector")
	_, err := peer.BackupFrom(t.Context(), client.BackupRequest{}, io.MultiReader(strings.NewReader("start"), iotest.ErrReader(broken)), nil)
	if !errors.Is(err, broken) {
		t.Errorf("the caller got %v", err)
	}
	if err := <-seen; !errors.Is(err, errInputTruncated) {
		t.Errorf("the service got %v", err)
	}
}

type endless struct{}

func (endless) Read(p []byte) (int, error) { return len(p), nil }

func TestRefusalReachesACallerThatIsStillSending(t *testing.T) {
	_, peer := start(t, t.TempDir(), Services{Backups: fakeBackups{backup: func(context.Context, io.Reader, Progress) error {
		return fmt.Errorf("cannot back up: %w", &client.Error{Code: client.Usage, Message: "no", Hint: "ask nicely"})
	}}})
	for range 20 {
		_, err := peer.BackupFrom(t.Context(), client.BackupRequest{}, endless{}, nil)
		if want := (&client.Error{Code: client.Usage, Message: "cannot back up: no", Hint: "ask nicely"}); !reflect.DeepEqual(err, want) {
			t.Fatalf("got %#v", err)
		}
	}
}

func TestCallerThatGoesAwayCancelsTheRequest(t *testing.T) {
	for name, in := range map[string]io.Reader{"no input": strings.NewReader(""), "unread input": endless{}} {
		t.Run(name, func(t *testing.T) {
			ended := make(chan struct{})
			_, peer := start(t, t.TempDir(), Services{Backups: fakeBackups{backup: func(ctx context.Context, _ io.Reader, progress Progress) error {
				defer close(ended)
				progress(client.Progress{Files: 1})
				<-ctx.Done()
				return ctx.Err()
			}}})
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			if _, err := peer.BackupFrom(ctx, client.BackupRequest{}, in, func(client.Progress) { cancel() }); !errors.Is(err, context.Canceled) {
				t.Errorf("got %v", err)
			}
			<-ended
		})
	}
}

func TestEndlessListingEndsWithItsReader(t *testing.T) {
	ended := make(chan struct{})
	_, peer := start(t, t.TempDir(), Services{Backups: fakeBackups{list: func(each func(client.Entry) error) (err error) {
		defer close(ended)
		for n := int64(0); err == nil; n++ {
			err = each(client.Entry{Size: n})
		}
		return err
	}}})
	enough, next := errors.New("enough"), int64(0)
	_, err := peer.List(t.Context(), client.ListRequest{}, func(entry client.Entry) error {
		if entry.Size != next || next == 5000 {
			return enough
		}
		next++
		return nil
	})
	if !errors.Is(err, enough) || next != 5000 {
		t.Errorf("%d entries in order, %v", next, err)
	}
	<-ended
}

func TestCloseCancelsRequestsAndLetsAnswersOut(t *testing.T) {
	running, answers := make(chan struct{}, 2), make(chan error, 1)
	server, peer := start(t, t.TempDir(), Services{
		Daemon: fakeDaemon{stop: func(ctx context.Context) error { running <- struct{}{}; <-ctx.Done(); return nil }},
		Backups: fakeBackups{backup: func(_ context.Context, in io.Reader, _ Progress) error {
			running <- struct{}{}
			_, err := io.ReadAll(in)
			return err
		}},
	})
	silent, speaker := io.Pipe()
	stopped := make(chan error, 1)
	go func() { stopped <- peer.Stop(t.Context()) }()
	go func() { _, err := peer.BackupFrom(t.Context(), client.BackupRequest{}, silent, nil); answers <- err }()
	<-running
	<-running
	if err := errors.Join(server.Close(), <-stopped); err != nil {
		t.Error(err)
	}
	if err := <-answers; err == nil || client.AsError(err).Code != client.NotRunning {
		t.Errorf("the backup got %v", err)
	}
	if err := speaker.Close(); err != nil {
		t.Error(err)
	}
}

func BenchmarkStateOf250000Chunks(b *testing.B) {
	state := client.State{Stored: make([]client.StoredChunk, 250_000)}
	for i := range state.Stored {
		state.Stored[i] = client.StoredChunk{ID: client.ID{byte(i)}, Size: 4 << 20, Degree: client.Degree{Data: 1, Parity: 2}, Role: "replica"}
	}
	_, peer := start(b, b.TempDir(), Services{Daemon: fakeDaemon{state: state}})
	for b.Loop() {
		if got, err := peer.State(b.Context()); err != nil || len(got.Stored) != len(state.Stored) {
			b.Fatal(len(got.Stored), err)
		}
	}
}

func FuzzReadRequest(f *testing.F) {
	f.Add([]byte("\x00\x00\x00\x01\xa0rest"))
	f.Fuzz(func(t *testing.T, body []byte) {
		if request, err := readRequest(bytes.NewReader(body)); err == nil && !bytes.HasPrefix(body[4:], request) {
			t.Fatalf("read %q from %q", request, body)
		}
	})
}
