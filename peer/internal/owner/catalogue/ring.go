package catalogue

import (
	"context"
	"fmt"
	"math"
	"slices"

	"github.com/ringvault/ringvault/internal/plural"
	"github.com/ringvault/ringvault/peer/internal/member/roster"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"
	"github.com/ringvault/ringvault/peer/internal/ring/records"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/protocol"
)

// maxNamed bounds the members that a message names.
const maxNamed = 8

// holders lists the members that have a place on the ring, this one included, clockwise from the catalogue's key.
func (c *Catalogue) holders() []roster.Member { return c.cfg.Roster.From(c.key, math.MaxInt) }

// ring describes the other members to the graph.
func (c *Catalogue) ring() graph.Ring {
	ring, self := graph.Ring{ID: c.cfg.Endpoint.Self().Ring}, c.cfg.Self.Member
	for i, m := range c.holders() {
		if m.Member == self {
			continue
		}
		ring.Holders = append(ring.Holders, graph.Holder{Witness: witnessOf(m), Away: c.local.silence(m.Member) > c.cfg.Timing.Away, FirstRelease: m.Format == 0})
		if i < records.Replicas {
			ring.Near++
		}
	}
	for _, m := range c.cfg.Roster.Members() {
		if !m.Holds() {
			ring.Former = append(ring.Former, m.Member)
		}
		if m.Member != self && (m.LostRecords || !m.Holds() && !m.ClientOnly) {
			ring.Forgetful++
		}
	}
	return ring
}

// awaited names the contacts that have not answered.
func (c *Catalogue) awaited(answered graph.Answered) (names []string) {
	ring := c.ring()
	for _, h := range view(c.local, func(g *graph.Graph) []graph.Holder { return g.Awaited(answered, ring) }) {
		m, _ := c.cfg.Roster.Member(h.Member)
		names = append(names, m.Name)
	}
	slices.Sort(names)
	return names
}

// SilentHolders names the holders that do not answer a PING.
func (c *Catalogue) SilentHolders(ctx context.Context) (names []string) {
	rpc.Each(c.cfg.Roster.Holders(c.cfg.Self.Member), maxVisits, func(m roster.Member) (protocol.None, error) {
		return rpc.Call(ctx, c.cfg.Endpoint, protocol.Ping, m.Peer, protocol.None{})
	}, func(m roster.Member, _ protocol.None, err error) {
		if err != nil {
			names = append(names, m.Name)
		}
	})
	slices.Sort(names)
	return names
}

// Names puts the names of members into a sentence.
func Names(names []string) string { return plural.List(names, maxNamed) }

// ShortError says why a set of witnesses was not reached.
type ShortError struct {
	// Unheard names the members that have not answered.
	Unheard []string
	Gaps    int
	// Refusal is why one of them answered but did not store the entries, if any did.
	Refusal error
}

func (e *ShortError) Error() string {
	switch {
	case e.Gaps > 0:
		return "part of the catalogue is on no peer that answers (if it is lost for good, run DELETE --accept-gap)"
	case e.Refusal != nil:
		return fmt.Sprintf("too few peers have the catalogue, which is missing on %s; %v", Names(e.Unheard), e.Refusal)
	case len(e.Unheard) == 0:
		return "the peers that keep the catalogue have changed, and not all of them are known yet"
	}
	return fmt.Sprintf("too few peers have answered, with no word from %s (if one is gone for good, recover any backups of its own, and then REVOKE it)", Names(e.Unheard))
}

func (s *synchronisation) short() *ShortError {
	return &ShortError{Unheard: s.c.awaited(s.current), Gaps: s.c.Condition().Gaps, Refusal: s.refusal()}
}
