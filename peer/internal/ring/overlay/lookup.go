package overlay

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/protocol"
)

// Locate answers LOOKUP.
func (t *Table) Locate(_ context.Context, path []chord.Peer, keys []protocol.Key) ([]protocol.Arc, error) {
	arc := protocol.Arc{Peer: t.cfg.Self, Path: path}
	if p, ok := t.Predecessor(); ok {
		arc.Predecessor = &p
	} else if _, alone := t.Arc(); alone {
		arc.Predecessor = &t.cfg.Self
	}
	return slices.Repeat([]protocol.Arc{arc}, len(keys)), nil
}

// NextHops answers NEXTHOPS, one step of an iterative lookup.
func (t *Table) NextHops(_ context.Context, _ protocol.Identity, key protocol.Key) (protocol.Hops, error) {
	route := t.route(chord.ID(key))
	hops := protocol.Hops{Mine: route.Mine}
	for _, hop := range route.Hops {
		hops.Next, hops.Final = append(hops.Next, hop.Peer), append(hops.Final, hop.Final)
	}
	return hops, nil
}

// Lookup finds a key's responsible peer hop by hop.
func (r *Router) Lookup(ctx context.Context, key chord.ID) (protocol.Arc, error) {
	return SendOne(ctx, r, protocol.Lookup, protocol.Key(key))
}

// LookupIteratively contacts each hop itself. The path runs from this peer to the responsible one.
func (r *Router) LookupIteratively(ctx context.Context, key chord.ID) (path []chord.Peer, err error) {
	candidates := []chord.Hop{{Peer: r.self}}
	var asked []chord.Peer
	cause := errors.New("none is known")
	for len(candidates) > 0 && len(asked) < hopLimit {
		hop := candidates[0]
		candidates = candidates[1:]
		if slices.Contains(asked, hop.Peer) && (!hop.Final || !slices.Contains(path, hop.Peer)) {
			continue
		}
		asked = append(asked, hop.Peer)
		hops, err := rpc.Call(ctx, r.cfg.Endpoint, protocol.NextHops, hop.Peer, protocol.Key(key))
		if errors.Is(err, protocol.ErrUnreachable) {
			cause = err
			continue
		}
		if err != nil {
			return nil, err
		}
		if path = append(path, hop.Peer); hops.Mine || hop.Final {
			return path, nil
		}
		var next []chord.Hop
		for i := range min(len(hops.Next), len(hops.Final), maxDetours) {
			next = append(next, chord.Hop{Peer: hops.Next[i], Final: hops.Final[i]})
		}
		candidates = append(next, candidates...)
	}
	return nil, fmt.Errorf("%w: %s", ErrNoRoute, cause.Error())
}
