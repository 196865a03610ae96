package holder

import (
	"context"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/ring/digest"
	"github.com/ringvault/ringvault/peer/internal/ring/overlay"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

const (
	maxInventoryPage = 32 << 10
	maxInventory     = 4 << 20
	// savePause is the least time between two savings of a list that keeps changing, for each chunk on it.
	savePause = 2 * time.Millisecond
)

// Successor keeps a list of the chunks that the next peer on the ring holds, for STATE, and gives this peer's own list
// to the peer before it. It also remembers what its last successors held, which may be all that is known of
// a holder that is off. No body is given up on the strength of these lists. It is safe for concurrent use.
type Successor struct {
	chunks   *state.Chunks
	table    *overlay.Table
	endpoint *rpc.Endpoint
	period   time.Duration
	log      *slog.Logger
	saved    inventories

	refreshing *semaphore.Weighted // admits one Refresh, which alone changes the fields down to savedAt
	mu         sync.Mutex          // guards peer, items and listed against List and LastHeld
	peer       chord.Peer
	items      map[chord.ID]protocol.Item
	tally      protocol.Tally
	// listed says that items has once been complete, and unsaved that it has changed since savedAt.
	listed, unsaved bool
	savedAt         time.Time

	ownMu         sync.Mutex // guards the fields below
	own           protocol.Tally
	ownGeneration uint64
}

// LastHeld gives the chunks in some buckets that a peer held when it was last asked as this peer's successor.
func (s *Successor) LastHeld(peer chord.ID, buckets protocol.BucketSet) (chunks []chord.ID, err error) {
	s.mu.Lock()
	current := peer == s.peer.ID && s.listed
	if current {
		chunks = slices.Collect(maps.Keys(s.items))
	}
	s.mu.Unlock()
	if !current {
		chunks, err = s.saved.load(peer)
	}
	return slices.DeleteFunc(chunks, func(id chord.ID) bool { return !buckets.Has(id) }), err
}

// Run keeps the list up to date until ctx ends.
func (s *Successor) Run(ctx context.Context) {
	for ctx.Err() == nil {
		changed := s.table.Changed()
		s.Refresh(ctx)
		timing.Pause(ctx, s.period, changed)
	}
}

// List gives the successor, which is zero if there is none, and what it holds.
func (s *Successor) List() (chord.Peer, []protocol.Item) {
	s.mu.Lock()
	peer, items := s.peer, slices.Collect(maps.Values(s.items))
	s.mu.Unlock()
	slices.SortFunc(items, func(a, b protocol.Item) int { return a.Chunk.Compare(b.Chunk) })
	return peer, items
}

// Refresh compares digests with the successor, and fetches what differs.
func (s *Successor) Refresh(ctx context.Context) {
	if s.refreshing.Acquire(ctx, 1) != nil {
		return
	}
	defer s.refreshing.Release(1)
	if !s.follow() {
		return
	}
	err := digest.Compare(&s.tally, func(sum protocol.Sum) (protocol.Buckets, error) {
		page, err := rpc.Call(ctx, s.endpoint, protocol.Inventory, s.peer, protocol.InventoryQuery{Sum: sum})
		return page.Buckets, err
	}, func(buckets protocol.BucketSet) (bool, error) {
		page, err := rpc.Call(ctx, s.endpoint, protocol.Inventory, s.peer, protocol.InventoryQuery{Buckets: &buckets})
		if err == nil && (!page.Cut || buckets.Len() == 1) {
			s.replace(buckets, page.Items)
		}
		return page.Cut, err
	})
	if err != nil {
		s.log.Debug("the successor did not say what it holds", "cause", err)
		return
	}
	s.mu.Lock()
	s.listed = true
	s.mu.Unlock()
	if time.Since(s.savedAt) >= time.Duration(len(s.items))*savePause {
		s.save()
	}
}

// save puts the list on disk, if it is complete and has changed.
func (s *Successor) save() {
	if !s.listed || !s.unsaved {
		return
	}
	err := s.saved.save(s.peer.ID, slices.Collect(maps.Keys(s.items)))
	if s.unsaved, s.savedAt = err != nil, time.Now(); err != nil {
		s.log.Debug("cannot save what the successor holds", "cause", err)
	}
}

// follow starts an empty list when the successor has changed, and reports whether there is one.
func (s *Successor) follow() bool {
	var current chord.Peer
	if successors := s.table.Successors(); len(successors) > 0 {
		current = successors[0]
	}
	changed := s.peer.ID != current.ID
	if changed {
		s.save()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if changed {
		s.items, s.tally, s.listed, s.unsaved = map[chord.ID]protocol.Item{}, protocol.Tally{}, false, false
	}
	s.peer = current
	return current != chord.Peer{}
}

func sumOf(id chord.ID) protocol.Sum { return protocol.Sum(id[8:24]) }

// replace makes items the content of some buckets. Adding an element to a digest again takes it out.
func (s *Successor) replace(buckets protocol.BucketSet, items []protocol.Item) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.unsaved = true
	for id := range s.items {
		if buckets.Has(id) {
			delete(s.items, id)
			s.tally.Add(id, sumOf(id))
		}
	}
	for _, item := range items {
		if _, known := s.items[item.Chunk]; !known && len(s.items) < maxInventory {
			s.items[item.Chunk] = item
			s.tally.Add(item.Chunk, sumOf(item.Chunk))
		}
	}
}

// Inventory answers INVENTORY with the digest of what this peer holds, or with the chunks in some buckets.
func (s *Successor) Inventory(_ context.Context, _ protocol.Identity, q protocol.InventoryQuery) (page protocol.InventoryPage, err error) {
	if q.Buckets != nil {
		err = s.chunks.Scan(chord.ID{}, chord.ID{}, func(c state.Copy) bool {
			if q.Buckets.Has(c.ID) {
				page.Items = append(page.Items, protocol.Item{Chunk: c.ID, File: c.File, Number: c.Number})
			}
			page.Cut = len(page.Items) == maxInventoryPage
			return !page.Cut
		})
		return page, err
	}
	s.ownMu.Lock()
	defer s.ownMu.Unlock()
	if generation := s.chunks.Generation(); generation != s.ownGeneration {
		s.own, s.ownGeneration = protocol.Tally{}, 0
		err := s.chunks.Scan(chord.ID{}, chord.ID{}, func(c state.Copy) bool {
			s.own.Add(c.ID, sumOf(c.ID))
			return true
		})
		if err != nil {
			return page, err
		}
		s.ownGeneration = generation
	}
	page.Buckets = s.own.Against(q.Sum)
	return page, nil
}
