package memring

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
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

// NoProgress ignores the progress of a request.
func NoProgress(client.Progress) {}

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
		return s.Backups.Backup(ctx, client.BackupRequest{Path: r.Path(path), Degree: parsed}, nil, NoProgress)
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
		result, err := s.Backups.Restore(ctx, client.RestoreRequest{Selection: client.Selection{Path: r.Path(path), Snapshot: cmp.Or(snapshot...)}}, &out, NoProgress)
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

// Restore is RESTORE of the newest snapshot to dest.
func (r *Ring) Restore(name, path, dest string) Result[client.RestoreResult] {
	return Ask(r, name, func(ctx context.Context, s control.Services) (client.RestoreResult, error) {
		return s.Backups.Restore(ctx, client.RestoreRequest{Selection: client.Selection{Path: r.Path(path)}, Dest: r.Path(dest)}, nil, NoProgress)
	})
}

// Verify is VERIFY of all paths. As on the command line, it is done in part if
// a chunk is degraded, and fails, naming the files, if one is lost.
func (r *Ring) Verify(name string) Result[client.VerifyResult] {
	return r.verify(name, client.VerifyRequest{})
}

// VerifyData is Verify with --read-data.
func (r *Ring) VerifyData(name string) Result[client.VerifyResult] {
	return r.verify(name, client.VerifyRequest{ReadData: true})
}

func (r *Ring) verify(name string, req client.VerifyRequest) Result[client.VerifyResult] {
	return Ask(r, name, func(ctx context.Context, s control.Services) (client.VerifyResult, error) {
		result, err := s.Backups.Verify(ctx, req, NoProgress)
		switch {
		case err != nil:
		case result.Health == client.Lost:
			lines := slices.Concat(result.Missing, result.Notices)
			for _, file := range result.LostFiles {
				lines = append(lines, fmt.Sprintf("lost %s: %s", file.Path, file.Reason))
			}
			err = errors.New(strings.Join(lines, "\n"))
		case result.Health == client.Degraded:
			result.Missing = append(result.Missing, fmt.Sprint("degraded ", result.DegradedPaths))
		}
		return result, err
	})
}

// Delete is DELETE of all of a path's snapshots, or of the one named.
func (r *Ring) Delete(name, path string, snapshot ...client.SnapshotID) Result[client.DeleteResult] {
	return r.DeleteWith(name, client.DeleteRequest{Selection: client.Selection{Path: r.Path(path), Snapshot: cmp.Or(snapshot...)}})
}

// KeepLast is DELETE with --keep-last.
func (r *Ring) KeepLast(name, path string, n int) Result[client.DeleteResult] {
	return r.DeleteWith(name, client.DeleteRequest{Selection: client.Selection{Path: r.Path(path)}, Keep: &client.Retention{Last: n}})
}

// DeleteWith is DELETE with any flags.
func (r *Ring) DeleteWith(name string, req client.DeleteRequest) Result[client.DeleteResult] {
	return Ask(r, name, func(ctx context.Context, s control.Services) (client.DeleteResult, error) {
		return s.Backups.Delete(ctx, req)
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
		return s.Daemon.Reclaim(ctx, client.ReclaimRequest{Capacity: capacity}, NoProgress)
	})
}

// Leave is LEAVE. If it is done in full, the peer stops by itself: call Gone.
func (r *Ring) Leave(name string) Result[client.ReclaimResult] {
	return Ask(r, name, func(ctx context.Context, s control.Services) (client.ReclaimResult, error) {
		return s.Daemon.Leave(ctx, client.LeaveRequest{}, NoProgress)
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

// Members is MEMBERS.
func (r *Ring) Members(name string) Result[client.MembersResult] {
	return Ask(r, name, func(ctx context.Context, s control.Services) (client.MembersResult, error) {
		return s.Ring.Members(ctx)
	})
}

// Revoke is REVOKE.
func (r *Ring) Revoke(name, member string) Result[client.RevokeResult] {
	return Ask(r, name, func(ctx context.Context, s control.Services) (client.RevokeResult, error) {
		return s.Removals.Revoke(ctx, member, NoProgress)
	})
}

// ForceRevoke is REVOKE --force.
func (r *Ring) ForceRevoke(name, member string) Result[client.RevokeResult] {
	return Ask(r, name, func(ctx context.Context, s control.Services) (client.RevokeResult, error) {
		return s.Removals.ForceRevoke(ctx, member)
	})
}

// Put is PUT.
func (r *Ring) Put(name, key, value string) Result[client.PutResult] {
	return Ask(r, name, func(ctx context.Context, s control.Services) (client.PutResult, error) {
		return s.Ring.Put(ctx, []client.Pair{{Key: client.Path(key), Value: client.Path(value)}})
	})
}

// Get is GET.
func (r *Ring) Get(name, key string) Result[string] {
	return Ask(r, name, func(ctx context.Context, s control.Services) (string, error) {
		pair, err := s.Ring.Get(ctx, client.Path(key))
		return string(pair.Value), err
	})
}

// Lookup is LOOKUP of a place on the ring.
func (r *Ring) Lookup(name string, id client.ID) Result[client.LookupResult] {
	return Ask(r, name, func(ctx context.Context, s control.Services) (client.LookupResult, error) {
		return s.Ring.Lookup(ctx, client.LookupRequest{Key: client.Path(id.String())})
	})
}

// Dump is DUMP.
func (r *Ring) Dump(name string, req client.DumpRequest) Result[client.DumpResult] {
	return Ask(r, name, func(ctx context.Context, s control.Services) (client.DumpResult, error) { return s.Ring.Dump(ctx, req) })
}
