package node_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/zeebo/blake3"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/test/rig"
	"github.com/ringvault/ringvault/peer/internal/node"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/peer/internal/test/memring"
	"github.com/ringvault/ringvault/protocol"
)

func TestNoOverlapOfHandoversLosesAChunk(t *testing.T) {
	t.Parallel()
	memring.Run(t, 7, func(t *testing.T, r *memring.Ring) {
		files := map[string][]byte{}
		for i, degree := range []string{"1", "2", "2+1"} {
			data := rig.Random(uint64(20+i), 5<<20)
			files[r.Write(degree, data)] = data
			r.Backup("peer1", degree, degree).Done()
		}
		chunks := r.Chunks("peer1")
		dice := rand.New(rand.NewPCG(1, 2))
		for round := range scaled(6) {
			holders := r.Holders()
			slices.Sort(holders)
			dice.Shuffle(len(holders), func(i, j int) { holders[i], holders[j] = holders[j], holders[i] })
			var left memring.Result[client.ReclaimResult]
			var all sync.WaitGroup
			all.Go(func() { left = r.Leave(holders[0]) })
			for _, name := range holders[1:] {
				size := []client.Size{0, 0, 5e6, client.Unlimited}[dice.IntN(4)]
				all.Go(func() {
					if result := r.Reclaim(name, size); result.Err != nil {
						t.Errorf("RECLAIM %v on %s: %v", size, name, result.Err)
					}
				})
			}
			r.Start(fmt.Sprint("new", round), memring.Join("peer1"))
			if all.Wait(); left.Err != nil {
				t.Errorf("LEAVE: %v", left.Err)
			} else if len(left.Value.Missing) == 0 {
				r.Gone(holders[0])
			}
			for path, data := range files {
				r.Restores("peer1", path, data)
			}
		}
		r.AwaitDegree(chunks)
	})
}

// truth is what an honest holder would answer about a chunk.
func (f faulty) truth(id chord.ID, challenge *[32]byte) (protocol.Answer, error) {
	if _, has, err := f.DB.Chunks().Get(id); !has || challenge == nil {
		return protocol.Answer{Held: has}, err
	}
	_, _, body, err := f.DB.Chunks().Read(id, nil)
	hasher, failure := blake3.NewKeyed(challenge[:])
	if err = errors.Join(err, failure); err != nil {
		return protocol.Answer{}, err
	}
	hasher.Write(f.Self.Peer.ID[:])
	hasher.Write(body)
	return protocol.Answer{Held: true, Proof: (*[32]byte)(hasher.Sum(nil))}, nil
}

// giveUp moves a copy to a peer that lacks it, and lends no space from then on.
func (f faulty) giveUp(ctx context.Context, id chord.ID, to chord.Peer) error {
	desc, _, body, err := f.DB.Chunks().Read(id, nil)
	if err != nil {
		return err
	}
	f.DB.Chunks().SetCapacity(0)
	reply, err := protocol.Store.Exchange(ctx, f.Endpoint.Transport, to, protocol.Upload{Descriptor: desc}, body, nil)
	if err != nil || !reply.Value.Fresh {
		return err
	}
	return f.DB.Chunks().Drop(id)
}

func TestCopyThatMovesDuringAHandoverCountsOnce(t *testing.T) {
	t.Parallel()
	memring.Run(t, 2, func(t *testing.T, r *memring.Ring) {
		var spare atomic.Pointer[chord.Peer]
		// The member never lies. It only hands its own copy over while its answer is on the way.
		joinFaulty(t, r, func(f faulty) {
			rpc.Handle(f.Endpoint, protocol.Have, func(ctx context.Context, _ protocol.Identity, q protocol.Question) (answers protocol.Answers, _ error) {
				for _, id := range q.Chunks {
					a, err := f.truth(id, q.Challenge)
					if to := spare.Load(); a.Proof != nil && to != nil {
						r.Reclaim("spare", client.Unlimited)
						err = f.giveUp(ctx, id, *to)
					}
					if answers.Answers = append(answers.Answers, a); err != nil {
						return answers, err
					}
				}
				return answers, nil
			})
		})
		r.Backup("peer1", r.Write("f", rig.Random(23, 1<<20)), "2").Done()
		chunks := r.Chunks("peer1")
		r.Start("spare", memring.Join("peer1"), func(c *node.Config) { c.Overrides.Capacity = new(client.Size(0)) })
		r.AwaitWhole()
		spare.Store(new(r.Contact("spare")))

		if result := r.Reclaim("peer2", 0); result.Err != nil {
			t.Fatalf("RECLAIM: %v", result.Err)
		}
		held := r.Held()
		for id := range chunks {
			if copies := len(held[id]); copies < 2 {
				t.Errorf("chunk %s is down to %d of 2 copies", id, copies)
			}
		}
	})
}

func TestLeaverTakesNoRecordOnceItHandsOver(t *testing.T) {
	t.Parallel()
	memring.Run(t, 1, func(t *testing.T, r *memring.Ring) {
		leaver := r.Contact("peer1")
		var armed atomic.Bool
		offered := make(chan error, 1)
		f := joinFaulty(t, r, func(f faulty) {
			rpc.HandleSlow(f.Endpoint, protocol.Replicate, func(ctx context.Context, _ protocol.Identity, recs []protocol.Record) (protocol.None, error) {
				if string(recs[0].Value) == "held" && armed.CompareAndSwap(true, false) {
					late := protocol.Record{Kind: protocol.KindPair, Name: []byte("late")}.Signed(f.key())
					_, err := protocol.Replicate.Call(ctx, f.Endpoint.Transport, leaver, []protocol.Record{late})
					offered <- err
				}
				_, err := f.DB.Records().Merge(recs...)
				return protocol.None{}, err
			})
		})
		// The leaver must be responsible for the pair, to be the one that replicates it.
		key := "k"
		for !(protocol.Record{Kind: protocol.KindPair, Name: []byte(key)}).RingKey().Within(f.Self.Peer.ID, leaver.ID) {
			key = fmt.Sprint(rand.Uint64())
		}
		r.Put("peer1", key, "held").Done()
		armed.Store(true)
		r.Leave("peer1").Done()
		r.Gone("peer1")
		select {
		case err := <-offered:
			if err == nil {
				t.Error("the peer acknowledged a record, and left with it")
			}
		default:
			t.Error("the peer did not hand its record over")
		}
	})
}
