package rpc_test

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/peer/internal/test/partring"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/protocol"
)

// nameCaller answers with the name of the caller.
func nameCaller(_ context.Context, from protocol.Identity, _ protocol.None) (protocol.PairList, error) {
	return protocol.PairList{Names: [][]byte{[]byte(from.Name)}}, nil
}

func TestACallToOneselfNeedsNoNetwork(t *testing.T) {
	partring.Run(t, 2, func(t *testing.T, r *partring.Ring) {
		m, other := r.Members[0], r.Members[1]
		ask := func(to *partring.Member) error {
			reply, err := rpc.Ask(t.Context(), m.Endpoint, protocol.ListPairs, to.Self.Peer, protocol.None{})
			if err == nil && (string(reply.Value.Names[0]) != m.String() || reply.From.Member != to.Self.Member) {
				t.Errorf("%s has answered %s, in a call from %s to %s", reply.From.Name, reply.Value.Names[0], m, to)
			}
			return err
		}
		partring.Check(t, ask(other))
		r.Unplug(m)
		partring.Check(t, ask(m))
		if err := ask(other); !rpc.Silent(err) {
			t.Errorf("a call without a network gave %v", err)
		}
	}, func(m *partring.Member) { rpc.Handle(m.Endpoint, protocol.ListPairs, nameCaller) })
}

func TestACallerWaitsOnlyForAHandlerThatIsMeantToBeSlow(t *testing.T) {
	slow := func(ctx context.Context, _ protocol.Identity, _ chord.Peer) (protocol.None, error) {
		timing.Pause(ctx, 2*timing.Default().Stall)
		return protocol.None{}, nil
	}
	for _, c := range []struct {
		handle func(*rpc.Endpoint, protocol.Method[chord.Peer, protocol.None], rpc.Handler[chord.Peer, protocol.None])
		want   error
	}{{rpc.Handle[chord.Peer, protocol.None], protocol.ErrUnreachable}, {rpc.HandleSlow[chord.Peer, protocol.None], nil}} {
		partring.Run(t, 2, func(t *testing.T, r *partring.Ring) {
			if _, err := rpc.Call(t.Context(), r.Members[0].Endpoint, protocol.CallBack, r.Members[1].Self.Peer, chord.Peer{}); !errors.Is(err, c.want) {
				t.Errorf("got %v, want %v", err, c.want)
			}
		}, func(m *partring.Member) { c.handle(m.Endpoint, protocol.CallBack, slow) })
	}
}

func TestFirst(t *testing.T) {
	silence, refusal := protocol.ErrUnreachable, errors.New("refused")
	revoked := fmt.Errorf("%w: %w", protocol.ErrUnreachable, protocol.ErrRevoked)
	// The peer with index i answers after i+1 seconds.
	for _, c := range []struct {
		name    string
		answers []error
		winner  int
		want    error
	}{
		{"no peers", nil, 0, silence},
		{"the first success wins", []error{refusal, nil, nil, refusal}, 2, nil},
		{"a refusal says more than a silence", []error{silence, refusal, silence, revoked}, 0, refusal},
		{"a hang-up on a revoked member is a refusal", []error{revoked, silence}, 0, protocol.ErrRevoked},
		{"all are silent", []error{silence, silence}, 0, silence},
	} {
		t.Run(c.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				peers := make([]chord.Peer, len(c.answers))
				for i := range peers {
					peers[i].ID[0] = byte(i + 1)
				}
				var ended atomic.Int64
				start := time.Now()
				got, err := rpc.First(t.Context(), peers, func(ctx context.Context, p chord.Peer) (int, error) {
					defer ended.Add(1)
					number := int(p.ID[0])
					if !timing.Pause(ctx, time.Duration(number)*time.Second) {
						return 0, ctx.Err()
					}
					return number, c.answers[number-1]
				})
				if !errors.Is(err, c.want) || int(ended.Load()) != len(peers) {
					t.Errorf("got %v with %d calls ended, want %v with all", err, ended.Load(), c.want)
				}
				if took := time.Since(start); err == nil && (got != c.winner || took != time.Duration(got)*time.Second) {
					t.Errorf("got the answer of peer %d after %v, want that of peer %d as soon as it came", got, took, c.winner)
				}
			})
		})
	}
}
