package memring

import (
	"bytes"
	"cmp"
	"context"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/test/rig"
	"github.com/ringvault/ringvault/peer/internal/api/control"
)

// server stands in for the control socket. Like it, Close cancels the running requests and waits for them.
type server struct {
	control.Services
	ctx      context.Context
	cancel   context.CancelFunc
	requests sync.WaitGroup
	ring     *Ring
	peer     *peer
}

func (r *Ring) serve(p *peer, services control.Services) *server {
	s := &server{Services: services, ring: r, peer: p}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	r.mu.Lock()
	defer r.mu.Unlock()
	p.server = s
	return s
}

func (s *server) Close() error {
	s.ring.mu.Lock()
	s.peer.server = nil
	s.ring.mu.Unlock()
	s.cancel()
	s.requests.Wait()
	return nil
}

// Result is how a request ended. Its methods end the test, so they are for the test's goroutine.
type Result[T any] struct {
	Value T
	Err   error

	t    *testing.T
	name string
}

// Ask makes any request of a peer. The methods of Ring cover the common ones.
func Ask[T any](r *Ring, name string, request func(context.Context, control.Services) (T, error)) Result[T] {
	p, result := r.peer(name), Result[T]{t: r.t, name: name}
	r.mu.Lock()
	s := p.server
	if s != nil {
		s.requests.Add(1)
		defer s.requests.Done()
	}
	r.mu.Unlock()
	if s == nil {
		result.Err = &client.Error{Code: client.NotRunning, Message: name + " is not running"}
		return result
	}
	ctx, cancel := context.WithTimeout(s.ctx, 2*rig.Patience)
	defer cancel()
	result.Value, result.Err = request(ctx, s.Services)
	return result
}

// Outcome gives what the result says is missing, and its notices.
func (r Result[T]) Outcome() client.Outcome {
	if v := reflect.ValueOf(r.Value); v.Kind() == reflect.Struct && v.FieldByName("Outcome").IsValid() {
		return v.FieldByName("Outcome").Interface().(client.Outcome)
	}
	return client.Outcome{}
}

// Done ends the test unless the request was done in full, as with exit code 0, and its notices hold each text.
func (r Result[T]) Done(texts ...string) T {
	r.t.Helper()
	return r.expect("done in full", r.Err == nil && len(r.Outcome().Missing) == 0, texts)
}

// Partial ends the test unless the request was done in part, as with exit code 3, and says each text.
func (r Result[T]) Partial(texts ...string) T {
	r.t.Helper()
	return r.expect("done in part", r.Err == nil && len(r.Outcome().Missing) > 0, texts)
}

// Fails ends the test unless the request failed, as with exit code 1, and its error or hint holds each text.
func (r Result[T]) Fails(texts ...string) T {
	r.t.Helper()
	return r.expect("a failure", r.Err != nil && client.AsError(r.Err).Code != client.Usage, texts)
}

// Refused ends the test unless the request was refused as wrong, as with exit code 2, and says each text.
func (r Result[T]) Refused(texts ...string) T {
	r.t.Helper()
	return r.expect("refused", r.Err != nil && client.AsError(r.Err).Code == client.Usage, texts)
}

func (r Result[T]) expect(want string, ok bool, texts []string) T {
	r.t.Helper()
	said := strings.Join(slices.Concat(r.Outcome().Missing, r.Outcome().Notices), "\n")
	if r.Err != nil {
		said = r.Err.Error() + "\n" + client.AsError(r.Err).Hint
	}
	if !ok || slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(said, text) }) {
		r.t.Fatalf("the request to %s should be %s and say %q, but its error is %v and it says:\n%s", r.name, want, texts, r.Err, said)
	}
	return r.Value
}

func noProgress(client.Progress) {}

// Path makes a path below Work absolute.
func (r *Ring) Path(path string) client.Path {
	if !filepath.IsAbs(path) {
		path = filepath.Join(r.Work, path)
	}
	return client.Path(path)
}

// Status is what a peer says of itself.
func (r *Ring) Status(name string) Result[client.Status] {
	return Ask(r, name, func(ctx context.Context, s control.Services) (client.Status, error) { return s.Daemon.Status(ctx) })
}

// Backup is BACKUP, with the degree as users type it.
func (r *Ring) Backup(name, path, degree string) Result[client.BackupResult] {
	return Ask(r, name, func(ctx context.Context, s control.Services) (client.BackupResult, error) {
		parsed, err := client.ParseDegree(degree)
		if err != nil {
			return client.BackupResult{}, err
		}
		return s.Backups.Backup(ctx, client.BackupRequest{Path: r.Path(path), Degree: parsed}, nil, noProgress)
	})
}

// Content is a file as RESTORE writes it to standard output.
type Content struct {
	client.Outcome
	Bytes []byte
}

// Cat is RESTORE of one file to standard output, from the newest snapshot or the one named.
func (r *Ring) Cat(name, path string, snapshot ...client.SnapshotID) Result[Content] {
	return Ask(r, name, func(ctx context.Context, s control.Services) (Content, error) {
		var out bytes.Buffer
		result, err := s.Backups.Restore(ctx, client.RestoreRequest{Selection: client.Selection{Path: r.Path(path), Snapshot: cmp.Or(snapshot...)}}, &out, noProgress)
		return Content{result.Outcome, out.Bytes()}, err
	})
}

// Restores ends the test unless the owner restores the file with exactly these bytes.
func (r *Ring) Restores(name, path string, want []byte, snapshot ...client.SnapshotID) {
	r.t.Helper()
	if got := r.Cat(name, path, snapshot...).Done().Bytes; !bytes.Equal(got, want) {
		r.t.Fatalf("%s came back with %d bytes that differ from its %d", path, len(got), len(want))
	}
}

// Delete is DELETE of all of a path's snapshots.
func (r *Ring) Delete(name, path string) Result[client.DeleteResult] {
	return Ask(r, name, func(ctx context.Context, s control.Services) (client.DeleteResult, error) {
		return s.Backups.Delete(ctx, client.DeleteRequest{Selection: client.Selection{Path: r.Path(path)}})
	})
}

// Snapshots is SNAPSHOTS of all paths.
func (r *Ring) Snapshots(name string) Result[client.SnapshotsResult] {
	return Ask(r, name, func(ctx context.Context, s control.Services) (client.SnapshotsResult, error) {
		return s.Backups.Snapshots(ctx, "")
	})
}

// Reclaim is RECLAIM.
func (r *Ring) Reclaim(name string, capacity client.Size) Result[client.ReclaimResult] {
	return Ask(r, name, func(ctx context.Context, s control.Services) (client.ReclaimResult, error) {
		return s.Daemon.Reclaim(ctx, client.ReclaimRequest{Capacity: capacity}, noProgress)
	})
}

// Kit gives a member's recovery kit.
func (r *Ring) Kit(name string) string {
	r.t.Helper()
	return Ask(r, name, func(ctx context.Context, s control.Services) (client.KitResult, error) { return s.Daemon.Kit(ctx) }).Done().Kit
}

// Invite is INVITE.
func (r *Ring) Invite(name string, req client.InviteRequest) Result[client.InviteResult] {
	return Ask(r, name, func(ctx context.Context, s control.Services) (client.InviteResult, error) {
		return s.Ring.Invite(ctx, req)
	})
}

// Dump is DUMP.
func (r *Ring) Dump(name string, req client.DumpRequest) Result[client.DumpResult] {
	return Ask(r, name, func(ctx context.Context, s control.Services) (client.DumpResult, error) { return s.Ring.Dump(ctx, req) })
}
