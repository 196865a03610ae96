package overlay

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/protocol"
)

const (
	hopLimit = 64
	// maxDetours bounds the dead hops that one peer tries for one message.
	maxDetours = 24
	// maxBatches is how many messages of one Send are under way at once.
	maxBatches = 8
)

// ErrNoRoute means that every way to a key failed.
var ErrNoRoute = errors.New("no peer of the ring can be reached")

// Arrival handles the items for which this peer is responsible, and gives a result for each. path runs from the
// initiator to this peer.
type Arrival[Item protocol.Keyed, Result any] func(ctx context.Context, path []chord.Peer, items []Item) ([]Result, error)

// Handle makes the peer forward the messages of a routed method, and give handler the items for which it is responsible.
func Handle[Item protocol.Keyed, Result any](r *Router, m protocol.RoutedMethod[Item, Result], handler Arrival[Item, Result]) {
	r.handlers[m] = handler
	m.Handle(r.cfg.Endpoint.Transport, func(ctx context.Context, req *protocol.Request, msg protocol.Routed[Item]) ([]Result, error) {
		if len(msg.Items) > m.Batch {
			return nil, fmt.Errorf("%s has %d items, and the limit is %d", m, len(msg.Items), m.Batch)
		}
		defer req.Waiting()()
		if err := r.cfg.Table.awaitOpen(ctx); err != nil {
			return nil, err
		}
		results := make([]Result, len(msg.Items))
		return results, forward(ctx, r, m, msg, results)
	})
}

// Send routes items to their responsible peers and gives a result for each. Along with an error come the results that
// did arrive; the others are zero.
func Send[Item protocol.Keyed, Result any](ctx context.Context, r *Router, m protocol.RoutedMethod[Item, Result], items []Item) ([]Result, error) {
	results := make([]Result, len(items))
	var batches errgroup.Group
	batches.SetLimit(maxBatches)
	for start := 0; start < len(items) && ctx.Err() == nil; start += m.Batch {
		end := min(start+m.Batch, len(items))
		batches.Go(func() error {
			return forward(ctx, r, m, protocol.Routed[Item]{Items: items[start:end]}, results[start:end])
		})
	}
	if err := batches.Wait(); err != nil {
		return results, err
	}
	return results, context.Cause(ctx)
}

// SendOne is Send for one item.
func SendOne[Item protocol.Keyed, Result any](ctx context.Context, r *Router, m protocol.RoutedMethod[Item, Result], item Item) (Result, error) {
	results := make([]Result, 1)
	err := forward(ctx, r, m, protocol.Routed[Item]{Items: []Item{item}}, results)
	return results[0], err
}

// forward splits a message by next hop, and sends the parts. If a hop is dead, its items go to the next best one.
func forward[Item protocol.Keyed, Result any](ctx context.Context, r *Router, m protocol.RoutedMethod[Item, Result], msg protocol.Routed[Item], results []Result) error {
	if len(msg.Path) >= hopLimit {
		return fmt.Errorf("%s passed %d peers without reaching its key", m, hopLimit)
	}
	path := append(slices.Clip(msg.Path), r.self)
	pending := make([]int, len(msg.Items))
	for i := range pending {
		pending[i] = i
	}
	var (
		dead   []chord.Peer
		failed error
		cause  = errors.New("none is known")
	)
	for len(pending) > 0 && len(dead) <= maxDetours {
		dead = append(dead, r.deadEntries(ctx, msg.Items[pending[0]].RingKey(), dead)...)
		groups, noRoute := map[chord.Hop][]int{}, false
		chooser := chooser{r: r, path: msg.Path, final: msg.Final, dead: dead, suspects: map[chord.Peer]bool{}}
		for _, i := range pending {
			if hop, ok := chooser.next(msg.Items[i].RingKey()); ok {
				groups[hop] = append(groups[hop], i)
			} else {
				noRoute = true
			}
		}
		if noRoute {
			failed = fmt.Errorf("%w: %s", ErrNoRoute, cause.Error())
		}
		pending = nil
		rpc.Each(slices.Collect(maps.Keys(groups)), len(groups), func(hop chord.Hop) ([]Result, error) {
			part := protocol.Routed[Item]{Path: path, Final: hop.Final, Items: make([]Item, len(groups[hop]))}
			for j, i := range groups[hop] {
				part.Items[j] = msg.Items[i]
			}
			return deliver(ctx, r, m, hop.Peer, part)
		}, func(hop chord.Hop, answers []Result, err error) {
			switch {
			case err == nil:
				for j, i := range groups[hop] {
					results[i] = answers[j]
				}
			case errors.Is(err, protocol.ErrUnreachable) && hop.Peer != r.self:
				pending, dead, cause = append(pending, groups[hop]...), append(dead, hop.Peer), err
			default:
				failed = err
			}
		})
	}
	if len(pending) > 0 {
		return fmt.Errorf("%w: %s", ErrNoRoute, cause.Error())
	}
	return failed
}

func deliver[Item protocol.Keyed, Result any](ctx context.Context, r *Router, m protocol.RoutedMethod[Item, Result], to chord.Peer, msg protocol.Routed[Item]) (results []Result, err error) {
	handler, handled := r.handlers[m].(Arrival[Item, Result])
	if r.cfg.Log.Enabled(ctx, slog.LevelDebug) {
		next := "arrived"
		if to != r.self {
			next = r.cfg.NameOf(to.ID)
		}
		r.cfg.Log.Debug(m.String(), "key", msg.Items[0].RingKey().Short(), "items", len(msg.Items), "path", r.names(msg.Path), "hops", len(msg.Path)-1, "next", next)
	}
	switch {
	case to != r.self:
		results, err = m.Call(ctx, r.cfg.Endpoint.Transport, to, msg)
	case handled:
		r.Lookups.Add(int64(len(msg.Items)))
		r.Hops.Add(int64(len(msg.Items) * (len(msg.Path) - 1)))
		results, err = handler(ctx, msg.Path, msg.Items)
	default:
		err = fmt.Errorf("this peer does not handle %s", m)
	}
	if err == nil && len(results) != len(msg.Items) {
		err = fmt.Errorf("%s got %d answers for %d items", m, len(results), len(msg.Items))
	}
	return results, err
}

// chooser picks next hops for the items of one message.
type chooser struct {
	r          *Router
	path, dead []chord.Peer
	final      bool
	suspects   map[chord.Peer]bool
}

// next gives the next hop towards a key, which is this peer itself if it is responsible.
func (c chooser) next(key chord.ID) (chord.Hop, bool) {
	here := chord.Hop{Peer: c.r.self, Final: true}
	if c.final {
		// The sender takes this peer for responsible, but may not know of a predecessor that has just joined.
		p, ok := c.r.cfg.Table.Predecessor()
		if ok && !key.Within(p.ID, here.Peer.ID) && !c.suspect(p) && !slices.Contains(c.dead, p) {
			return chord.Hop{Peer: p, Final: true}, true
		}
		return here, true
	}
	route := c.r.cfg.Table.route(key)
	if route.Mine {
		return here, true
	}
	var fallback *chord.Hop
	for _, hop := range route.Hops {
		switch {
		case slices.Contains(c.dead, hop.Peer), !hop.Final && slices.Contains(c.path, hop.Peer):
		case !c.suspect(hop.Peer):
			return hop, true
		case fallback == nil:
			fallback = &hop
		}
	}
	if fallback == nil {
		return chord.Hop{}, false
	}
	return *fallback, true
}

func (c chooser) suspect(p chord.Peer) bool {
	suspect, known := c.suspects[p]
	if !known {
		suspect = c.r.cfg.Endpoint.Suspect(p)
		c.suspects[p] = suspect
	}
	return suspect
}
