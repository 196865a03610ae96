//go:build unix

package peer_test

import (
	"syscall"
	"testing"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/test/procring"
	"github.com/ringvault/ringvault/internal/test/rig"
)

func TestHolderThatHangsIsPassedOver(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 6)
	first, second := rig.Random(30, 12<<20), rig.Random(31, 12<<20)
	backUp(r, "peer1", r.Write("first", first), "3")
	hung := r.Peer(r.Holders()[1])
	signal := func(s syscall.Signal) {
		if err := syscall.Kill(hung.PID, s); err != nil {
			t.Fatal(err)
		}
	}
	signal(syscall.SIGSTOP)
	r.Restores("peer1", "first", first)
	backUp(r, "peer1", r.Write("second", second), "2+2")
	r.Await("the others have all at its degree", func() error {
		_, err := r.Client("peer1").Verify(t.Context(), client.VerifyRequest{}, nil)
		if s := r.State("peer1"); err == nil && s.Health != client.Healthy {
			err = &client.Error{Message: string(s.Health)}
		}
		return err
	})
	r.Must("peer1", "VERIFY")
	signal(syscall.SIGCONT)
	r.AwaitWhole()
	r.Restores("peer1", "second", second)
}
