package node_test

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/test/procring"
	"github.com/ringvault/ringvault/internal/test/rig"
	"github.com/ringvault/ringvault/peer/internal/node"
	"github.com/ringvault/ringvault/peer/internal/ring/overlay"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/peer/internal/test/memring"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

// faulty is a real member that a test makes misbehave.
type faulty struct {
	*node.Parts
	t *testing.T
	r *memring.Ring
}

// joinFaulty starts the peer "faulty". rewire may replace its handlers before it answers any other peer.
func joinFaulty(t *testing.T, r *memring.Ring, rewire func(faulty), options ...memring.Option) (f faulty) {
	t.Helper()
	r.Start("faulty", append(options, func(c *node.Config) {
		c.Wired = func(parts *node.Parts) {
			f = faulty{parts, t, r}
			rewire(f)
		}
	})...)
	r.AwaitWhole()
	return f
}

func (f faulty) others() (peers []chord.Peer) {
	for _, name := range f.r.Running() {
		if name != "faulty" {
			peers = append(peers, f.r.Contact(name))
		}
	}
	return peers
}

// uploads gives what the member holds, as it was sent.
func (f faulty) uploads() (uploads []protocol.Upload, bodies [][]byte) {
	var ids []chord.ID
	err := f.DB.Chunks().Scan(chord.ID{}, chord.ID{}, func(c state.Copy) bool {
		ids = append(ids, c.ID)
		return true
	})
	for _, id := range ids {
		desc, shard, body, failure := f.DB.Chunks().Read(id, nil)
		uploads, bodies, err = append(uploads, protocol.Upload{Descriptor: desc, Shard: shard}), append(bodies, body), errors.Join(err, failure)
	}
	if err != nil || len(ids) == 0 {
		f.t.Fatalf("the faulty member holds %d chunks: %v", len(ids), err)
	}
	return uploads, bodies
}

// garble has the member serve every body and range with bytes changed all over.
func (f faulty) garble() {
	protocol.Chunk.Handle(f.Endpoint.Transport, func(_ context.Context, r *protocol.Request, part protocol.Range) (protocol.Body, error) {
		desc, shard, body, err := f.DB.Chunks().Read(part.Chunk, nil)
		for i := 0; i < len(body); i += 64 {
			body[i]++
		}
		if err == nil && part.Length > 0 {
			body = body[part.Offset:][:part.Length]
		}
		r.Attach(body, nil)
		return protocol.Body{Descriptor: &desc, Shard: shard}, err
	})
}

func TestMemberThatSendsWrongBodies(t *testing.T) {
	t.Parallel()
	memring.Run(t, 3, func(t *testing.T, r *memring.Ring) {
		joinFaulty(t, r, faulty.garble)
		tree := map[string][]byte{}
		for i := range 6 {
			name := fmt.Sprint(i)
			tree[name] = rig.Random(uint64(70+i), 1<<20)
			r.Write(filepath.Join("tree", name), tree[name])
		}
		shards := rig.Random(77, 6<<20)
		r.Backup("peer1", "tree", "3").Done()
		r.Backup("peer1", r.Write("shards", shards), "2+1").Done()
		if files := r.Restore("peer1", "tree", "restored").Done().Files; files != int64(len(tree)) {
			t.Fatalf("%d files came back, of %d", files, len(tree))
		}
		r.Restores("peer1", "shards", shards)
		for name, data := range tree {
			if got, err := os.ReadFile(filepath.Join(r.Work, "restored", name)); err != nil || !bytes.Equal(got, data) {
				t.Fatalf("%s differs: %v", name, err)
			}
			r.Restores("peer1", filepath.Join("tree", name), data)
		}
		if v := r.VerifyData("peer1").Partial(); v.BadCopies != v.Chunks || v.Degraded != v.Chunks {
			t.Errorf("one body of each chunk is bad, but VERIFY says %+v", v)
		}

		r.Stop("peer2", "peer3")
		if result := r.Restore("peer1", "tree", "out"); result.Err == nil && len(result.Value.Missing) == 0 {
			t.Errorf("a restore from wrong bodies alone succeeded: %+v", result.Value)
		}
		if files, _ := os.ReadDir(filepath.Join(r.Work, "out")); len(files) > 0 {
			t.Errorf("it left %v", files)
		}
	})
}

// pretend has the member acknowledge bodies that it throws away, and claim every chunk that it is asked about.
func (f faulty) pretend() {
	protocol.Store.Handle(f.Endpoint.Transport, func(_ context.Context, r *protocol.Request, up protocol.Upload) (protocol.Uploaded, error) {
		_, err := r.ReadBody(make([]byte, r.BodyLength))
		return protocol.Uploaded{Held: []protocol.Holding{{Holder: f.Self, Shard: up.Shard}}, Fresh: true}, err
	})
	rpc.Handle(f.Endpoint, protocol.Have, func(_ context.Context, _ protocol.Identity, q protocol.Question) (a protocol.Answers, _ error) {
		for range q.Chunks {
			a.Answers = append(a.Answers, protocol.Answer{Held: true, Proof: q.Challenge})
		}
		return a, nil
	})
}

func TestMemberThatClaimsWhatItLacksTalksNobodyOutOfACopy(t *testing.T) {
	t.Parallel()
	memring.Run(t, 2, func(t *testing.T, r *memring.Ring) {
		data := rig.Random(80, 9<<20)
		r.Backup("peer1", r.Write("f", data), "1").Done()
		chunks := r.Chunks("peer1")
		f := joinFaulty(t, r, faulty.pretend)
		for id := range chunks {
			for _, to := range f.others() {
				_, _ = rpc.Call(t.Context(), f.Endpoint, protocol.Release, to, protocol.Order{Chunk: chord.ID(id), To: &f.Self.Peer}) // only the effect matters
			}
		}
		if kept := r.Reclaim("peer2", 0).Partial(); kept.Kept != len(chunks) {
			t.Errorf("the only real holder kept %d of %d chunks", kept.Kept, len(chunks))
		}
		r.Restores("peer1", "f", data)
	})
}

func TestMemberThatDeletesWhatIsNotItsOwn(t *testing.T) {
	t.Parallel()
	memring.Run(t, 3, func(t *testing.T, r *memring.Ring) {
		f := joinFaulty(t, r, func(faulty) {})
		data := rig.Random(81, 9<<20)
		r.Backup("peer1", r.Write("f", data), "3").Done()
		chunks, ctx, owner := r.Chunks("peer1"), t.Context(), protocol.MemberID(r.Peer("peer1").Member)
		// What the honest peers answer does not matter, only what they still hold.
		for id := range chunks {
			own := protocol.Record{Kind: protocol.KindTombstone, Name: id[:]}.Signed(f.key())
			forged := own
			forged.Author = owner
			for _, tombstone := range []protocol.Record{own, forged} {
				_, _ = overlay.SendOne(ctx, f.Router, protocol.Delete, tombstone)
				for _, to := range f.others() {
					_, _ = rpc.Call(ctx, f.Endpoint, protocol.Bury, to, []protocol.Record{tombstone})
					_, _ = rpc.Call(ctx, f.Endpoint, protocol.Replicate, to, []protocol.Record{tombstone})
				}
			}
			for _, to := range f.others() {
				_, _ = rpc.Call(ctx, f.Endpoint, protocol.Release, to, protocol.Order{Chunk: chord.ID(id)})
				_, _ = overlay.SendOne(ctx, f.Router, protocol.Removed, protocol.Removal{Chunk: chord.ID(id), Holder: to.ID})
			}
		}
		held := r.Held()
		for id := range chunks {
			if delete(held[id], "faulty"); len(held[id]) != 2 {
				t.Errorf("chunk %s is on %d of the two honest holders", id, len(held[id]))
			}
		}
		r.AwaitHealth("peer1", client.Healthy)
		r.Restores("peer1", "f", data)
	})
}

func TestMemberThatReplaysOldMessages(t *testing.T) {
	t.Parallel()
	memring.Run(t, 3, func(t *testing.T, r *memring.Ring) {
		f := joinFaulty(t, r, func(faulty) {})
		r.Backup("peer1", r.Write("old", rig.Random(82, 5<<20)), "3").Done()
		uploads, bodies := f.uploads()
		var records []protocol.Record
		record := func() {
			if err := f.DB.Records().Each(protocol.Span{}, func(rec protocol.Record) bool { records = append(records, rec); return true }); err != nil {
				t.Fatal(err)
			}
		}
		record()
		r.Delete("peer1", "old").Done()
		record()
		// The same content again, which the old tombstones must not touch.
		data := rig.Random(82, 5<<20)
		kept := r.Backup("peer1", r.Write("new", data), "3").Done()
		kit := r.Kit("peer1")
		for _, to := range f.others() {
			if _, err := rpc.Call(t.Context(), f.Endpoint, protocol.Replicate, to, records); err != nil {
				t.Error("genuine records were refused:", err)
			}
			for i, up := range uploads {
				if _, err := protocol.Store.Exchange(t.Context(), f.Endpoint.Transport, to, up, bodies[i], nil); err == nil {
					t.Errorf("%s took a deleted chunk", to.Addr)
				}
			}
		}
		r.Kill("peer1")
		r.Start("recovered", memring.Recover(kit))
		if list := r.Snapshots("recovered").Done().Snapshots; len(list) != 1 || list[0].ID != kept.Snapshot {
			t.Errorf("the catalogue has %+v", list)
		}
		r.Restores("recovered", "new", data)
	})
}

// With no peer to spare, the backup needs the very targets that did not get their copy.
func TestMemberThatPassesNothingOn(t *testing.T) {
	t.Parallel()
	memring.Run(t, 3, func(t *testing.T, r *memring.Ring) {
		joinFaulty(t, r, func(f faulty) {
			protocol.Store.Handle(f.Endpoint.Transport, func(_ context.Context, r *protocol.Request, up protocol.Upload) (protocol.Uploaded, error) {
				body, err := r.ReadBody(make([]byte, r.BodyLength))
				if err == nil {
					_, err = f.DB.Chunks().Put(up.Descriptor, 0, body, protocol.Standing{Perceived: 1})
				}
				return protocol.Uploaded{Held: []protocol.Holding{{Holder: f.Self}}}, err
			})
			protocol.Repair.Handle(f.Endpoint.Transport, func(_ context.Context, _ *protocol.Request, order protocol.Order) ([]protocol.Holding, error) {
				return order.Held, nil
			})
		})
		r.Backup("peer1", r.Write("f", rig.Random(84, scaled(30<<20))), "3").Done()
	})
}

func TestMemberThatOpensStreamsAndStalls(t *testing.T) {
	t.Parallel()
	memring.Run(t, 4, func(t *testing.T, r *memring.Ring) {
		// At this rate the member gets no body out, whether it is asked for one or offers it.
		f := joinFaulty(t, r, func(faulty) {}, memring.LimitUpload(1))
		body := make([]byte, protocol.MaxChunk)
		up := protocol.Upload{Descriptor: protocol.NewDescriptor(f.key(), protocol.FileID{}, 0, protocol.Degree{Data: 1}, len(body), [][]byte{body})}
		ctx, stop := context.WithCancel(t.Context())
		var stalling sync.WaitGroup
		defer stalling.Wait()
		defer stop()
		// Each try has its signature checked, which under the race detector would take minutes at the full rate.
		pause := timing.Default().Tick
		if procring.Race() {
			pause *= 16
		}
		for _, to := range f.others() {
			for i := range 300 {
				stalling.Go(func() {
					// All streams are opened at once, and the later tries are spread out.
					for wait := timing.Default().Tick; timing.Pause(ctx, wait); wait = pause + time.Duration(i-150)*pause/300 {
						_, _ = protocol.Store.Exchange(ctx, f.Endpoint.Transport, to, up, body, nil) // it is given up on, and tries again
					}
				})
			}
		}
		data := rig.Random(83, 14<<20)
		r.Backup("peer1", r.Write("f", data), "3").Done()
		r.Restores("peer1", "f", data)
		// Only honest peers count: a member that floods the others can fall silent in earnest.
		for _, name := range r.Running() {
			for line := range strings.Lines(r.Log(name)) {
				if name != "faulty" && strings.Contains(line, "does not answer") && !strings.Contains(line, " peer=faulty ") {
					t.Errorf("%s took a peer for dead: %s", name, line)
				}
			}
		}
	})
}

func (f faulty) key() ed25519.PrivateKey { return chunker.NewKeys(f.Identity.Secret).Signing() }
