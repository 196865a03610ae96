package protocol

import (
	"context"
	"errors"
	"sync"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ringvault/ringvault/chord"
)

// short is a Silence or Stall that a test waits out.
const short = 700 * time.Millisecond

// With a Silence of a minute, only the stateless reset can end the old connection in time.
func TestCrashedPeerIsReachedAtOnce(t *testing.T) {
	onEachLane(t, func(t *testing.T, call func(from, to *node) error) {
		a, b := start(t, setup{name: "a", stall: 10 * time.Second}), start(t, setup{name: "b", cuttable: true, handle: echo})
		for range 3 {
			check(t, call(a, b))
			b.crash(t)
			b = start(t, setup{name: "b", addr: b.peer.Addr, cuttable: true, handle: echo})
		}
		check(t, call(a, b))
		if a.reportedDead(b) {
			t.Error("it was reported dead")
		}
	})
}

func TestMovedPeerIsFollowed(t *testing.T) {
	onEachLane(t, func(t *testing.T, call func(from, to *node) error) {
		b, other := start(t, setup{name: "b", handle: echo}), start(t, setup{name: "other"})
		old := &node{peer: chord.Peer{ID: b.peer.ID, Addr: other.peer.Addr}}
		informed := start(t, setup{name: "informed", listed: func(chord.ID) string { return b.peer.Addr }})
		check(t, call(informed, old))
		check(t, call(informed, old))
		if informed.mu.Lock(); len(informed.dead) != 1 {
			t.Errorf("the old address was tried %d times", len(informed.dead))
		}
		informed.mu.Unlock()
		wantIs(t, informed.ping(old.peer), ErrUnreachable)

		behind := start(t, setup{name: "behind", listed: func(chord.ID) string { return old.peer.Addr }})
		check(t, call(behind, b))
		wantIs(t, call(behind, old), ErrUnreachable)
	})
}

func TestStoppingPeerSaysSo(t *testing.T) {
	onEachLane(t, func(t *testing.T, call func(from, to *node) error) {
		started := make(chan None, 1)
		a, b := start(t, setup{name: "a"}), start(t, setup{name: "b", handle: hang(started)})
		result := inBackground(func() error { return call(a, b) })
		<-started
		check(t, b.close())
		wantIs(t, <-result, ErrUnreachable)
		eventually(t, "it is reported dead", func() bool { return a.reportedDead(b) })
		wantError(t, call(b, a), "stopping")

		b = start(t, setup{name: "b", addr: b.peer.Addr, handle: echo})
		check(t, call(a, b))
		if a.Suspect(b.peer) {
			t.Error("it is still suspected")
		}
	})
}

func TestCloseEndsOwnCalls(t *testing.T) {
	onEachLane(t, func(t *testing.T, call func(from, to *node) error) {
		started := make(chan None, 1)
		a, b := start(t, setup{name: "a"}), start(t, setup{name: "b", handle: hang(started)})
		mute := start(t, setup{name: "mute", cuttable: true})
		mute.socket.cut.Store(true)
		waiting, dialling := inBackground(func() error { return call(a, b) }), inBackground(func() error { return call(a, mute) })
		<-started
		check(t, a.close())
		wantIs(t, <-waiting, ErrUnreachable)
		wantIs(t, <-dialling, ErrUnreachable)
		if a.reportedDead(b) || a.reportedDead(mute) {
			t.Error("stopping made others look dead")
		}
	})
}

func TestSilentPeerIsGivenUpAndFoundAgain(t *testing.T) {
	onEachLane(t, func(t *testing.T, call func(from, to *node) error) {
		a, b := start(t, setup{name: "a", silence: short}), start(t, setup{name: "b", cuttable: true, handle: echo})
		check(t, call(a, b))
		b.socket.cut.Store(true)
		err := call(a, b)
		wantIs(t, err, ErrUnreachable)
		wantIs(t, err, errSilent)
		if !a.reportedDead(b) || !a.Suspect(b.peer) {
			t.Fatal("it is not taken for dead")
		}
		b.socket.cut.Store(false)
		eventually(t, "it is cleared", func() bool { return !a.Suspect(b.peer) })
		check(t, call(a, b))
	})
}

func TestPeerThatNeverAnswers(t *testing.T) {
	t.Parallel()
	a, b := start(t, setup{name: "a", silence: short}), start(t, setup{name: "b", cuttable: true})
	b.socket.cut.Store(true)
	wantIs(t, a.ping(b.peer), ErrUnreachable)
	if !a.reportedDead(b) || !a.Suspect(b.peer) {
		t.Fatal("it is not taken for dead")
	}
	if moved := start(t, setup{name: "b"}); a.Suspect(moved.peer) {
		t.Fatal("its new address is suspected too")
	}
}

func TestPeerThatCallsDuringADialIsDialledAgain(t *testing.T) {
	t.Parallel()
	a, b := start(t, setup{name: "a", silence: short}), start(t, setup{name: "b", cuttable: true})
	b.socket.cut.Store(true)
	l, err := a.links.start(endpoint{b.peer, controlLane})
	check(t, err)
	a.links.heardFrom(b.peer.ID, b.socket.LocalAddr())
	eventually(t, "the first dial ends", func() bool {
		a.links.mu.Lock()
		defer a.links.mu.Unlock()
		return len(a.links.dialling) == 0
	})
	b.socket.cut.Store(false)
	if <-l.ready; l.err != nil || a.reportedDead(b) {
		t.Fatalf("it was given up: %v", l.err)
	}
}

func TestStalledHandlerIsPassedOverButNotDeclaredDead(t *testing.T) {
	onEachLane(t, func(t *testing.T, call func(from, to *node) error) {
		a := start(t, setup{name: "a", silence: short, stall: 2 * short})
		b := start(t, setup{name: "b", handle: hang(make(chan None, 1))})
		err := call(a, b)
		wantIs(t, err, ErrUnreachable)
		wantError(t, err, "stalled")
		if a.reportedDead(b) || a.Suspect(b.peer) {
			t.Fatal("a live peer is taken for dead")
		}
		check(t, a.ping(b.peer))
	})
}

// Handlers stuck on a disk ignore their context, and so keep their streams.
func TestPeerWithAllStreamsStuckIsPassedOver(t *testing.T) {
	t.Parallel()
	disk := make(chan None)
	defer close(disk)
	a := start(t, setup{name: "a", stall: short})
	b := start(t, setup{name: "b", handle: func(tr *Transport) {
		haul.Handle(tr, func(context.Context, *Request, None) (None, error) { return <-disk, nil })
	}})
	var calls errgroup.Group
	for range streamsPerCaller + 10 {
		calls.Go(func() error {
			if _, err := a.haul(b, nil); !errors.Is(err, ErrUnreachable) || errors.Is(err, context.DeadlineExceeded) {
				return errors.Join(errors.New("the call did not stall"), err)
			}
			return nil
		})
	}
	check(t, calls.Wait())
}

func TestWaitingHandlerIsWaitedFor(t *testing.T) {
	t.Parallel()
	turn := make(chan None)
	giveTurn := sync.OnceFunc(func() { close(turn) })
	defer giveTurn()
	a := start(t, setup{name: "a", stall: 2 * short})
	b := start(t, setup{name: "b", stall: short, handle: func(tr *Transport) {
		haul.Handle(tr, func(_ context.Context, r *Request, _ None) (None, error) {
			r.Waiting() // never ended: that must not harm the answer
			<-turn
			body, err := r.ReadBody(make([]byte, r.BodyLength))
			r.Attach(body, nil)
			return None{}, err
		})
	}})
	result := inBackground(func() error {
		_, err := a.haul(b, make([]byte, MaxChunk))
		return err
	})
	eventually(t, "the caller's Stall has passed", func() bool {
		open := a.links.open()
		return len(open) == 1 && open[0].frames.Load() > 9
	})
	giveTurn()
	check(t, <-result)
}

func TestCrashLoopLocksNobodyOut(t *testing.T) {
	t.Parallel()
	b, credentials := start(t, setup{name: "b"}), credentialsOf(t, "ring", "a")
	for range maxPerMember + 3 {
		a := start(t, setup{credentials: &credentials, cuttable: true})
		check(t, a.ping(b.peer))
		a.crash(t)
	}
	if open := len(b.callers.all()); open > maxPerMember {
		t.Fatalf("one member has %d connections", open)
	}
}
