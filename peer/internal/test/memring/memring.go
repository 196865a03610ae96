// Package memring runs whole rings in one test process: the real daemons, QUIC
// and bbolt, on a simulated network and the virtual clock of testing/synctest.
// So a ring with the production timers heals in the time that its work takes.
//
// The flag -seed fixes the members' keys, and with them the places on the ring,
// and the peers' random choices. It does not fix the order of goroutines, or the
// nonces on which chunk IDs depend. The clock starts in the year 2000, so every
// file seems to have changed since the last backup and is read again.
package memring

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/settings"
	"github.com/ringvault/ringvault/internal/test/rig"
	"github.com/ringvault/ringvault/peer/internal/api/control"
	"github.com/ringvault/ringvault/peer/internal/node"
	"github.com/ringvault/ringvault/peer/internal/test/memnet"
	"github.com/ringvault/ringvault/peer/internal/timing"
)

var seed = flag.Uint64("seed", 1, "the seed of in-memory rings")

const (
	port = 4170
	// successors is the length of a full successor list.
	successors = 7
)

// Ring is a home of peers, each on a simulated host of its own. Its methods that
// start or stop peers are for the test's goroutine. Requests may come from any.
type Ring struct {
	*rig.Ring
	t       *testing.T
	network memnet.Network

	mu    sync.Mutex // guards peers and their fields
	peers map[string]*peer
}

// peer is a machine and its folder, whether or not the daemon runs.
type peer struct {
	host   *memnet.Host
	dir    string
	random *random
	log    logBuffer

	// The fields below are those of the latest run. server is nil unless it takes requests.
	server *server
	parts  *node.Parts
	stop   context.CancelFunc
	done   chan struct{}
	err    error
}

// Run calls test with a ring of peer1 to peerN, and stops all peers afterwards.
// It fails the test if a goroutine outlives them. Call t.Parallel before it.
func Run(t *testing.T, n int, test func(*testing.T, *Ring)) {
	t.Helper()
	if err := rig.StartCoders(); err != nil {
		t.Fatal(err)
	}
	synctest.Test(t, func(t *testing.T) {
		r := &Ring{t: t, peers: map[string]*peer{}}
		r.Ring = rig.New(t, func(name string) (client.State, error) {
			result := Ask(r, name, func(ctx context.Context, s control.Services) (client.State, error) { return s.Daemon.State(ctx) })
			return result.Value, result.Err
		})
		t.Cleanup(r.close)
		r.Up(n)
		test(t, r)
	})
}

func (r *Ring) close() {
	r.Kill(r.Running()...)
	for _, name := range slices.Sorted(maps.Keys(r.peers)) {
		if text := r.Log(name); r.t.Failed() {
			r.t.Logf("the log of %s:\n%s", name, text[max(len(text)-1500, 0):])
		}
	}
}

// peer gives the named machine, which is new if the name is.
func (r *Ring) peer(name string) *peer {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.peers[name] == nil {
		r.peers[name] = &peer{host: r.network.NewHost(), dir: r.Ring.Dir(name), random: newRandom(name)}
	}
	return r.peers[name]
}

// Dir is a peer's folder.
func (r *Ring) Dir(name string) string { return r.peer(name).dir }

// Up starts those of peer1 to peerN that are not running, and waits until the ring is whole.
func (r *Ring) Up(n int) {
	r.t.Helper()
	for i := range n {
		if name := fmt.Sprint("peer", i+1); r.Peers[name].Name == "" {
			r.Start(name)
		}
	}
	r.AwaitWhole()
}

// Option changes how a peer is started.
type Option func(*node.Config)

// Join has a new peer join with a ticket, or through the peer of that name.
func Join(ticket string) Option { return func(c *node.Config) { c.Entry.Join = ticket } }

// Recover makes a new peer the member of a kit.
func Recover(kit string) Option { return func(c *node.Config) { c.Entry.Kit = kit } }

// ClientOnly keeps a peer off the ring.
func ClientOnly(c *node.Config) { c.Overrides.ClientOnly = new(true) }

// Zone puts a peer in a zone.
func Zone(zone string) Option { return func(c *node.Config) { c.Overrides.Zone = &zone } }

// LimitUpload bounds the bytes of bodies that a peer sends in a second.
func LimitUpload(rate client.Size) Option {
	return func(c *node.Config) { c.Overrides.LimitUpload = &rate }
}

// Start starts a peer, and ends the test if that fails. As in any home, a new
// peer without options joins a running one as an admin, or else founds a ring.
func (r *Ring) Start(name string, options ...Option) client.Status {
	r.t.Helper()
	return r.TryStart(name, options...).Done()
}

// TryStart is Start for a start that may fail.
func (r *Ring) TryStart(name string, options ...Option) Result[client.Status] {
	r.t.Helper()
	p := r.peer(name)
	if _, running := r.Peers[name]; running {
		r.t.Fatal(name, "is running already")
	}
	if err := os.MkdirAll(p.dir, 0o700); err != nil {
		r.t.Fatal(err)
	}
	ready := make(chan client.Status, 1)
	cfg := node.Config{
		Dir: p.dir, Timing: timing.Default(), Random: p.random, Log: &p.log,
		Overrides: settings.Overrides{Listen: new(netip.AddrPortFrom(p.host.IP, port).String())},
		ListenUDP: func(want *net.UDPAddr) (net.PacketConn, error) { return r.network.Listen(p.host, want) },
		Siblings:  r.siblings,
		Serve:     func(s control.Services, _ *slog.Logger) (io.Closer, error) { return r.serve(p, s), nil },
		Ready:     func(status client.Status) { ready <- status },
	}
	for _, option := range options {
		option(&cfg)
	}
	wired := cfg.Wired
	cfg.Wired = func(parts *node.Parts) {
		r.mu.Lock()
		p.parts = parts
		r.mu.Unlock()
		if wired != nil {
			wired(parts)
		}
	}
	r.network.Plug(p.host)
	ctx, stop := context.WithCancel(context.Background())
	p.stop, p.done = stop, make(chan struct{})
	go func() {
		defer close(p.done)
		defer stop()
		p.err = node.Run(ctx, cfg)
	}()
	select {
	case r.Peers[name] = <-ready:
		return Result[client.Status]{Value: r.Peers[name], t: r.t, name: name}
	case <-p.done:
		return Result[client.Status]{Err: cmp.Or(p.err, errors.New("it stopped at once")), t: r.t, name: name}
	}
}

// siblings lists the running peers in the order of their names.
func (r *Ring) siblings(context.Context) (all []node.Sibling, _ error) {
	r.mu.Lock()
	names := slices.Sorted(maps.Keys(r.peers))
	r.mu.Unlock()
	for _, name := range names {
		if status := r.Status(name); status.Err == nil {
			all = append(all, node.Sibling{Status: status.Value, Invite: func(_ context.Context, req client.InviteRequest) (client.InviteResult, error) {
				result := r.Invite(name, req)
				return result.Value, result.Err
			}})
		}
	}
	return all, nil
}

// Resume starts peers that have run before, and waits until the ring is whole.
func (r *Ring) Resume(names ...string) {
	r.t.Helper()
	for _, name := range names {
		r.Start(name)
	}
	r.AwaitWhole()
}

// Stop shuts peers down in order, as STOP does: the others are told.
func (r *Ring) Stop(names ...string) {
	r.t.Helper()
	for _, name := range names {
		if _, running := r.Peers[name]; !running {
			r.t.Fatal(name, "is not running")
		}
		r.peer(name).stop()
	}
	for _, name := range names {
		r.Gone(name)
	}
}

// Kill stops peers so that, to the others, they fall silent at the same moment.
// Their files are closed in order, so it stands for a machine that is off and not for a crash.
func (r *Ring) Kill(names ...string) {
	r.t.Helper()
	for _, name := range names {
		r.network.Unplug(r.peer(name).host)
	}
	r.Stop(names...)
}

// Gone waits until a peer that stops by itself has done so.
func (r *Ring) Gone(name string) {
	r.t.Helper()
	p := r.peer(name)
	select {
	case <-p.done:
	case <-time.After(rig.Patience):
		r.t.Fatal(name, "does not stop")
	}
	if delete(r.Peers, name); p.err != nil {
		r.t.Errorf("%s ended with: %v", name, p.err)
	}
}

// Cut drops all traffic between the named peers and the others. With no names, it ends the cut. It is safe for concurrent use.
func (r *Ring) Cut(names ...string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	var apart []*memnet.Host
	for name, p := range r.peers {
		if slices.Contains(names, name) {
			apart = append(apart, p.host)
		}
	}
	r.network.Cut(apart...)
}

// Move gives a peer that is stopped a new address.
func (r *Ring) Move(name string) {
	p := r.peer(name)
	r.mu.Lock()
	defer r.mu.Unlock()
	p.host = r.network.NewHost()
}

// Traffic counts the bytes that the network has delivered.
func (r *Ring) Traffic() int64 { return r.network.Traffic() }

// Log gives all that a peer has logged.
func (r *Ring) Log(name string) string { return r.peer(name).log.String() }

// Parts gives the inside of a running peer.
func (r *Ring) Parts(name string) *node.Parts {
	p := r.peer(name)
	r.mu.Lock()
	defer r.mu.Unlock()
	return p.parts
}

// Contact gives a running peer as the protocol addresses it.
func (r *Ring) Contact(name string) chord.Peer {
	return chord.Peer{ID: chord.ID(r.Peers[name].ID), Addr: r.Peers[name].Address}
}

// AwaitWhole waits until each running peer's neighbours are the ones that ring order gives it.
func (r *Ring) AwaitWhole() {
	r.t.Helper()
	names := slices.DeleteFunc(r.Running(), func(name string) bool { return r.Peers[name].ClientOnly })
	if len(names) < 2 {
		return
	}
	r.Await("the ring is whole", func() error {
		for i, name := range names {
			dump := r.Dump(name, client.DumpRequest{})
			if dump.Err != nil {
				return dump.Err
			}
			table, others := dump.Value.Peers[0], slices.Concat(names[i+1:], names[:i])
			is := func(p client.Peer, name string) bool { return p.ID == r.Peers[name].ID }
			if table.Predecessor == nil || !is(*table.Predecessor, others[len(others)-1]) || !slices.EqualFunc(table.Successors, others[:min(len(others), successors)], is) {
				return fmt.Errorf("%s has the predecessor %v and the successors %v", name, table.Predecessor, table.Successors)
			}
		}
		return nil
	})
}

// random implements node.Random with a stream that depends on the seed and a peer's name alone.
type random struct {
	mu     sync.Mutex // guards stream
	stream *rand.ChaCha8
}

func newRandom(name string) *random {
	return &random{stream: rand.NewChaCha8(sha256.Sum256(fmt.Append(nil, *seed, " ", name)))}
}

func (r *random) Read(b []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.stream.Read(b)
}

func (r *random) Uint64() uint64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.stream.Uint64()
}

// logBuffer is a strings.Builder that can be read while a peer writes to it.
type logBuffer struct {
	mu   sync.Mutex // guards text
	text strings.Builder
}

func (l *logBuffer) Write(b []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(b)
}

func (l *logBuffer) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}
