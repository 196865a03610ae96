// Package neighbour keeps track of what a peer's successor holds, and sends
// REMOVED for all of it when the successor dies.
package neighbour

import (
	"context"
	"maps"
	"slices"
	"sync"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/ring/overlay"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

const (
	maxPage  = 32 << 10
	maxItems = 4 << 20
	maxNews  = 1024
)

// Watch is both ends: it follows the successor, and informs the predecessor. It
// is safe for concurrent use.
type Watch struct {
	ring   *overlay.Overlay
	chunks *state.Chunks
	news   chan protocol.Item
	turn   timing.Turn

	mu        sync.Mutex // guards the fields below
	successor chord.Peer
	items     map[chord.ID]protocol.Item
	tally     protocol.Tally

	ownMu         sync.Mutex // guards the fields below
	own           protocol.Tally
	ownGeneration uint64
}

// New answers the predecessor and the successor.
func New(ring *overlay.Overlay, chunks *state.Chunks) *Watch {
	w := &Watch{ring: ring, chunks: chunks, news: make(chan protocol.Item, maxNews), turn: timing.NewTurn(), items: map[chord.ID]protocol.Item{}}
	overlay.Answer(ring, protocol.Inventory, w.inventory)
	overlay.Answer(ring, protocol.StoredNext, func(_ context.Context, from protocol.Identity, items []protocol.Item) (protocol.None, error) {
		w.mu.Lock()
		defer w.mu.Unlock()
		if from.Peer == w.successor.ID {
			w.add(items)
		}
		return protocol.None{}, nil
	})
	return w
}

// Took queues STORED for the predecessor. What does not fit, it finds by comparing digests.
func (w *Watch) Took(item protocol.Item) {
	select {
	case w.news <- item:
	default:
	}
}

// Run works until ctx ends.
func (w *Watch) Run(ctx context.Context) {
	var all sync.WaitGroup
	defer all.Wait()
	all.Go(func() { w.inform(ctx) })
	for {
		changed := w.ring.Changed()
		if gone, items := w.follow(); len(items) > 0 {
			all.Go(func() { w.mourn(ctx, gone, items) })
		}
		w.Refresh(ctx)
		if !timing.Pause(ctx, w.ring.Timing.Reconcile, changed) {
			return
		}
	}
}

func (w *Watch) inform(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case first := <-w.news:
			timing.Pause(ctx, w.ring.Timing.Tick, nil)
			items := []protocol.Item{first}
			for range len(w.news) {
				items = append(items, <-w.news)
			}
			if p, ok := w.ring.Predecessor(); ok {
				if _, err := overlay.Call(ctx, w.ring, protocol.StoredNext, p, items); err != nil {
					w.ring.Log.Debug("STORED did not reach the predecessor", "cause", err)
				}
			}
		}
	}
}

// follow turns to a new successor, and gives what the old one held.
func (w *Watch) follow() (chord.Peer, map[chord.ID]protocol.Item) {
	var now chord.Peer
	if successors := w.ring.Successors(); len(successors) > 0 {
		now = successors[0]
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	old, items := w.successor, w.items
	if w.successor = now; old.ID == now.ID {
		return old, nil
	}
	w.items, w.tally = map[chord.ID]protocol.Item{}, protocol.Tally{}
	return old, items
}

// mourn speaks for a former successor, unless it only made way for a newcomer.
func (w *Watch) mourn(ctx context.Context, gone chord.Peer, items map[chord.ID]protocol.Item) {
	if !w.ring.Transport.Suspect(gone) {
		if _, err := overlay.Call(ctx, w.ring, protocol.Ping, gone, protocol.None{}); err == nil {
			return
		}
	}
	removals := make([]protocol.Removal, 0, len(items))
	for id := range items {
		removals = append(removals, protocol.Removal{Chunk: id, Holder: gone.ID, Died: true})
	}
	if _, err := overlay.Send(ctx, w.ring, protocol.Removed, removals); err != nil {
		w.ring.Log.Debug("REMOVED for a dead successor did not arrive", "cause", err)
	}
}

// Successor gives the successor, which is zero if there is none, and what it holds.
func (w *Watch) Successor() (chord.Peer, []protocol.Item) {
	w.mu.Lock()
	successor, items := w.successor, slices.Collect(maps.Values(w.items))
	w.mu.Unlock()
	slices.SortFunc(items, func(a, b protocol.Item) int { return a.Chunk.Compare(b.Chunk) })
	return successor, items
}

func sumOf(id chord.ID) protocol.Sum { return protocol.Sum(id[8:24]) }

func (w *Watch) add(items []protocol.Item) {
	for _, item := range items {
		if _, known := w.items[item.Chunk]; !known && len(w.items) < maxItems {
			w.items[item.Chunk] = item
			w.tally.Add(item.Chunk, sumOf(item.Chunk))
		}
	}
}

// Refresh compares digests with the successor, and fetches what differs.
func (w *Watch) Refresh(ctx context.Context) {
	if w.turn.Take(ctx) != nil {
		return
	}
	defer w.turn.Pass()
	w.mu.Lock()
	successor, tally := w.successor, w.tally
	w.mu.Unlock()
	if successor == (chord.Peer{}) {
		return
	}
	page, err := overlay.Call(ctx, w.ring, protocol.Inventory, successor, protocol.InventoryQuery{Sum: tally.Total()})
	if err == nil && len(page.Buckets) > 0 {
		err = w.fetch(ctx, successor, tally.Differing(page.Buckets))
	}
	if err != nil {
		w.ring.Log.Debug("the successor did not say what it holds", "cause", err)
	}
}

func (w *Watch) fetch(ctx context.Context, from chord.Peer, buckets protocol.BucketSet) error {
	page, err := overlay.Call(ctx, w.ring, protocol.Inventory, from, protocol.InventoryQuery{Buckets: &buckets})
	if err != nil {
		return err
	}
	if page.Cut && buckets.Len() > 1 {
		for _, half := range buckets.Halves() {
			if err := w.fetch(ctx, from, half); err != nil {
				return err
			}
		}
		return nil
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.successor.ID != from.ID {
		return nil
	}
	for id := range w.items {
		if buckets.Has(id) {
			delete(w.items, id)
			w.tally.Add(id, sumOf(id))
		}
	}
	w.add(page.Items)
	return nil
}

func (w *Watch) inventory(_ context.Context, _ protocol.Identity, q protocol.InventoryQuery) (page protocol.InventoryPage, err error) {
	if q.Buckets != nil {
		err = w.chunks.Scan(chord.ID{}, chord.ID{}, func(c state.Copy) bool {
			if q.Buckets.Has(c.ID) {
				page.Items = append(page.Items, protocol.Item{Chunk: c.ID, File: c.File, Number: c.Number})
			}
			page.Cut = len(page.Items) == maxPage
			return !page.Cut
		})
		return page, err
	}
	w.ownMu.Lock()
	defer w.ownMu.Unlock()
	if generation := w.chunks.Generation(); generation != w.ownGeneration {
		w.own, w.ownGeneration = protocol.Tally{}, 0
		err := w.chunks.Scan(chord.ID{}, chord.ID{}, func(c state.Copy) bool {
			w.own.Add(c.ID, sumOf(c.ID))
			return true
		})
		if err != nil {
			return page, err
		}
		w.ownGeneration = generation
	}
	page.Buckets = w.own.Against(q.Sum)
	return page, nil
}
