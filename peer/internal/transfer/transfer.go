// Package transfer moves bodies between this peer and holders, for the owner and for repair alike. It finds targets and
// holders through the overlay, checks what it receives, and passes over peers that fail.
package transfer

import (
	"cmp"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/member/roster"
	"github.com/ringvault/ringvault/peer/internal/ring/overlay"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/protocol"
)

// Config sets up a Client.
type Config struct {
	Router   *overlay.Router
	Endpoint *rpc.Endpoint
	Roster   *roster.Roster
	NameOf   func(chord.ID) string
	// Departing, unless nil, lists the peers whose members are being revoked.
	Departing func() []chord.ID
	Timing    timing.Timing
	Log       *slog.Logger
}

// Client uploads, downloads and counts bodies. Every whole body that it gives was checked against its descriptor. It
// stores nothing, and remembers only which holders are busy or have lately failed. It is safe for concurrent use.
type Client struct {
	// Sent and Received count the bytes of bodies.
	Sent, Received atomic.Int64

	cfg Config

	mu      sync.Mutex // guards the fields below
	failing map[chord.ID]time.Time
	// reading and sending count the bodies under way, by peer.
	reading, sending map[chord.ID]int
	// typical is the longest time that a recent read took. It decays with each faster read.
	typical time.Duration
}

// New returns a client that knows nothing of any holder yet.
func New(cfg Config) *Client {
	return &Client{cfg: cfg, failing: map[chord.ID]time.Time{}, reading: map[chord.ID]int{}, sending: map[chord.ID]int{}}
}

// backOff has a peer tried last for a while, so that one that hangs costs one wait and not one for each chunk.
func (tc *Client) backOff(p chord.Peer, cause error) {
	tc.cfg.Log.Debug("a holder is passed over", "peer", tc.cfg.NameOf(p.ID), "cause", cause)
	tc.mu.Lock()
	defer tc.mu.Unlock()
	tc.failing[p.ID] = time.Now()
}

func (tc *Client) backedOff() []chord.ID {
	tc.mu.Lock()
	defer tc.mu.Unlock()
	maps.DeleteFunc(tc.failing, func(_ chord.ID, at time.Time) bool { return time.Since(at) > tc.cfg.Timing.Backoff })
	return slices.Collect(maps.Keys(tc.failing))
}

// rank orders holdings for reading: holders that answer before those that failed lately, then data before parity, then
// idle holders before busy ones.
func (tc *Client) rank(d protocol.Degree, held []protocol.Holding) []protocol.Holding {
	failing := tc.backedOff()
	cost := map[chord.ID]int{}
	for _, h := range held {
		if tc.cfg.Endpoint.Suspect(h.Peer) {
			cost[h.Peer.ID] += 4 << 16
		}
		if slices.Contains(failing, h.Peer.ID) {
			cost[h.Peer.ID] += 2 << 16
		}
		if uint8(h.Shard) >= d.Data {
			cost[h.Peer.ID] += 1 << 16
		}
	}
	tc.mu.Lock()
	defer tc.mu.Unlock()
	return slices.SortedStableFunc(slices.Values(held), func(a, b protocol.Holding) int {
		return cmp.Compare(cost[a.Peer.ID]+tc.reading[a.Peer.ID], cost[b.Peer.ID]+tc.reading[b.Peer.ID])
	})
}

// startReading counts a read from p as under way until done, and gives the time after which it is slow.
func (tc *Client) startReading(p chord.ID) (slowAfter time.Duration, done func(ok bool)) {
	start := time.Now()
	tc.mu.Lock()
	defer tc.mu.Unlock()
	tc.reading[p]++
	return max(tc.cfg.Timing.Stall/2, 4*tc.typical), func(ok bool) {
		tc.mu.Lock()
		defer tc.mu.Unlock()
		if tc.reading[p]--; tc.reading[p] == 0 {
			delete(tc.reading, p)
		}
		if ok {
			tc.typical = max(time.Since(start), tc.typical*7/8)
		}
	}
}

// leastBusy picks the target that is to get a copy first. Each connection has only its share of a link, so chunks that
// queue on one would leave the link half idle.
func (tc *Client) leastBusy(targets []protocol.Holding) (pick int, done func()) {
	tc.mu.Lock()
	defer tc.mu.Unlock()
	for i, t := range targets {
		if tc.sending[t.Peer.ID] < tc.sending[targets[pick].Peer.ID] {
			pick = i
		}
	}
	id := targets[pick].Peer.ID
	tc.sending[id]++
	return pick, func() {
		tc.mu.Lock()
		defer tc.mu.Unlock()
		if tc.sending[id]--; tc.sending[id] == 0 {
			delete(tc.sending, id)
		}
	}
}
