// Package local runs peers as background processes of this machine: one at a time, as a whole ring,
// or for the demonstration. It keeps no list of processes, and finds a peer through its control
// socket, so any later command can stop what an earlier one started.
package local

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/home"
	"github.com/ringvault/ringvault/internal/textfile"
)

const (
	statusTimeout = 10 * time.Second
	startTimeout  = 10 * time.Minute // recovery, or a check of damaged files, comes before readiness
	stopTimeout   = time.Minute
	wholeTimeout  = 2 * time.Minute
	pollInterval  = 20 * time.Millisecond
)

// MaxCode is the largest size in bytes of a file that holds a ticket or a kit.
const MaxCode = 64 << 10

// Home is a directory of peers, with the program that starts them. It holds no other state, so it
// may be copied and shared. Up and Ensure exclude each other, across processes too, with a lock
// file.
type Home struct {
	Dir string
	// Binary is the path of testapp.
	Binary string
}

// Client gives a client of the named peer.
func (h Home) Client(name string) (*client.Client, error) {
	dir, err := home.Dir(h.Dir, name)
	if err != nil {
		return nil, err
	}
	return client.New(dir), nil
}

// Status asks the named peer who it is, and does not wait long for one that hangs.
func (h Home) Status(ctx context.Context, name string) (client.Status, error) {
	peer, err := h.Client(name)
	if err != nil {
		return client.Status{}, err
	}
	bounded, cancel := context.WithTimeout(ctx, statusTimeout)
	defer cancel()
	status, err := peer.Status(bounded)
	if errors.Is(err, context.DeadlineExceeded) && ctx.Err() == nil {
		err = fmt.Errorf("%s is running but has not answered for %v", name, statusTimeout)
	}
	return status, err
}

// ReadTicket gives the content of the file that arg names. Any other arg, such
// as a ticket or the name of a peer of the home, comes back as it is.
func (h Home) ReadTicket(arg string) (string, error) {
	names, err := home.Peers(h.Dir)
	if err != nil || slices.Contains(names, arg) {
		return arg, err
	}
	info, err := os.Stat(arg)
	if err == nil && !info.IsDir() {
		text, err := textfile.Read(arg, MaxCode)
		if err == nil && strings.TrimSpace(text) == "" {
			err = fmt.Errorf("%s is empty: it holds no ticket", arg)
		}
		return strings.TrimSpace(text), err
	}
	if errors.Is(err, fs.ErrNotExist) && strings.ContainsRune(arg, os.PathSeparator) {
		return "", fmt.Errorf("cannot read the ticket: %w", err)
	}
	return arg, nil
}

// running gives the status of each of the named peers that answers, in the same order.
func (h Home) running(ctx context.Context, names []string) []client.Status {
	all := make([]client.Status, len(names))
	var asking sync.WaitGroup
	for i, name := range names {
		asking.Go(func() {
			if status, err := h.Status(ctx, name); err == nil {
				all[i] = status
			}
		})
	}
	asking.Wait()
	return slices.DeleteFunc(all, func(s client.Status) bool { return s.Name == "" })
}

// Inviter gives the first running peer of the home that can invite the named one, which is running, to another ring.
func (h Home) Inviter(ctx context.Context, name string) (client.Status, error) {
	self, err := h.Status(ctx, name)
	if err != nil {
		return client.Status{}, err
	}
	names, err := home.Peers(h.Dir)
	if err != nil {
		return client.Status{}, err
	}
	for _, other := range h.running(ctx, names) {
		if other.Admin && other.Ring != self.Ring {
			return other, nil
		}
	}
	return client.Status{}, &client.Error{
		Message: "no running peer of this home can invite " + name + " to another ring",
		Hint:    "get a ticket with INVITE on a member of the ring, and give it to JOIN",
	}
}

// Join moves a running peer that is alone into a ring. The target is a ticket, or the name of a peer of the home.
func (h Home) Join(ctx context.Context, name, target string) (client.Status, error) {
	if _, err := h.Status(ctx, name); err != nil {
		return client.Status{}, err
	}
	names, err := home.Peers(h.Dir)
	if err != nil {
		return client.Status{}, err
	}
	if slices.Contains(names, target) {
		inviter, err := h.Client(target)
		if err != nil {
			return client.Status{}, err
		}
		// The peers of one home belong to one user, so each is made an admin, as START does.
		invitation, err := inviter.Invite(ctx, client.InviteRequest{Admin: true, ValidFor: time.Hour})
		if err != nil {
			return client.Status{}, err
		}
		target = invitation.Ticket
	}
	peer, err := h.Client(name)
	if err != nil {
		return client.Status{}, err
	}
	return peer.Join(ctx, target)
}

func hasCode(err error, code client.Code) bool {
	return err != nil && client.AsError(err).Code == code
}

// await repeats check until it passes. If limit passes first, it returns check's last error.
func await(ctx context.Context, limit time.Duration, check func(context.Context) error) error {
	bounded, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	var last error
	for pause := pollInterval / 4; ; pause = min(2*pause, 10*pollInterval) {
		err := check(bounded)
		if err == nil {
			return nil
		}
		if last == nil || bounded.Err() == nil {
			last = err
		}
		select {
		case <-time.After(pause):
		case <-bounded.Done():
			if ctx.Err() != nil {
				return ctx.Err()
			}
			return fmt.Errorf("after %v, %w", limit, last)
		}
	}
}
