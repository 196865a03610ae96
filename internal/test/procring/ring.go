// Package procring runs rings of real peer processes on loopback, for tests.
package procring

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/local"
	"github.com/ringvault/ringvault/internal/test/rig"
)

// Ring is a home of peer processes, driven through testapp with Work as its directory.
// Use it from the test's goroutine, but for Run.
type Ring struct {
	*rig.Ring

	t      testing.TB
	binary string
	last   []func() error

	mu sync.Mutex // guards binaryOf
	// binaryOf has the peers for which Use has named a binary.
	binaryOf map[string]string
}

// New returns a home without peers.
func New(t testing.TB) *Ring {
	t.Helper()
	return NewOf(t, Binary(t))
}

// NewOf is New for a binary from Build.
func NewOf(t testing.TB, binary string) *Ring {
	t.Helper()
	r := &Ring{t: t, binary: binary, binaryOf: map[string]string{}}
	r.Ring = rig.New(t, func(name string) (client.State, error) { return r.Client(name).State(t.Context()) })
	t.Cleanup(r.close)
	return r
}

// Up returns a whole ring of peer1 to peerN.
func Up(t testing.TB, n int) *Ring {
	t.Helper()
	r := New(t)
	r.Up(n)
	return r
}

// Up starts or resumes peer1 to peerN.
func (r *Ring) Up(n int) {
	r.t.Helper()
	for _, p := range JSON[local.Ring](r, 0, "up", fmt.Sprint(n)).Peers {
		r.Peers[p.Name] = p
	}
}

// close also ends the peers of a command that failed half-way.
func (r *Ring) close() {
	r.Kill(r.Running()...)
	r.Run(nil, "down")
	reports, _ := filepath.Glob(filepath.Join(r.Home, ".race*"))
	for _, report := range reports {
		text, _ := os.ReadFile(report)
		r.t.Errorf("a peer had a data race:\n%s", text)
	}
	logs, _ := filepath.Glob(filepath.Join(r.Home, "*", "*.log"))
	for _, log := range logs {
		text, _ := os.ReadFile(log)
		if bytes.Contains(text, []byte("\ngoroutine ")) {
			r.t.Errorf("a peer crashed:\n%s", text[:min(len(text), 8000)])
		} else if r.t.Failed() {
			r.t.Logf("%s:\n%s", log, text[max(len(text)-1500, 0):])
		}
	}
	for _, f := range r.last {
		if err := f(); err != nil {
			r.t.Error(err)
		}
	}
}

// AfterPeers has f run at the test's end, when the peers are gone and their logs are read.
func (r *Ring) AfterPeers(f func() error) { r.last = append(r.last, f) }

// Result is how a command ended.
type Result struct {
	Stdout, Stderr string
	Code           int
}

// Use has the binary run every later command that begins with the peer's name, START included.
func (r *Ring) Use(name, binary string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.binaryOf[name] = binary
}

func (r *Ring) binaryFor(args []string) string {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(args) > 0 && r.binaryOf[args[0]] != "" {
		return r.binaryOf[args[0]]
	}
	return r.binary
}

// Command prepares a run of testapp in the ring's home.
func (r *Ring) Command(ctx context.Context, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, r.binaryFor(args), args...)
	cmd.Dir = r.Work
	cmd.Env = append(os.Environ(), "RINGVAULT_HOME="+r.Home, "GORACE=atexit_sleep_ms=0 log_path="+filepath.Join(r.Home, ".race"))
	return cmd
}

// Run runs testapp. It is safe for concurrent use.
func (r *Ring) Run(stdin io.Reader, args ...string) Result {
	ctx, cancel := context.WithTimeout(context.Background(), 2*rig.Patience)
	defer cancel()
	var stdout, stderr strings.Builder
	cmd := r.Command(ctx, args...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = stdin, &stdout, &stderr
	if err := cmd.Run(); err != nil {
		fmt.Fprintf(&stderr, "(%v)", err)
	}
	return Result{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

// Exit runs testapp, and ends the test unless it exits with the code.
func (r *Ring) Exit(code int, args ...string) Result {
	r.t.Helper()
	result := r.Run(nil, args...)
	if result.Code != code {
		r.t.Fatalf("testapp %q: exit %d, want %d\n%.2000s\n%.2000s", args, result.Code, code, result.Stdout, result.Stderr)
	}
	return result
}

// Must is Exit with code 0, and gives the output.
func (r *Ring) Must(args ...string) string {
	r.t.Helper()
	return r.Exit(0, args...).Stdout
}

// Says is Exit, and checks that the command's output holds the text.
func (r *Ring) Says(code int, text string, args ...string) {
	r.t.Helper()
	if result := r.Exit(code, args...); !strings.Contains(result.Stdout+result.Stderr, text) {
		r.t.Fatalf("testapp %q does not say %q:\n%s\n%s", args, text, result.Stdout, result.Stderr)
	}
}

// JSON is Exit with --json, and decodes the output.
func JSON[T any](r *Ring, code int, args ...string) (v T) {
	r.t.Helper()
	if err := json.Unmarshal([]byte(r.Exit(code, append(slices.Clip(args), "--json")...).Stdout), &v); err != nil {
		r.t.Fatalf("testapp %q: %v", args, err)
	}
	return v
}

// Client talks to a peer.
func (r *Ring) Client(name string) *client.Client { return client.New(r.Dir(name)) }

// Start starts a peer in the background, with a short wait for repairs.
func (r *Ring) Start(name string, flags ...string) client.Status {
	r.t.Helper()
	r.Must(append([]string{name, "START", "--detach", "--repair-after", "3s"}, flags...)...)
	return r.Adopt(name)
}

// Adopt takes note of a peer that was started, or has changed, by other means.
func (r *Ring) Adopt(name string) client.Status {
	r.t.Helper()
	status, err := r.Client(name).Status(r.t.Context())
	if err != nil {
		r.t.Fatal(err)
	}
	r.Peers[name] = status
	return status
}

// Stop shuts peers down in order, and returns when their processes have gone.
func (r *Ring) Stop(names ...string) {
	r.t.Helper()
	for _, name := range names {
		r.Must(name, "STOP")
		delete(r.Peers, name)
	}
}

// Kill ends peers with SIGKILL, all before it waits for any.
func (r *Ring) Kill(names ...string) {
	r.t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), rig.Patience)
	defer cancel()
	done := make(chan error)
	for _, name := range names {
		peer, running := r.Peers[name]
		delete(r.Peers, name)
		go func() {
			if !running {
				done <- errors.New(name + " is not running")
				return
			}
			done <- local.Kill(ctx, peer)
		}()
	}
	for range names {
		if err := <-done; err != nil {
			r.t.Error(err)
		}
	}
}

// Gone waits until a peer that stops by itself has done so.
func (r *Ring) Gone(name string) {
	r.t.Helper()
	ctx, cancel := context.WithTimeout(r.t.Context(), rig.Patience)
	defer cancel()
	if err := local.AwaitExit(ctx, r.Peers[name]); err != nil {
		r.t.Fatal(err)
	}
	delete(r.Peers, name)
}

// AwaitWhole waits until the running peers are one ordered ring.
func (r *Ring) AwaitWhole() {
	r.t.Helper()
	r.Await("the ring is whole", func() error {
		peers := slices.DeleteFunc(slices.Collect(maps.Values(r.Peers)), func(p client.Status) bool { return p.ClientOnly })
		return local.Home{Dir: r.Home, Binary: r.binary}.AwaitWhole(r.t.Context(), peers)
	})
}

// Restores ends the test unless the owner restores the file with exactly these bytes.
func (r *Ring) Restores(owner, path string, want []byte, flags ...string) {
	r.t.Helper()
	if got := r.Must(append([]string{owner, "RESTORE", path, "-"}, flags...)...); !bytes.Equal([]byte(got), want) {
		r.t.Fatalf("%s came back with %d bytes that differ from its %d", path, len(got), len(want))
	}
}
