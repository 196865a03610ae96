package local

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/gofrs/flock"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/home"
	"github.com/ringvault/ringvault/internal/settings"
)

const (
	// DefaultPeers is the size of a local ring: an owner, and holders for 4+2.
	DefaultPeers = 7
	// MaxPeers keeps a mistyped number from filling the machine with processes.
	MaxPeers = 256

	repairAfter  = 3 * time.Second
	resumeAtOnce = 16
)

// Ring lists the peers that Up or Ensure has brought up.
type Ring struct {
	client.Outcome
	Peers []client.Status `json:"peers"`
}

func peerName(number int) string { return "peer" + strconv.Itoa(number) }

// Up starts or resumes peer1 to peerN, and returns once their ring is whole.
func (h Home) Up(ctx context.Context, n int) (ring Ring, err error) {
	if n < 1 || n > MaxPeers {
		return Ring{}, &client.Error{Code: client.Usage, Message: fmt.Sprintf("a local ring has from 1 to %d peers, not %d", MaxPeers, n)}
	}
	err = h.withLock(ctx, func() (err error) {
		ring, err = h.up(ctx, n)
		return err
	})
	return ring, err
}

// Ensure brings the home's ring up unless the named peer is running, in which
// case the result is empty.
func (h Home) Ensure(ctx context.Context, name string) (ring Ring, err error) {
	known, err := home.Peers(h.Dir)
	if err != nil {
		return Ring{}, err
	}
	n, inRing := DefaultPeers, false
	for number := 1; number <= n; number++ {
		if number == n && slices.Contains(known, peerName(n+1)) {
			n++
		}
		inRing = inRing || name == peerName(number)
	}
	if !inRing && !slices.Contains(known, name) {
		return Ring{}, &client.Error{
			Code: client.Usage, Message: fmt.Sprintf("the local ring has peer1 to peer%d, and no %s", n, name),
			Hint: "name one of them, or add it with: testapp " + name + " START --detach",
		}
	}
	err = h.withLock(ctx, func() error {
		_, err := h.Status(ctx, name)
		if !hasCode(err, client.NotRunning) {
			return err
		}
		if ring, err = h.up(ctx, n); err == nil && !inRing {
			_, err = h.Start(ctx, name, Entry{}, settings.Overrides{})
		}
		return err
	})
	return ring, err
}

// withLock runs do under the home's lock file, so that two commands do not bring the same ring up
// at once.
func (h Home) withLock(ctx context.Context, do func() error) error {
	if err := os.MkdirAll(h.Dir, 0o700); err != nil {
		return fmt.Errorf("cannot make the home: %w", err)
	}
	lock := flock.New(filepath.Join(h.Dir, ".up.lock"), flock.SetPermissions(0o600))
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	if _, err := lock.TryLockContext(ctx, pollInterval); err != nil {
		return fmt.Errorf("cannot lock %s: %w", lock.Path(), err)
	}
	return errors.Join(do(), lock.Unlock())
}

func (h Home) up(ctx context.Context, n int) (Ring, error) {
	ring := Ring{Outcome: client.Outcome{Missing: []string{}, Notices: []string{}}}
	for i, outcome := range h.startAll(ctx, n) {
		name, status, err := peerName(i+1), outcome.status, outcome.err
		switch {
		case hasCode(err, client.Left):
			ring.Notices = append(ring.Notices, name+" has left the ring or was revoked, and stays down")
		case err != nil:
			return Ring{}, fmt.Errorf("cannot bring %s up: %w", name, err)
		case len(ring.Peers) > 0 && status.Ring != ring.Peers[0].Ring:
			return Ring{}, &client.Error{
				Message: fmt.Sprintf("%s and %s belong to different rings", ring.Peers[0].Name, name),
				Hint:    "give each ring a home of its own with --home",
			}
		default:
			ring.Peers = append(ring.Peers, status)
		}
	}
	if len(ring.Peers) == 0 {
		return Ring{}, &client.Error{Code: client.Left, Message: "every one of these peers has left its ring", Hint: "start a new ring in another --home"}
	}
	ring.Notices = append(ring.Notices, "all copies share this one machine: the ring is for trying things out, and is lost with its disk")
	return ring, h.AwaitWhole(ctx, ring.Peers)
}

type startResult struct {
	status client.Status
	err    error
}

// startAll starts peer1 to peerN. It first resumes those that have run before, concurrently, since
// each would otherwise wait for neighbours that are still down. New ones then join one at a time.
func (h Home) startAll(ctx context.Context, n int) []startResult {
	outcomes := make([]startResult, n)
	isNew := make([]bool, n)
	var resuming sync.WaitGroup
	semaphore := make(chan struct{}, resumeAtOnce)
	for i := range outcomes {
		// A peer first writes its settings once it is in a ring, so one without them is new.
		_, err := os.Stat(filepath.Join(h.Dir, peerName(i+1), settings.FileName))
		if isNew[i] = err != nil; !isNew[i] {
			semaphore <- struct{}{}
			resuming.Go(func() {
				outcomes[i] = h.startInRing(ctx, peerName(i+1), false, "")
				<-semaphore
			})
		}
	}
	resuming.Wait()
	for i := range outcomes {
		if isNew[i] {
			inviter := ""
			if at := slices.IndexFunc(outcomes, func(o startResult) bool { return o.status.Admin }); at >= 0 {
				inviter = peerName(at + 1)
			}
			outcomes[i] = h.startInRing(ctx, peerName(i+1), true, inviter)
		}
		if err := outcomes[i].err; err != nil && !hasCode(err, client.Left) {
			return outcomes[:i+1]
		}
	}
	return outcomes
}

func (h Home) startInRing(ctx context.Context, name string, isNew bool, inviter string) startResult {
	status, err := h.Status(ctx, name)
	if !hasCode(err, client.NotRunning) {
		return startResult{status, err}
	}
	var entry Entry
	overrides := settings.Overrides{RepairAfter: new(repairAfter)}
	switch {
	case isNew && inviter == "":
		overrides.Web = new("127.0.0.1:0")
	case isNew:
		entry.Join = inviter
	}
	status, err = h.Start(ctx, name, entry, overrides)
	return startResult{status, err}
}

// successorList is how many successors a peer knows in a ring that has as many.
const successorList = 7

// AwaitWhole returns when the first of peers sees one ordered ring that has
// them all, with the right predecessor and successors on each.
func (h Home) AwaitWhole(ctx context.Context, peers []client.Status) error {
	asker, err := h.Client(peers[0].Name)
	if err != nil {
		return err
	}
	return await(ctx, wholeTimeout, func(ctx context.Context) error {
		dump, err := asker.Dump(ctx, client.DumpRequest{All: true})
		if err == nil {
			err = checkWhole(dump.Peers, peers)
		}
		if err != nil {
			return fmt.Errorf("the ring is not whole: %w", err)
		}
		return nil
	})
}

func checkWhole(tables []client.Table, peers []client.Status) error {
	has := func(id client.ID) bool {
		return slices.ContainsFunc(tables, func(table client.Table) bool { return table.Peer.ID == id })
	}
	for _, peer := range peers {
		if !peer.ClientOnly && !has(peer.ID) {
			return fmt.Errorf("%s is not in it", peer.Name)
		}
	}
	slices.SortFunc(tables, func(a, b client.Table) int { return bytes.Compare(a.Peer.ID[:], b.Peer.ID[:]) })
	n := len(tables)
	for i, table := range tables {
		previous := tables[(i+n-1)%n].Peer
		if n > 1 && (table.Predecessor == nil || table.Predecessor.ID != previous.ID) {
			return fmt.Errorf("%s does not know its predecessor %s", table.Peer.Name, previous.Name)
		}
		for step := range max(len(table.Successors), min(n-1, successorList)) {
			next := tables[(i+1+step)%n].Peer
			if step >= len(table.Successors) || table.Successors[step].ID != next.ID {
				return fmt.Errorf("%s does not have %s as successor %d", table.Peer.Name, next.Name, step+1)
			}
		}
	}
	return nil
}
