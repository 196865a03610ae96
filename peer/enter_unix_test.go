//go:build unix

package peer_test

import (
	"context"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/internal/settings"
	"github.com/ringvault/ringvault/internal/test/procring"
	"github.com/ringvault/ringvault/protocol"
)

func TestPeerEntersThoughItsFirstContactFallsSilent(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 2)
	other := r.Peer("peer1").PID
	var asked atomic.Bool
	joinFaulty(t, r, settings.Overrides{}, func(f faulty) {
		protocol.CallBack.Handle(f.Endpoint.Transport, func(ctx context.Context, _ *protocol.Request, _ chord.Peer) (protocol.None, error) {
			asked.Store(true)
			err := syscall.Kill(other, syscall.SIGCONT)
			<-ctx.Done()
			return protocol.None{}, err
		})
	})
	r.Kill("peer2")
	// While peer1 is frozen, the faulty member is sure to answer first.
	if err := syscall.Kill(other, syscall.SIGSTOP); err != nil {
		t.Fatal(err)
	}
	r.Start("peer2", "--listen", "127.0.0.3:0")
	if !asked.Load() {
		t.Fatal("the faulty member was not asked to check the new address")
	}
}
