package transfer

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/placement"
	"github.com/ringvault/ringvault/peer/internal/ring/overlay"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/protocol"
)

const (
	// MaxQuestions bounds the chunks of one HAVE.
	MaxQuestions = 8192
	maxAsked     = 32
)

// AskHolders asks the holders themselves, now, which bodies of each chunk they have and mean to keep. each is called in
// the order of chunks.
func (tc *Client) AskHolders(ctx context.Context, chunks []Chunk, each func(i int, held []protocol.Holding)) error {
	silent := map[chord.Peer]bool{} // a peer that did not answer is not asked again
	waitLeft := tc.cfg.Timing.Silence
	for start := 0; start < len(chunks); start += MaxQuestions {
		page := chunks[start:min(start+MaxQuestions, len(chunks))]
		held, _, err := tc.confirm(ctx, page, false, silent)
		if err != nil {
			return err
		}
		// A chunk may only seem short of bodies: the responsible peer's list may be behind, or a handover under way.
		for {
			moving, err := tc.recount(ctx, page, held, silent)
			if err != nil {
				return err
			}
			if pause := tc.cfg.Timing.Round / 8; !moving || waitLeft <= 0 {
				break
			} else if waitLeft -= pause; !timing.Pause(ctx, pause) {
				return context.Cause(ctx)
			}
		}
		for i := range page {
			each(start+i, held[i])
		}
	}
	return nil
}

// recount searches the ring for more holders of the chunks that are below their degree, and updates held. It reports
// whether a chunk that is still below has a body that is being handed over.
func (tc *Client) recount(ctx context.Context, chunks []Chunk, held [][]protocol.Holding, silent map[chord.Peer]bool) (moving bool, err error) {
	isShort := func(i int) bool { return placement.Perceived(chunks[i].Degree, held[i]) < chunks[i].Degree.Total() }
	var short []Chunk
	var at []int
	for i, c := range chunks {
		if isShort(i) {
			short, at = append(short, c), append(at, i)
		}
	}
	again, leaving, err := tc.confirm(ctx, short, true, silent)
	if err != nil {
		return false, err
	}
	for j, i := range at {
		held[i] = again[j]
		moving = moving || leaving[j] && isShort(i)
	}
	return moving, nil
}

// confirm locates the chunks, and asks each holder named whether it keeps its body or is handing it over.
func (tc *Client) confirm(ctx context.Context, chunks []Chunk, walk bool, silent map[chord.Peer]bool) (held [][]protocol.Holding, leaving []bool, err error) {
	locations, err := tc.Locate(ctx, chunks, walk)
	if err != nil {
		return nil, nil, fmt.Errorf("cannot find the holders: %w", err)
	}
	claimed := map[chord.Peer][]int{}
	for i, l := range locations {
		for _, h := range placement.With(nil, l.Held...) {
			claimed[h.Peer] = append(claimed[h.Peer], i)
		}
	}
	held, leaving = make([][]protocol.Holding, len(chunks)), make([]bool, len(chunks))
	type reply struct {
		holder  protocol.Holder
		answers []protocol.Answer
	}
	peers := slices.DeleteFunc(slices.Collect(maps.Keys(claimed)), func(peer chord.Peer) bool { return silent[peer] })
	rpc.Each(peers, maxAsked, func(peer chord.Peer) (reply, error) {
		var q protocol.Question
		for _, i := range claimed[peer] {
			q.Chunks = append(q.Chunks, chunks[i].ID)
		}
		holder, answers, err := tc.Ask(ctx, peer, q)
		return reply{holder, answers}, err
	}, func(peer chord.Peer, r reply, failure error) {
		if failure != nil {
			tc.cfg.Log.Debug("a holder did not say what it has", "peer", tc.cfg.NameOf(peer.ID), "cause", failure)
			silent[peer], err = true, context.Cause(ctx)
			return
		}
		for j, i := range claimed[peer] {
			if a := r.answers[j]; a.Leaving {
				leaving[i] = true
			} else if a.Held {
				held[i] = append(held[i], protocol.Holding{Holder: r.holder, Shard: a.Shard})
			}
		}
	})
	return held, leaving, err
}

// Ask sends HAVE to one holder. The member in the result comes from the holder's certificate.
func (tc *Client) Ask(ctx context.Context, peer chord.Peer, q protocol.Question) (protocol.Holder, []protocol.Answer, error) {
	reply, err := rpc.Ask(ctx, tc.cfg.Endpoint, protocol.Have, peer, q)
	if err == nil && len(reply.Value.Answers) != len(q.Chunks) {
		err = errors.New("it did not answer for every chunk")
	}
	return protocol.Holder{Peer: peer, Member: reply.From.Member, Zone: reply.Value.Zone}, slices.Clip(reply.Value.Answers), err
}

// Count sends COUNTCHUNK. Along with an error come the answers that did arrive.
func (tc *Client) Count(ctx context.Context, chunks []chord.ID) ([]protocol.Count, error) {
	return overlay.Send(ctx, tc.cfg.Router, protocol.CountChunk, keysOf(chunks))
}
