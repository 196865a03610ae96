package node_test

import (
	"context"
	"errors"
	"maps"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/test/rig"
	"github.com/ringvault/ringvault/peer/internal/api/control"
	"github.com/ringvault/ringvault/peer/internal/node"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/peer/internal/test/memring"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

func previewRevoke(r *memring.Ring, member string, force bool) memring.Result[client.RevokePreview] {
	return memring.Ask(r, "peer1", func(ctx context.Context, s control.Services) (client.RevokePreview, error) {
		return s.Removals.PreviewRevoke(ctx, member, force)
	})
}

func wantEffects(t *testing.T, effects []string, texts ...string) {
	t.Helper()
	for _, text := range texts {
		if !strings.Contains(strings.Join(effects, "\n"), text) {
			t.Errorf("the effects %q do not say %q", effects, text)
		}
	}
}

// joinPlain adds members that are no admins.
func joinPlain(r *memring.Ring, names []string, options ...memring.Option) {
	for _, name := range names {
		r.Start(name, append(options, memring.Join(ticketFrom(r, "peer1")))...)
	}
	r.AwaitWhole()
}

func lendsNothing(c *node.Config) { c.Overrides.Capacity = new(client.Size(0)) }

// wired runs f on a peer's parts before it serves.
func wired(f func(*node.Parts)) memring.Option { return func(c *node.Config) { c.Wired = f } }

func refuse[Req, Resp any](p *node.Parts, m protocol.Method[Req, Resp]) {
	rpc.Handle(p.Endpoint, m, func(context.Context, protocol.Identity, Req) (none Resp, _ error) {
		return none, errors.New("this peer does not answer that")
	})
}

// holdersOf gives the names of each chunk's holders.
func holdersOf(r *memring.Ring) map[client.ID][]string {
	holders := map[client.ID][]string{}
	for id, bodies := range r.Held() {
		holders[id] = slices.Sorted(maps.Keys(bodies))
	}
	return holders
}

// unchanged fails the test if do moves a body.
func unchanged(t *testing.T, r *memring.Ring, do func()) {
	t.Helper()
	before := holdersOf(r)
	if do(); !reflect.DeepEqual(before, holdersOf(r)) {
		t.Fatalf("the holders were %v, and are %v", before, holdersOf(r))
	}
}

func backUpRandom(r *memring.Ring, owner, degree string) []byte {
	data := rig.Random(31, 200_000)
	r.Backup(owner, r.Write("f", data), degree).Done()
	return data
}

func TestRevokeReplacesLastCopiesOrRefuses(t *testing.T) {
	t.Parallel()
	memring.Run(t, 2, func(t *testing.T, r *memring.Ring) {
		data := backUpRandom(r, "peer1", "1")
		r.Backup("peer2", r.Write("own", []byte("its own")), "1").Done()
		// The new peer has room for the tree's chunk, but not for the file's.
		r.Start("small", memring.Join(ticketFrom(r, "peer2")), lendsNothing)
		r.AwaitWhole()
		r.Reclaim("small", 100_000).Done()
		time.Sleep(time.Minute) // for rebalancing
		unchanged(t, r, func() {
			previewRevoke(r, "peer2", false).Fails("backups of peer1")
			r.Revoke("peer1", "peer2").Fails("peer2 stays a member", "backups of peer1", "small has too little room", "--force")
		})
		if warnsOf(r, "peer1", "revo") {
			t.Fatal("a REVOKE that was refused has left a proposal")
		}
		r.Reclaim("small", client.Unlimited).Done()
		unchanged(t, r, func() {
			preview := previewRevoke(r, "peer2", false).Done()
			wantEffects(t, preview.Effects, "its own backups (at least", "small was invited by it, and stays", "go to other peers first")
			if held := preview.Held; len(held) != 1 || held[0].Owner != "peer1" || held[0].Last == 0 || held[0].Last != held[0].Count {
				t.Errorf("the preview has it hold %+v", held)
			}
		})
		r.Revoke("peer1", "peer2").Done("other peers now have")
		r.Kill("peer2")
		r.Restores("peer1", "f", data)
	})
}

func TestRevokeNeedsOnlyToReadFromTheMember(t *testing.T) {
	t.Parallel()
	// With the owner off, only the member itself can say which chunks there are.
	for name, c := range map[string]struct {
		ownerOff bool
		rig      func(*node.Parts)
	}{
		"of the first release": {true, func(p *node.Parts) { refuse(p, protocol.ListChunks) }},
		"that lists a few buckets at a time": {true, func(p *node.Parts) {
			refuse(p, protocol.ListChunks)
			rpc.Handle(p.Endpoint, protocol.Inventory, func(_ context.Context, _ protocol.Identity, q protocol.InventoryQuery) (page protocol.InventoryPage, _ error) {
				if q.Buckets == nil || q.Buckets.Len() > 64 {
					return protocol.InventoryPage{Cut: true}, nil
				}
				err := p.DB.Chunks().Scan(chord.ID{}, chord.ID{}, func(c state.Copy) bool {
					if q.Buckets.Has(c.ID) {
						page.Items = append(page.Items, protocol.Item{Chunk: c.ID})
					}
					return true
				})
				return page, err
			})
		}},
		"that admits to nothing": {false, func(p *node.Parts) {
			refuse(p, protocol.ListChunks)
			refuse(p, protocol.Inventory)
			refuse(p, protocol.Release)
			refuse(p, protocol.Repair)
			rpc.Handle(p.Endpoint, protocol.Have, func(_ context.Context, _ protocol.Identity, q protocol.Question) (protocol.Answers, error) {
				return protocol.Answers{Answers: make([]protocol.Answer, len(q.Chunks))}, nil
			})
		}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			memring.Run(t, 1, func(_ *testing.T, r *memring.Ring) {
				r.Reclaim("peer1", 0).Done()
				joinPlain(r, []string{"voter"}, lendsNothing)
				joinPlain(r, []string{"owner", "target"})
				data := backUpRandom(r, "owner", "1")
				r.Stop("target")
				r.Start("target", wired(c.rig))
				if c.ownerOff {
					r.Stop("owner")
				}
				r.AwaitWhole()
				r.Reclaim("peer1", client.Unlimited).Done()
				r.Revoke("peer1", "target").Done("other peers now have 2 copies", "backups of owner")
				if r.Kill("target"); c.ownerOff {
					r.Resume("owner")
				}
				r.Restores("owner", "f", data)
			})
		})
	}
}

func TestRevokeSavesAShardThatTheChunkNeeds(t *testing.T) {
	t.Parallel()
	memring.Run(t, 1, func(t *testing.T, r *memring.Ring) {
		joinPlain(r, []string{"a", "b", "c"})
		data := backUpRandom(r, "peer1", "2+1")
		unchanged(t, r, func() { r.Revoke("peer1", "a").Done() })
		r.Kill("a")
		r.Revoke("peer1", "b").Fails("backups of peer1", "add a peer")

		// No responsible peer can have the new one repair the chunks first.
		r.Stop("b", "c")
		for _, name := range []string{"b", "c"} {
			r.Start(name, wired(func(p *node.Parts) { refuse(p, protocol.Repair); refuse(p, protocol.Release) }))
		}
		joinPlain(r, []string{"d"})
		r.Revoke("peer1", "b").Done("other peers now have 2 copies")
		r.Kill("b")
		r.Restores("peer1", "f", data)
	})
}

func TestRevokeDoesNotRelyOnADamagedCopy(t *testing.T) {
	t.Parallel()
	memring.Run(t, 3, func(_ *testing.T, r *memring.Ring) {
		data := rig.Random(32, 2<<20)
		r.Backup("peer1", r.Write("f", data), "2").Done()
		r.Rot("peer3")
		r.Revoke("peer1", "peer2").Done()
		r.Kill("peer2")
		r.Restores("peer1", "f", data)
	})
}

func TestRevokeOfAHolderThatIsOff(t *testing.T) {
	t.Parallel()
	memring.Run(t, 1, func(t *testing.T, r *memring.Ring) {
		r.Reclaim("peer1", 0).Done()
		joinPlain(r, []string{"owner", "last"})
		data := backUpRandom(r, "owner", "1")
		r.Kill("last")
		joinPlain(r, []string{"a", "b"})
		// After a restart of all, only the owner knows of the chunks.
		r.Stop("peer1", "owner", "a", "b")
		r.Resume("peer1", "owner", "a", "b")
		r.Revoke("peer1", "last").Fails("cannot be reached", "2 chunks", "backups of owner", "start last")
		previewRevoke(r, "last", true).Done("backups of owner", "lost for good")

		r.Stop("owner")
		previewRevoke(r, "last", false).Done("any backup of owner cannot be told")

		r.Resume("owner", "last")
		r.Backup("owner", r.Write("g", []byte("three copies")), "3").Done()
		r.Reclaim("last", 0).Partial() // it keeps only its copies of g
		r.Kill("last")
		if notices := r.Revoke("peer1", "last").Done().Notices; strings.Contains(strings.Join(notices, " "), "cannot be told") {
			t.Errorf("every owner has answered, yet REVOKE says %q", notices)
		}
		r.Restores("owner", "f", data)
	})
}

func TestRunningPeersRememberWhatAHolderHadOfALaptop(t *testing.T) {
	t.Parallel()
	memring.Run(t, 3, func(_ *testing.T, r *memring.Ring) {
		r.Start("laptop", memring.ClientOnly)
		backUpRandom(r, "laptop", "1")
		time.Sleep(time.Minute) // for the predecessors to list their successors' chunks
		var last string
		for _, names := range holdersOf(r) {
			last = names[0]
		}
		admin := map[bool]string{false: "peer1", true: "peer2"}[last == "peer1"]
		r.Kill(last)
		r.AwaitWhole()
		r.Revoke(admin, last).Fails("cannot be reached", "laptop could not be asked", "start "+last)
		holders := slices.DeleteFunc(r.Running(), func(name string) bool { return name == "laptop" })
		r.Kill(holders...)
		r.Resume(holders...)
		r.Revoke(admin, last).Fails("cannot be reached", "laptop could not be asked", "start "+last)

		r.Delete("laptop", "f").Done()
		r.Revoke(admin, last).Done("any backup of laptop cannot be told")
	})
}

func TestRevokeSavesWhatTheOldPeerOfARecoveredMemberHolds(t *testing.T) {
	t.Parallel()
	memring.Run(t, 1, func(_ *testing.T, r *memring.Ring) {
		joinPlain(r, []string{"old"})
		data := backUpRandom(r, "peer1", "1")
		r.Start("new", memring.Recover(r.Kit("old")), lendsNothing)
		joinPlain(r, []string{"spare"}, lendsNothing)
		r.Revoke("peer1", "new").Fails("backups of peer1", "spare has too little room")
		r.Reclaim("spare", client.Unlimited).Done()
		r.Revoke("peer1", "new").Done()
		r.Kill("old", "new")
		r.Restores("peer1", "f", data)
	})
}

func TestForcedRevokeSaysWhatIsLostAndWaitsForNobody(t *testing.T) {
	t.Parallel()
	memring.Run(t, 2, func(t *testing.T, r *memring.Ring) {
		backUpRandom(r, "peer1", "1")
		hangs := wired(func(p *node.Parts) {
			rpc.HandleSlow(p.Endpoint, protocol.ListChunks, func(ctx context.Context, _ protocol.Identity, _ protocol.ChunkQuery) (protocol.ChunkList, error) {
				<-ctx.Done()
				return protocol.ChunkList{}, ctx.Err()
			})
		})
		joinPlain(r, []string{"stolen"}, lendsNothing, hangs)
		start := time.Now() // the clock is virtual
		r.ForceRevoke("peer1", "stolen").Done("it is not known whether")
		if took := time.Since(start); took > 3*time.Second {
			t.Errorf("the member has held its revocation up for %v", took)
		}
		r.Kill("stolen")
		r.ForceRevoke("peer1", "peer2").Done("2 chunks", "backups of peer1", "lost for good")
	})
}

func TestWaitingRevocationTakesNoLastCopy(t *testing.T) {
	t.Parallel()
	memring.Run(t, 3, func(_ *testing.T, r *memring.Ring) {
		r.Reclaim("peer3", 0).Done()
		r.Kill("peer3")
		r.Revoke("peer1", "peer2").Partial("waits for peer3")
		data := rig.Random(33, 200_000)
		if result := r.Backup("peer1", r.Write("f", data), "1"); result.Err != nil {
			result.Done()
		}
		r.Resume("peer3")
		awaitWarning(r, "peer1", "peer3 has too little room")
		r.Revoke("peer1", "peer2").Partial("backups of peer1", "--force")

		r.Reclaim("peer3", client.Unlimited).Done()
		awaitMemberStatus(r, "peer3", "peer2", "revoked")
		r.Kill("peer2")
		r.Restores("peer1", "f", data)
	})
}

func TestTwoAdminsThatRevokeBothHoldersAtOnceLoseNothing(t *testing.T) {
	t.Parallel()
	memring.Run(t, 2, func(t *testing.T, r *memring.Ring) {
		r.Reclaim("peer2", 0).Done()
		joinPlain(r, []string{"a", "b"})
		data := backUpRandom(r, "peer1", "2")
		joinPlain(r, []string{"voter"}, lendsNothing)
		var both sync.WaitGroup
		both.Go(func() { r.Revoke("peer1", "a") })
		both.Go(func() { r.Revoke("peer2", "b") })
		both.Wait()
		time.Sleep(time.Minute)
		members := r.Members("voter").Done().Members
		if !slices.ContainsFunc(members, func(m client.Member) bool { return (m.Name == "a" || m.Name == "b") && m.Status == "up" }) {
			t.Fatalf("both holders are gone: %+v", members)
		}
		r.Restores("peer1", "f", data)

		r.Reclaim("voter", client.Unlimited).Done()
		awaitMemberStatus(r, "voter", "a", "revoked")
		awaitMemberStatus(r, "voter", "b", "revoked")
		r.Kill("a", "b")
		r.Restores("peer1", "f", data)
	})
}

func TestNoHandoverReliesOnAMemberThatIsBeingRevoked(t *testing.T) {
	t.Parallel()
	memring.Run(t, 2, func(_ *testing.T, r *memring.Ring) {
		backUpRandom(r, "peer1", "1")
		r.Start("peer3", lendsNothing)
		r.Start("peer4", lendsNothing)
		r.Kill("peer4")
		r.AwaitWhole()
		r.Revoke("peer1", "peer3").Partial("waits for peer4")
		r.Reclaim("peer3", client.Unlimited).Done()
		r.Reclaim("peer2", 0).Partial("peer4 is off", "peer3 is being revoked")
	})
}
