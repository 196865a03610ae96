package node_test

import (
	"context"
	"sync/atomic"
	"testing"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/test/memring"
	"github.com/ringvault/ringvault/protocol"
)

func TestPeerEntersThoughItsFirstContactFallsSilent(t *testing.T) {
	t.Parallel()
	memring.Run(t, 2, func(t *testing.T, r *memring.Ring) {
		var asked atomic.Bool
		joinFaulty(t, r, func(f faulty) {
			protocol.CallBack.Handle(f.Endpoint.Transport, func(ctx context.Context, _ *protocol.Request, _ chord.Peer) (protocol.None, error) {
				asked.Store(true)
				r.Cut()
				<-ctx.Done()
				return protocol.None{}, nil
			})
		})
		r.Kill("peer2")
		// While peer1 is cut off, the faulty member is sure to answer first.
		r.Cut("peer1")
		r.Move("peer2")
		r.Start("peer2")
		if !asked.Load() {
			t.Fatal("the faulty member was not asked to check the new address")
		}
	})
}
