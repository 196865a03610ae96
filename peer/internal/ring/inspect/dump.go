package inspect

import (
	"context"
	"crypto/sha256"
	"fmt"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/protocol"
)

const maxDumped = 16384

// Dump gives the tables of the chosen peers.
func (in *Inspector) Dump(ctx context.Context, req client.DumpRequest) (result client.DumpResult, err error) {
	first := in.cfg.Self.Peer
	switch {
	case req.Address != "":
		first, err = in.target(req.Address)
	case req.Key != "" || req.All && in.cfg.ClientOnly:
		var arc protocol.Arc
		arc, err = in.cfg.Router.Lookup(ctx, ringKey(req.Key))
		first = arc.Peer
	}
	if err != nil {
		return result, err
	}
	table, next, err := in.table(ctx, first)
	if err != nil {
		return result, err
	}
	result.Peers = []client.Table{table}
	// The walk follows successors, so it shows the ring as it is and not as the roster would have it.
	seen := map[client.ID]bool{table.Peer.ID: true}
	for req.All && len(next) > 0 && !seen[client.ID(next[0].ID)] && len(seen) < maxDumped {
		table, after, err := in.table(ctx, next[0])
		if ctx.Err() != nil {
			return result, err
		}
		if err != nil {
			result.Missing, next = append(result.Missing, fmt.Sprintf("%q: %v", in.cfg.Roster.Name(next[0].ID), err)), next[1:]
			continue
		}
		result.Peers, seen[table.Peer.ID], next = append(result.Peers, table), true, after
	}
	return result, nil
}

func (in *Inspector) table(ctx context.Context, of chord.Peer) (client.Table, []chord.Peer, error) {
	d, err := rpc.Call(ctx, in.cfg.Endpoint, protocol.Describe, of, protocol.None{})
	if err != nil {
		return client.Table{}, nil, err
	}
	pairs, err := rpc.Call(ctx, in.cfg.Endpoint, protocol.ListPairs, of, protocol.None{})
	t := client.Table{Peer: in.Named(d.Holder.Peer), Successors: in.allNamed(d.Successors), KeyCount: pairs.Count}
	from := d.Holder.Peer.ID
	if d.Predecessor != nil {
		t.Predecessor, from = new(in.Named(*d.Predecessor)), d.Predecessor.ID
	}
	for _, f := range d.Fingers {
		t.Fingers = append(t.Fingers, client.Finger{Start: client.ID(f.Start), End: client.ID(f.End), Peer: in.Named(f.Peer)})
	}
	for _, name := range pairs.Names {
		key := client.Key{Key: client.Path(name), ID: sha256.Sum256(name), Role: "replica"}
		if chord.ID(key.ID).Within(from, d.Holder.Peer.ID) {
			key.Role = "primary"
		}
		t.Keys = append(t.Keys, key)
	}
	return t, d.Successors, err
}
