package peer_test

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/settings"
	"github.com/ringvault/ringvault/internal/test/procring"
	"github.com/ringvault/ringvault/internal/test/rig"
	"github.com/ringvault/ringvault/peer"
	"github.com/ringvault/ringvault/peer/internal/node"
	"github.com/ringvault/ringvault/peer/internal/ring/overlay"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

// faulty is a real member that a test makes misbehave.
type faulty struct {
	*node.Parts
	t *testing.T
	r *procring.Ring
}

func joinFaulty(t *testing.T, r *procring.Ring, overrides settings.Overrides, rewire func(faulty)) (f faulty) {
	runInside(t, r, peer.Options{Name: "faulty", Settings: overrides}, timing.Default(), func(in *node.Parts) {
		f = faulty{in, t, r}
		rewire(f)
	})
	f.awaitRing()
	return f
}

func (f faulty) awaitRing() {
	f.r.Await("the faulty member is in the ring", func() error {
		dump, err := f.r.Client("peer1").Dump(f.t.Context(), client.DumpRequest{All: true})
		for _, table := range dump.Peers {
			if len(table.Successors) != len(f.r.Running()) {
				return fmt.Errorf("%s does not know all", table.Peer.Name)
			}
		}
		return err
	})
}

func (f faulty) others() (peers []chord.Peer) {
	for _, name := range f.r.Running() {
		peers = append(peers, chord.Peer{ID: chord.ID(f.r.Peer(name).ID), Addr: f.r.Peer(name).Address})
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
	r := procring.Up(t, 3)
	joinFaulty(t, r, settings.Overrides{}, faulty.garble)
	tree := model{}
	for i := range 6 {
		tree.write(r, fmt.Sprint(i), rig.Random(uint64(70+i), 1<<20))
	}
	shards := rig.Random(77, 6<<20)
	backUp(r, "peer1", "tree", "3")
	backUp(r, "peer1", r.Write("shards", shards), "2+1")
	tree.check(t, r, "peer1")
	r.Restores("peer1", "shards", shards)
	for name, data := range tree {
		r.Restores("peer1", filepath.Join("tree", name), data)
	}
	if v := procring.JSON[client.VerifyResult](r, 3, "peer1", "VERIFY", "--read-data"); v.BadCopies != v.Chunks || v.Degraded != v.Chunks {
		t.Errorf("one body of each chunk is bad, but VERIFY says %+v", v)
	}

	r.Must("peer2", "STOP")
	r.Must("peer3", "STOP")
	r.Gone("peer2")
	r.Gone("peer3")
	if result := r.Run(nil, "peer1", "RESTORE", "tree", "out"); result.Code == 0 {
		t.Errorf("a restore from wrong bodies alone succeeded: %+v", result)
	}
	if files, _ := os.ReadDir(filepath.Join(r.Work, "out")); len(files) > 0 {
		t.Errorf("it left %v", files)
	}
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
	r := procring.Up(t, 2)
	data := rig.Random(80, 9<<20)
	backUp(r, "peer1", r.Write("f", data), "1")
	chunks := r.Chunks("peer1")
	f := joinFaulty(t, r, settings.Overrides{}, faulty.pretend)
	for id := range chunks {
		for _, to := range f.others() {
			_, _ = rpc.Call(t.Context(), f.Endpoint, protocol.Release, to, protocol.Order{Chunk: chord.ID(id), To: &f.Self.Peer}) // only the effect matters
		}
	}
	if kept := procring.JSON[client.ReclaimResult](r, 3, "peer2", "RECLAIM", "0"); kept.Kept != len(chunks) {
		t.Errorf("the only real holder kept %d of %d chunks", kept.Kept, len(chunks))
	}
	r.Restores("peer1", "f", data)
}

func TestMemberThatDeletesWhatIsNotItsOwn(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 3)
	f := joinFaulty(t, r, settings.Overrides{}, func(faulty) {})
	data := rig.Random(81, 9<<20)
	backUp(r, "peer1", r.Write("f", data), "3")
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
		if len(held[id]) != 2 {
			t.Errorf("chunk %s is on %d of the two honest holders", id, len(held[id]))
		}
	}
	r.AwaitHealth("peer1", client.Healthy)
	r.Restores("peer1", "f", data)
}

func TestMemberThatReplaysOldMessages(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 3)
	f := joinFaulty(t, r, settings.Overrides{}, func(faulty) {})
	backUp(r, "peer1", r.Write("old", rig.Random(82, 5<<20)), "3")
	uploads, bodies := f.uploads()
	var records []protocol.Record
	record := func() {
		if err := f.DB.Records().Each(protocol.Span{}, func(rec protocol.Record) bool { records = append(records, rec); return true }); err != nil {
			t.Fatal(err)
		}
	}
	record()
	r.Must("peer1", "DELETE", "old")
	record()
	// The same content again, which the old tombstones must not touch.
	data := rig.Random(82, 5<<20)
	kept := backUp(r, "peer1", r.Write("new", data), "3")
	kit := r.Write("kit", []byte(r.Must("peer1", "KIT")))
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
	r.Start("heir", "--recover", kit)
	if list := procring.JSON[client.SnapshotsResult](r, 0, "heir", "SNAPSHOTS").Snapshots; len(list) != 1 || list[0].ID != kept.Snapshot {
		t.Errorf("the catalogue has %+v", list)
	}
	r.Restores("heir", "new", data)
}

// With no peer to spare, the backup needs the very takers that did not get their copy.
func TestMemberThatPassesNothingOn(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 3)
	joinFaulty(t, r, settings.Overrides{}, func(f faulty) {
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
	backUp(r, "peer1", r.Write("f", rig.Random(84, 30<<20)), "3")
}

func TestMemberThatOpensStreamsAndStalls(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 4)
	// At this rate the member gets no body out, whether it is asked for one or offers it.
	f := joinFaulty(t, r, settings.Overrides{LimitUpload: new(client.Size(1))}, func(faulty) {})
	body := make([]byte, protocol.MaxChunk)
	up := protocol.Upload{Descriptor: protocol.NewDescriptor(f.key(), protocol.FileID{}, 0, protocol.Degree{Data: 1}, len(body), [][]byte{body})}
	ctx, stop := context.WithCancel(t.Context())
	var stalling sync.WaitGroup
	defer stalling.Wait()
	defer stop()
	for _, to := range f.others() {
		for range 300 {
			stalling.Go(func() {
				for timing.Pause(ctx, timing.Default().Tick) {
					_, _ = protocol.Store.Exchange(ctx, f.Endpoint.Transport, to, up, body, nil) // it is given up on, and tries again
				}
			})
		}
	}
	data := rig.Random(83, 14<<20)
	backUp(r, "peer1", r.Write("f", data), "3")
	r.Restores("peer1", "f", data)
	noneTakenForDead(t, r)
}

func TestSixteenBackupsAndRestoresAtOnce(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 7)
	var all sync.WaitGroup
	for i := range 16 {
		owner, data := fmt.Sprint("peer", 1+i%3), rig.Random(uint64(100+i), 6<<20)
		path := r.Write(fmt.Sprint(i), data)
		all.Go(func() {
			if result := r.Run(nil, owner, "BACKUP", path, []string{"3", "4+2"}[i%2]); result.Code != 0 {
				t.Errorf("backup %d: %+v", i, result)
			} else if result = r.Run(nil, owner, "RESTORE", path, "-"); result.Code != 0 || result.Stdout != string(data) {
				t.Errorf("restore %d: exit %d, %s", i, result.Code, result.Stderr)
			}
		})
	}
	all.Wait()
	noneTakenForDead(t, r)
}

// noneTakenForDead is about the honest peers. A faulty member that floods them can fall silent in earnest.
func noneTakenForDead(t *testing.T, r *procring.Ring) {
	honestLost := func(line string) bool {
		return strings.Contains(line, "does not answer") && !strings.Contains(line, " peer=faulty ")
	}
	for _, name := range r.Running() {
		if log, err := os.ReadFile(filepath.Join(r.Dir(name), "peer.log")); err != nil || slices.ContainsFunc(strings.Split(string(log), "\n"), honestLost) {
			t.Errorf("%s took a peer for dead: %v\n%s", name, err, log)
		}
	}
}

func (f faulty) key() ed25519.PrivateKey { return chunker.NewKeys(f.Identity.Secret).Signing() }
