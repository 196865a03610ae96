// Package transfer moves bodies between this peer and holders, for the owner
// and for repair alike. It finds takers and holders through the overlay, checks
// what it receives, and passes over peers that fail.
package transfer

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/ring/overlay"
	"github.com/ringvault/ringvault/protocol"
)

// Mover is safe for concurrent use.
type Mover struct {
	// Sent and Received count the bytes of bodies.
	Sent, Received atomic.Int64

	ring *overlay.Overlay

	mu      sync.Mutex // guards the fields below
	shunned map[chord.ID]time.Time
	// reading and sending count the bodies under way, by peer.
	reading, sending map[chord.ID]int
	// typical follows the time that recent reads took.
	typical time.Duration
}

// New returns a mover that knows nothing of any holder yet.
func New(ring *overlay.Overlay) *Mover {
	return &Mover{ring: ring, shunned: map[chord.ID]time.Time{}, reading: map[chord.ID]int{}, sending: map[chord.ID]int{}}
}

// shun has a peer tried last for a while, so that one that hangs costs one wait and not one for each chunk.
func (m *Mover) shun(p chord.Peer, cause error) {
	m.ring.Log.Debug("a holder is passed over", "peer", m.ring.Roster.Name(p.ID), "cause", cause)
	m.mu.Lock()
	defer m.mu.Unlock()
	m.shunned[p.ID] = time.Now()
}

func (m *Mover) allShunned() []chord.ID {
	m.mu.Lock()
	defer m.mu.Unlock()
	maps.DeleteFunc(m.shunned, func(_ chord.ID, at time.Time) bool { return time.Since(at) > m.ring.Timing.Shun })
	return slices.Collect(maps.Keys(m.shunned))
}

// rank orders holdings for reading: trusted before doubtful, data before parity, idle before busy.
func (m *Mover) rank(d protocol.Degree, held []protocol.Holding) []protocol.Holding {
	shunned := m.allShunned()
	cost := map[chord.ID]int{}
	for _, h := range held {
		if m.ring.Transport.Suspect(h.Peer) {
			cost[h.Peer.ID] += 4 << 16
		}
		if slices.Contains(shunned, h.Peer.ID) {
			cost[h.Peer.ID] += 2 << 16
		}
		if uint8(h.Shard) >= d.Data {
			cost[h.Peer.ID] += 1 << 16
		}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.SortedStableFunc(slices.Values(held), func(a, b protocol.Holding) int {
		return cmp.Compare(cost[a.Peer.ID]+m.reading[a.Peer.ID], cost[b.Peer.ID]+m.reading[b.Peer.ID])
	})
}

// startReading gives the time after which the read counts as slow.
func (m *Mover) startReading(p chord.ID) (patience time.Duration, done func(ok bool)) {
	start := time.Now()
	m.mu.Lock()
	defer m.mu.Unlock()
	m.reading[p]++
	return max(m.ring.Timing.Stall/2, 4*m.typical), func(ok bool) {
		m.mu.Lock()
		defer m.mu.Unlock()
		if m.reading[p]--; m.reading[p] == 0 {
			delete(m.reading, p)
		}
		if ok {
			m.typical = max(time.Since(start), m.typical*7/8)
		}
	}
}

// leastBusy picks the taker that is to get a copy first. Each connection has only its
// share of a link, so chunks that queue on one would leave the link half idle.
func (m *Mover) leastBusy(takers []protocol.Holding) (pick int, done func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for i, t := range takers {
		if m.sending[t.Peer.ID] < m.sending[takers[pick].Peer.ID] {
			pick = i
		}
	}
	id := takers[pick].Peer.ID
	m.sending[id]++
	return pick, func() {
		m.mu.Lock()
		defer m.mu.Unlock()
		if m.sending[id]--; m.sending[id] == 0 {
			delete(m.sending, id)
		}
	}
}
