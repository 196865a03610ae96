package local

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"time"

	"github.com/gofrs/flock"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/home"
	"github.com/ringvault/ringvault/internal/settings"
)

const (
	// DefaultPeers is the size of a local ring: an owner, and holders for 4+2.
	DefaultPeers = 7
	// MaxPeers keeps a slip of the finger from filling the machine with processes.
	MaxPeers = 256

	repairAfter = 3 * time.Second
)

// Ring is a whole ring on this machine.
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
	err = h.exclusively(ctx, func() (err error) {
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
	err = h.exclusively(ctx, func() error {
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

// exclusively keeps two commands from bringing the same ring up at once.
func (h Home) exclusively(ctx context.Context, do func() error) error {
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
	known, err := home.Peers(h.Dir)
	if err != nil {
		return Ring{}, err
	}
	ring := Ring{Outcome: client.Outcome{Missing: []string{}, Notices: []string{}}}
	for number := 1; number <= n; number++ {
		name := peerName(number)
		status, err := h.Status(ctx, name)
		if hasCode(err, client.NotRunning) {
			status, err = h.startInRing(ctx, name, !slices.Contains(known, name), ring.Peers)
		}
		switch {
		case hasCode(err, client.Left):
			ring.Notices = append(ring.Notices, name+" has left the ring, and stays down")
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

func (h Home) startInRing(ctx context.Context, name string, isNew bool, running []client.Status) (client.Status, error) {
	var entry Entry
	overrides := settings.Overrides{RepairAfter: new(repairAfter)}
	switch {
	case isNew && len(running) == 0:
		overrides.Web = new("127.0.0.1:0")
	case isNew:
		entry.Join = running[0].Name
	}
	return h.Start(ctx, name, entry, overrides)
}
