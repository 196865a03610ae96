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

// Up starts or resumes peer1 to peerN, and returns once their ring is whole. It refuses a home that has a real ring.
func (h Home) Up(ctx context.Context, n int) (ring Ring, err error) {
	if n < 1 || n > MaxPeers {
		return Ring{}, &client.Error{Code: client.Usage, Message: fmt.Sprintf("a local ring has from 1 to %d peers, not %d", MaxPeers, n)}
	}
	// The home is checked before the lock is taken too, since that makes a file in it.
	if _, err := h.trialFolders(); err != nil {
		return Ring{}, err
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
	if _, err := h.Status(ctx, name); hasCode(err, client.NotRunning) {
		if _, err := h.trialFolders(); err != nil {
			return Ring{}, err
		}
	}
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
	all, err := h.trialFolders()
	if err != nil {
		return Ring{}, err
	}
	outcomes, err := h.startAll(ctx, n, all)
	if err != nil {
		return Ring{}, err
	}
	for i, outcome := range outcomes {
		name, status, err := peerName(i+1), outcome.status, outcome.err
		switch {
		case hasCode(err, client.Left) && status.Name != "":
			ring.Notices = append(ring.Notices, name+" was revoked, and is no part of the ring; stop it with: testapp "+name+" STOP")
		case errors.Is(err, errRevoked):
			ring.Notices = append(ring.Notices, name+" was revoked, and stays down")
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

var errRevoked = &client.Error{Code: client.Left, Message: "the member was revoked"}

// startResult is how the start of one peer went. It is zero until that was tried.
type startResult struct {
	// status is set if the peer is running.
	status client.Status
	// started is false for a peer that was running before.
	started bool
	err     error
}

// startAll starts peer1 to peerN. It first resumes those that have run before, and new ones then join one at a time.
func (h Home) startAll(ctx context.Context, n int, all folders) ([]startResult, error) {
	outcomes := make([]startResult, n)
	var sure, doubtful, fresh []int
	for i := range outcomes {
		// A peer first writes its settings once it is in a ring, so one without them is new.
		if _, err := os.Stat(filepath.Join(h.Dir, peerName(i+1), settings.FileName)); err != nil {
			fresh = append(fresh, i)
		} else if all.mayBeRevoked(peerName(i + 1)) {
			doubtful = append(doubtful, i)
		} else {
			sure = append(sure, i)
		}
	}
	h.resume(ctx, sure, outcomes)
	if len(doubtful) > 0 {
		// If no other peer is running, the doubtful ones have to be started, and asked about each other.
		if len(runningOf(outcomes)) == 0 {
			h.resume(ctx, doubtful, outcomes)
		}
		if err := h.excludeRevoked(ctx, all, outcomes); err != nil {
			return nil, err
		}
		h.resume(ctx, doubtful, outcomes)
	}
	for i := range outcomes {
		if slices.Contains(fresh, i) {
			entry, overrides := Entry{}, settings.Overrides{RepairAfter: new(repairAfter)}
			if at := slices.IndexFunc(outcomes, func(o startResult) bool { return o.err == nil && o.status.Admin }); at >= 0 {
				entry.Join = peerName(at + 1)
			} else {
				overrides.Web = new("127.0.0.1:0")
			}
			outcomes[i] = h.startUnlessRunning(ctx, peerName(i+1), entry, overrides)
		}
		if err := outcomes[i].err; err != nil && !hasCode(err, client.Left) {
			return outcomes[:i+1], nil
		}
	}
	return outcomes, nil
}

// resume starts the peers that were not tried yet, with their own settings. It does so concurrently, since each would otherwise wait for
// neighbours that are still down.
func (h Home) resume(ctx context.Context, group []int, outcomes []startResult) {
	var resuming sync.WaitGroup
	semaphore := make(chan struct{}, resumeAtOnce)
	for _, i := range group {
		if outcomes[i] == (startResult{}) {
			semaphore <- struct{}{}
			resuming.Go(func() {
				outcomes[i] = h.startUnlessRunning(ctx, peerName(i+1), Entry{}, settings.Overrides{})
				<-semaphore
			})
		}
	}
	resuming.Wait()
}

func runningOf(outcomes []startResult) (running []client.Status) {
	for _, o := range outcomes {
		if o.err == nil && o.status.Name != "" {
			running = append(running, o.status)
		}
	}
	return running
}

// excludeRevoked marks the peers that the running ones know to be revoked, and stops any of them that Up has started.
func (h Home) excludeRevoked(ctx context.Context, all folders, outcomes []startResult) error {
	revoked, err := h.revoked(ctx, runningOf(outcomes))
	for i, o := range outcomes {
		name := peerName(i + 1)
		if !slices.ContainsFunc(all, func(f folder) bool { return f.name == name && revoked[f.Member] }) {
			continue
		}
		if o.started && o.err == nil {
			err = errors.Join(err, h.Stop(ctx, name))
		}
		outcomes[i] = startResult{err: errRevoked}
		if running := h.running(ctx, []string{name}); len(running) > 0 {
			outcomes[i].status = running[0]
		}
	}
	return err
}

func (h Home) startUnlessRunning(ctx context.Context, name string, entry Entry, overrides settings.Overrides) startResult {
	status, err := h.Status(ctx, name)
	if !hasCode(err, client.NotRunning) {
		return startResult{status: status, err: err}
	}
	status, err = h.Start(ctx, name, entry, overrides)
	return startResult{status: status, started: true, err: err}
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
