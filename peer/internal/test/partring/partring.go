// Package partring forms a ring of a peer's parts without the daemon, for the
// tests of single packages. The parts, QUIC and bbolt are real, the network is
// simulated, and the clock is that of testing/synctest. Of the background work
// only chord runs, so nothing is announced, repaired or reconciled until the
// test starts that loop.
package partring

import (
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/test/rig"
	"github.com/ringvault/ringvault/peer/internal/directory"
	"github.com/ringvault/ringvault/peer/internal/events"
	"github.com/ringvault/ringvault/peer/internal/holder"
	"github.com/ringvault/ringvault/peer/internal/member/roster"
	"github.com/ringvault/ringvault/peer/internal/ring/overlay"
	"github.com/ringvault/ringvault/peer/internal/ring/records"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/peer/internal/test/memnet"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/peer/internal/transfer"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

var discard = slog.New(slog.DiscardHandler)

// Ring is members that all have each other in their rosters. Use it from the test's goroutine.
type Ring struct {
	// Members are the same in every run, and are not in ring order. The first is the only admin.
	Members []*Member

	t       *testing.T
	network memnet.Network
	running sync.WaitGroup
}

// Member is one member's parts, connected as package node connects them.
type Member struct {
	Self      protocol.Holder
	Keys      *chunker.Keys
	Chain     protocol.Chain
	Dir       string
	DB        *state.DB
	Roster    *roster.Roster
	Table     *overlay.Table
	Endpoint  *rpc.Endpoint
	Router    *overlay.Router
	Records   *records.Client
	Replica   *records.Replica
	Transfer  *transfer.Client
	Directory *directory.Directory
	Holder    holder.Holder

	host *memnet.Host
	off  bool

	mu      sync.Mutex // guards removed
	removed map[chord.ID][]events.Reason
}

// Run calls test with a whole ring of n members, where n is at most 8. Each
// function of prepare gets each member before it serves, and may replace
// handlers. The test fails if a goroutine outlives it.
func Run(t *testing.T, n int, test func(*testing.T, *Ring), prepare ...func(*Member)) {
	t.Helper()
	Check(t, rig.StartCoders())
	synctest.Test(t, func(t *testing.T) {
		r := &Ring{t: t}
		var listings []protocol.Record
		for i := range n {
			m := r.newMember(fmt.Sprint("peer", i+1))
			r.Members, listings = append(r.Members, m), append(listings, m.Listing(t, 1, m.Endpoint.Self().Name))
		}
		t.Cleanup(r.running.Wait)
		for _, m := range r.Members {
			for _, f := range prepare {
				f(m)
			}
			_, err := m.Replica.Replicate(t.Context(), protocol.Identity{}, listings)
			Check(t, errors.Join(err, m.Endpoint.Serve()))
			m.Table.Join([]chord.Peer{r.Members[0].Self.Peer})
			m.Table.Open()
			r.Go(m.Router.Run)
		}
		r.awaitWhole()
		test(t, r)
	})
}

// Check ends the test if there is an error.
func Check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (r *Ring) newMember(name string) *Member {
	t, times := r.t, timing.Default()
	m := &Member{Keys: chunker.NewKeys(sha256.Sum256([]byte(name))), Dir: t.TempDir(), host: r.network.NewHost(), removed: map[chord.ID][]events.Reason{}}
	var err error
	if id := protocol.MemberOf(m.Keys.Signing()); len(r.Members) == 0 {
		m.Chain, err = protocol.FoundRing(m.Keys.Ring(), id)
	} else {
		m.Chain, err = r.Members[0].Chain.Admit(r.Members[0].Keys.Signing(), id, false)
	}
	Check(t, err)
	seed := sha256.Sum256([]byte("the peer of " + name))
	// Each part gets a source of its own, since a source is not safe for concurrent use.
	random := func() *rand.Rand { return rand.New(rand.NewChaCha8(seed)) }
	credentials, err := m.Chain.Credentials(m.Keys.Signing(), ed25519.NewKeyFromSeed(seed[:]), name)
	Check(t, err)
	m.DB, err = state.Open(m.Dir, state.Options{})
	Check(t, err)
	socket, err := r.network.Listen(m.host, nil)
	Check(t, err)

	m.Self = protocol.Holder{Peer: chord.Peer{ID: credentials.Peer, Addr: socket.LocalAddr().String()}, Member: credentials.Member}
	m.Roster = roster.New(credentials.Membership)
	m.Table = overlay.NewTable(overlay.TableConfig{Self: m.Self.Peer, Seed: random().Uint64(), Log: discard})
	m.Endpoint = rpc.New(protocol.NewTransport(socket, protocol.TransportConfig{
		Credentials: credentials, Silence: times.Silence, Stall: times.Stall, Log: discard,
		Admit: func(id protocol.Identity) error { return m.Roster.Admit(id.Membership) }, Dead: m.Table.Unreachable,
	}))
	t.Cleanup(func() { Check(t, errors.Join(m.Endpoint.Close(), m.DB.Close())) })
	m.Router = overlay.NewRouter(overlay.RouterConfig{Table: m.Table, Endpoint: m.Endpoint, Tick: times.Tick, NameOf: m.Roster.Name, Log: discard})
	m.Records = records.NewClient(m.Router, m.Endpoint)
	m.Transfer = transfer.New(transfer.Config{Router: m.Router, Endpoint: m.Endpoint, Roster: m.Roster, NameOf: m.Roster.Name, Timing: times, Log: discard})
	tombstones := records.Tombstones{DB: m.DB.Records()}
	m.Directory = directory.New(directory.Config{
		Self: m.Self, Roster: m.Roster, Table: m.Table, Endpoint: m.Endpoint, Transfer: m.Transfer, Tombstones: tombstones,
		Report: m.record, Timing: times, Random: random(), Log: discard,
	})
	m.Holder = holder.New(holder.Config{
		Self: m.Self, Chunks: m.DB.Chunks(), Capacity: client.Unlimited, ScrubPlace: m.DB.Shelf("scrub"), Inventories: m.DB.Shelf("inventories"),
		Tombstones: tombstones,
		Records:    m.Records, Table: m.Table, Router: m.Router, Endpoint: m.Endpoint, Transfer: m.Transfer, NameOf: m.Roster.Name,
		Report: m.record, Timing: times, Random: random(), Log: discard,
	})
	m.Replica, err = records.Open(records.Config{
		Self: m.Self, DB: m.DB.Records(), Roster: m.Roster, Table: m.Table, Endpoint: m.Endpoint, Client: m.Records, Timing: times, Random: random(), Log: discard,
		OnTombstones: func(ctx context.Context, tombstones []protocol.Record) error {
			m.Directory.Delete(ctx, tombstones)
			return m.Holder.Store.Delete(ctx, tombstones)
		},
	})
	Check(t, err)
	m.handle()
	return m
}

func (m *Member) handle() {
	e, r, h := m.Endpoint, m.Router, m.Holder
	rpc.Handle(e, protocol.Chord, m.Table.Step)
	overlay.Handle(r, protocol.Lookup, m.Table.Locate)

	overlay.Handle(r, protocol.PutRecord, m.Replica.Put)
	overlay.Handle(r, protocol.Delete, m.Replica.Put)
	overlay.Handle(r, protocol.GetRecord, m.Replica.Get)
	rpc.HandleSlow(e, protocol.Replicate, m.Replica.Replicate)
	rpc.Handle(e, protocol.ReadReplica, m.Replica.Read)
	rpc.Handle(e, protocol.CompareSpan, m.Replica.Compare)
	rpc.Handle(e, protocol.ListStamps, m.Replica.Stamps)
	rpc.Handle(e, protocol.FetchRecords, m.Replica.Fetch)

	overlay.Handle(r, protocol.PutChunk, m.Directory.PutChunk)
	overlay.Handle(r, protocol.GetChunk, m.Directory.GetChunk)
	overlay.Handle(r, protocol.CountChunk, m.Directory.Count)
	overlay.Handle(r, protocol.Stored, m.Directory.Stored)
	overlay.Handle(r, protocol.Removed, m.Directory.Removed)
	overlay.Handle(r, protocol.RepairNow, m.Directory.RepairNow)
	rpc.Handle(e, protocol.Announce, m.Directory.Announce)
	rpc.Handle(e, protocol.Claim, m.Directory.Claim)

	rpc.HandleSlow(e, protocol.PutChunkWalk, h.Server.Offer)
	rpc.HandleSlow(e, protocol.GetChunkWalk, h.Server.Search)
	protocol.Store.Handle(e.Transport, h.Server.Receive)
	protocol.Chunk.Handle(e.Transport, h.Server.Serve)
	rpc.Handle(e, protocol.Have, h.Server.Have)
	rpc.Handle(e, protocol.Bury, h.Server.Delete)
	rpc.HandleSlow(e, protocol.Repair, h.Replicator.Repair)
	rpc.HandleSlow(e, protocol.Release, h.Replicator.Release)
	rpc.Handle(e, protocol.Inventory, h.Successor.Inventory)
}

// Go runs a background loop until the test ends.
func (r *Ring) Go(loop func(context.Context)) { r.running.Go(func() { loop(r.t.Context()) }) }

// Await ends the test unless done becomes true within rig.Patience.
func (r *Ring) Await(what string, done func() bool) {
	r.t.Helper()
	for start := time.Now(); !done(); time.Sleep(100 * time.Millisecond) {
		if time.Since(start) > rig.Patience {
			r.t.Fatal("gave up waiting until", what)
		}
	}
}

// Unplug takes members off the network for good, and waits until the ring has closed without them.
func (r *Ring) Unplug(members ...*Member) {
	r.t.Helper()
	for _, m := range members {
		m.off = true
		r.network.Unplug(m.host)
	}
	r.awaitWhole()
}

// From lists the members that are plugged in, in ring order, beginning with the key's responsible peer.
func (r *Ring) From(key chord.ID) []*Member {
	on := slices.DeleteFunc(slices.Clone(r.Members), func(m *Member) bool { return m.off })
	slices.SortFunc(on, func(a, b *Member) int { return a.Self.Peer.ID.Compare(b.Self.Peer.ID) })
	first, _ := slices.BinarySearchFunc(on, key, func(m *Member, key chord.ID) int { return m.Self.Peer.ID.Compare(key) })
	return slices.Concat(on[first:], on[:first])
}

func (r *Ring) awaitWhole() {
	r.t.Helper()
	r.Await("the ring is whole", func() bool {
		return !slices.ContainsFunc(r.From(chord.ID{}), func(m *Member) bool {
			ring := r.From(m.Self.Peer.ID)
			from, known := m.Table.Arc()
			return !known || from != ring[len(ring)-1].Self.Peer.ID ||
				!slices.EqualFunc(m.Table.Successors(), ring[1:], func(p chord.Peer, next *Member) bool { return p == next.Self.Peer })
		})
	})
}

// Holders lists the members that have a body of the chunk on disk, plugged in or not.
func (r *Ring) Holders(id chord.ID) []*Member {
	r.t.Helper()
	return slices.DeleteFunc(slices.Clone(r.Members), func(m *Member) bool {
		_, has, err := m.DB.Chunks().Get(id)
		Check(r.t, err)
		return !has
	})
}

// String gives the member's name.
func (m *Member) String() string { return m.Endpoint.Self().Name }

// Listing gives a signed entry of the roster for the member.
func (m *Member) Listing(t testing.TB, version uint64, name string) protocol.Record {
	t.Helper()
	value, err := protocol.Marshal(protocol.Listing{Chain: m.Chain, Name: name, Peer: m.Self.Peer, Format: roster.Format})
	Check(t, err)
	return protocol.Record{Kind: protocol.KindMember, Version: version, Value: value}.Signed(m.Keys.Signing())
}

// Tombstone gives a tombstone that the member has signed.
func (m *Member) Tombstone(id chord.ID) protocol.Record {
	return protocol.Record{Kind: protocol.KindTombstone, Name: id[:]}.Signed(m.Keys.Signing())
}

// Removed gives the reasons that the member's holder has reported for giving up a chunk's body.
func (m *Member) Removed(id chord.ID) []events.Reason {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Clone(m.removed[id])
}

func (m *Member) record(e events.Event) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if removed, ok := e.(events.BodiesRemoved); ok {
		for _, id := range removed.Chunks {
			m.removed[id] = append(m.removed[id], removed.Reason)
		}
	}
}
