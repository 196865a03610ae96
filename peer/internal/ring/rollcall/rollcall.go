// Package rollcall finds the holders that do not answer, so that a request which waits for them, or fails without
// them, can name them. Members that were revoked or have left are never asked or named.
package rollcall

import (
	"context"
	"slices"

	"github.com/ringvault/ringvault/internal/plural"
	"github.com/ringvault/ringvault/peer/internal/member/roster"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/protocol"
)

const (
	maxAsked = 64
	maxNamed = 8
)

// Absent names holders that do not answer.
type Absent struct {
	Names []string
	// All says that no other holder answers either.
	All bool
}

// List gives the names as they stand in a sentence.
func (a Absent) List() string { return plural.List(a.Names, maxNamed) }

// String gives a clause such as "nas and desk do not answer".
func (a Absent) String() string {
	return a.List() + " " + plural.Word(len(a.Names), "does", "do") + " not answer"
}

// Hint tells the user what to do about them.
func (a Absent) Hint() string {
	return a.String() + "; start " + plural.Word(len(a.Names), "it", "them") + ", or check the network, and try again"
}

// Caller asks the other holders of a ring. It has no state, and is safe for concurrent use.
type Caller struct {
	Roster   *roster.Roster
	Endpoint *rpc.Endpoint
	Timing   timing.Timing
}

// Call sends each holder a PING. One that was silent before gets only a short time. If ctx ends, it names nobody.
func (c Caller) Call(ctx context.Context) (absent Absent) {
	holders := c.Roster.Holders(c.Roster.Self())
	rpc.Each(holders, maxAsked, func(m roster.Member) (protocol.None, error) {
		limit := c.Timing.Silence
		if c.Endpoint.Suspect(m.Peer) {
			limit = c.Timing.StatusWait
		}
		limited, cancel := context.WithTimeoutCause(ctx, limit, protocol.ErrUnreachable)
		defer cancel()
		return rpc.Call(limited, c.Endpoint, protocol.Ping, m.Peer, protocol.None{})
	}, func(m roster.Member, _ protocol.None, err error) {
		if rpc.Silent(err) {
			absent.Names = append(absent.Names, m.Name)
		}
	})
	if ctx.Err() != nil {
		return Absent{}
	}
	slices.Sort(absent.Names)
	absent.All = len(holders) > 0 && len(absent.Names) == len(holders)
	return absent
}

// Suspects names the holders whose last call failed, without waiting for the network.
func (c Caller) Suspects() (absent Absent) {
	for _, m := range c.Roster.Holders(c.Roster.Self()) {
		if c.Endpoint.Suspect(m.Peer) {
			absent.Names = append(absent.Names, m.Name)
		}
	}
	slices.Sort(absent.Names)
	return absent
}
