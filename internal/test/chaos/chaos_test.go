//go:build chaos && linux

// Package chaos runs seeded storms of work and faults on real peers, and checks
// them against a model of what was acknowledged. It needs root, for small disks:
//
//	go test -tags chaos ./internal/test/chaos -v -timeout 0 -run Chaos -seeds 10 -for 3m
//
// A seed fixes what is tried, but not how the processes interleave.
package chaos

import (
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"sync"
	"testing"
	"time"

	"github.com/ringvault/ringvault/internal/test/procring"
)

var (
	firstSeed = flag.Uint64("seed", 1, "the first seed")
	seeds     = flag.Uint64("seeds", 1, "how many seeds to run")
	lasting   = flag.Duration("for", 30*time.Second, "how long new storms begin, for each seed")
)

const (
	// tolerated is the losses that every degree in use survives.
	tolerated = 2
	// fewestPeers leaves enough holders for the widest degree after the losses of a storm.
	fewestPeers = 8
)

func TestMain(m *testing.M) { procring.Main(m) }

// world is one ring and all that is known of it. Use it from the test's goroutine, but for count.
type world struct {
	t       *testing.T
	r       *procring.Ring
	network *procring.Network
	dice    *rand.Rand
	owners  []*owner
	// members are the peers that should run, and named counts all that ever did.
	members []string
	named   int
	// cramped are the members that have a small disk of their own.
	cramped []string
	// rotten are those with damage that they may not have noticed, and dead those that will not be back.
	rotten, dead []string

	mu    sync.Mutex // guards tried
	tried map[string]int
}

func TestChaos(t *testing.T) {
	for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
		t.Run(fmt.Sprint("seed", seed), func(t *testing.T) {
			t.Parallel()
			w := newWorld(t, seed)
			// The squeeze is in every run, so that the shortest one tries the handover of a last copy.
			w.storm((*storm).squeeze)
			for start := time.Now(); time.Since(start) < *lasting && !t.Failed(); {
				if w.storm(nil); w.dice.IntN(8) == 0 {
					w.loseOwner()
				}
			}
			w.audit()
			t.Log("tried:", w.tried)
		})
	}
}

func newWorld(t *testing.T, seed uint64) *world {
	r := procring.New(t)
	w := &world{t: t, r: r, network: r.Network(), dice: rand.New(rand.NewPCG(seed, 9)), tried: map[string]int{}}
	for i := range fewestPeers {
		w.join(i == 1 || i == 2)
	}
	for _, name := range w.members[:2] {
		w.owners = append(w.owners, newOwner(w, name))
	}
	r.AwaitWhole()
	for _, o := range w.owners {
		o.backUp()
	}
	return w
}

// count notes and logs an event. It is safe for concurrent use.
func (w *world) count(event string, detail ...any) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.tried[event]++
	w.t.Log(time.Now().Format("15:04:05.000"), event, detail)
}

// calm undoes a storm, and waits until the ring can take the next: no damage is hidden, and all is at its degree.
func (w *world) calm() {
	for _, name := range w.members {
		w.restart(name)
		w.r.Must(name, "RECLAIM", "unlimited")
	}
	w.r.AwaitWhole()
	// The revocation of one dead admin waits for the others that are dead, until they are being revoked too.
	for _, name := range w.dead {
		if result := w.r.Run(nil, w.owners[0].peer, "REVOKE", name); result.Code != 0 && result.Code != exitPartial {
			w.t.Fatalf("REVOKE %s: %+v", name, result)
		}
	}
	for _, name := range w.dead {
		w.insist(w.owners[0].peer, "REVOKE", name)
	}
	for len(w.members) < fewestPeers {
		w.join(false)
	}
	for _, name := range w.rotten {
		if result := w.r.Run(nil, name, "SCRUB"); result.Code != 0 && result.Code != exitPartial {
			w.t.Fatalf("SCRUB on %s: %+v", name, result)
		}
	}
	w.rotten, w.dead = nil, nil
	w.r.AwaitWhole()
	for _, o := range w.owners {
		o.reconcile()
		o.awaitDegree()
	}
}

// insist repeats a command until the ring lets it succeed.
func (w *world) insist(args ...string) {
	w.r.Await(fmt.Sprint(args, " succeeds"), func() error {
		if result := w.r.Run(nil, args...); result.Code != 0 {
			return errors.New(result.Stdout + result.Stderr)
		}
		return nil
	})
}

// audit restores every snapshot, and then deletes all to see that no chunk is left over.
func (w *world) audit() {
	for _, o := range w.owners {
		o.restoreAll()
		w.insist(o.peer, "VERIFY", "--read-data")
		o.deleteAll()
	}
	w.awaitEmpty()
}

func (w *world) awaitEmpty() {
	w.r.Await("no chunk is orphaned", func() error {
		for id, bodies := range w.r.Held() {
			return fmt.Errorf("%s is held: %+v", id, bodies)
		}
		return nil
	})
}
