// Package records keeps small signed values in the ring: catalogue entries, tombstones, pairs and the roster. A record
// lives on the responsible peer of its key and on that peer's successors, and the roster on every peer. A Client reads
// and writes records wherever they are, and a Replica stores this peer's part.
package records

import (
	"context"
	"slices"

	"github.com/ringvault/ringvault/peer/internal/member/roster"
	"github.com/ringvault/ringvault/peer/internal/ring/overlay"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/protocol"
)

// Client reads and writes the ring's records. It stores nothing, and checks the signature of all that it reads. It is
// safe for concurrent use.
type Client struct {
	router   *overlay.Router
	endpoint *rpc.Endpoint
}

// NewClient does no I/O.
func NewClient(router *overlay.Router, endpoint *rpc.Endpoint) *Client {
	return &Client{router: router, endpoint: endpoint}
}

// Put stores records on the ring, and says who has each.
func (c *Client) Put(ctx context.Context, recs ...protocol.Record) ([]protocol.Receipt, error) {
	if !slices.ContainsFunc(recs, func(r protocol.Record) bool { return r.Kind != protocol.KindTombstone }) {
		return overlay.Send(ctx, c.router, protocol.Delete, recs)
	}
	return overlay.Send(ctx, c.router, protocol.PutRecord, recs)
}

// Get reads the records at the keys of the given ones, of which only Kind, Author and Name matter. It leaves out what
// is forged or of another kind or author.
func (c *Client) Get(ctx context.Context, templates ...protocol.Record) ([]protocol.Found, error) {
	found, err := overlay.Send(ctx, c.router, protocol.GetRecord, keysOf(templates))
	for i, want := range templates {
		found[i].Records = genuine(found[i].Records, want)
	}
	return found, err
}

// Poll is like Get, but asks each of the members directly, since a record that was stored while most peers were off can
// be on any. It also lists the members that did not answer.
func (c *Client) Poll(ctx context.Context, members []roster.Member, templates ...protocol.Record) (found []protocol.Found, unheard []protocol.MemberID) {
	found, keys := make([]protocol.Found, len(templates)), keysOf(templates)
	rpc.Each(members, maxParallel, func(m roster.Member) ([][]protocol.Record, error) {
		return rpc.Call(ctx, c.endpoint, protocol.ReadReplica, m.Peer, keys)
	}, func(m roster.Member, answers [][]protocol.Record, err error) {
		if err != nil || len(answers) != len(keys) {
			unheard = append(unheard, m.Member)
			return
		}
		for i, want := range templates {
			found[i].Records = merged(found[i].Records, genuine(answers[i], want))
		}
	})
	return found, unheard
}

func keysOf(recs []protocol.Record) []protocol.Key {
	keys := make([]protocol.Key, len(recs))
	for i, rec := range recs {
		keys[i] = protocol.Key(rec.RingKey())
	}
	return keys
}

// genuine keeps the records that are signed, and of the kind, author and key asked for.
func genuine(recs []protocol.Record, want protocol.Record) []protocol.Record {
	return slices.DeleteFunc(recs, func(r protocol.Record) bool {
		return r.Kind != want.Kind || r.Kind != protocol.KindPair && r.Author != want.Author || r.RingKey() != want.RingKey() || r.Verify() != nil
	})
}
