// Package owner is a member's own backups, as paths and snapshots: it makes,
// lists, restores, verifies and deletes them.
package owner

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/filetree"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue"
	"github.com/ringvault/ringvault/peer/internal/owner/repository"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

// maxJobs bounds the backups that run at once, and the restores. Further ones wait.
const maxJobs = 4

// Config sets up an Owner.
type Config struct {
	Stock *repository.Stock
	DB    *state.DB
	// Home is left out of every backup.
	Home string
	// KitPrinted reports whether the user has been given a recovery kit.
	KitPrinted func() bool
}

// Owner is safe for concurrent use.
type Owner struct {
	*repository.Stock
	home       string
	kitPrinted func() bool

	needs             *needs
	chores            *chores
	backups, restores *semaphore.Weighted
	// collecting is held by the one deletion that may run.
	collecting timing.Turn
	untidy     timing.Bell
	recounts   chan chan bool
}

// New does no I/O.
func New(cfg Config) *Owner {
	return &Owner{
		Stock: cfg.Stock, home: cfg.Home, kitPrinted: cfg.KitPrinted,
		needs:      &needs{stock: cfg.Stock, shelf: cfg.DB.Shelf("needs"), turn: timing.NewTurn(), broken: map[protocol.FileID]bool{}, weak: map[protocol.FileID]bool{}},
		chores:     &chores{shelf: cfg.DB.Shelf("chores")},
		backups:    semaphore.NewWeighted(maxJobs),
		restores:   semaphore.NewWeighted(maxJobs),
		collecting: timing.NewTurn(),
		recounts:   make(chan chan bool),
	}
}

// Run reads a lost catalogue and index back, and finishes what was broken off, until ctx ends.
func (o *Owner) Run(ctx context.Context) {
	var all sync.WaitGroup
	defer all.Wait()
	all.Go(func() { o.serveRecounts(ctx) })
	all.Go(func() { o.republish(ctx) })
	all.Go(func() { o.introduce(ctx) })
	t := o.Ring.Timing
	for pause := t.Round; ; pause = min(2*pause, t.Rebalance) {
		ring, roster := o.Ring.Changed(), o.Ring.Roster.Changed()
		err := o.Catalogue.Refresh(ctx)
		if err == nil {
			err = o.FillIndex(ctx)
		}
		if err == nil {
			err = o.Catalogue.Confirm(ctx)
		}
		if err == nil && o.Catalogue.Condition().Unheard == 0 {
			break
		}
		o.Ring.Log.Debug("cannot read the catalogue yet", "cause", err)
		if !timing.Pause(ctx, t.Tick, nil) {
			return
		}
		select {
		case <-ring:
		case <-roster:
		case <-time.After(pause):
		case <-ctx.Done():
			return
		}
	}
	for ctx.Err() == nil {
		untidy, ring, roster := o.untidy.Next(), o.Ring.Changed(), o.Ring.Roster.Changed()
		if err := o.tidy(ctx); err != nil && ctx.Err() == nil {
			o.Ring.Log.Warn("cannot delete the chunks that no snapshot needs; it will be tried again", "cause", err)
			timing.Pause(ctx, t.Round, nil)
		} else {
			ring, roster = nil, nil
		}
		select {
		case <-untidy:
		case <-ring: // a failure most often waits for a peer's return,
		case <-roster: // or for its revocation
		case <-time.After(t.Rebalance):
		case <-ctx.Done():
		}
	}
}

// republish gives the ring back any entries of the catalogue that it has lost with all their replicas.
func (o *Owner) republish(ctx context.Context) {
	t := o.Ring.Timing
	for timing.Pause(ctx, t.Settle, nil) {
		changed := o.Ring.Changed()
		if len(o.Catalogue.Snapshots()) > 0 {
			if _, err := o.Catalogue.Republish(ctx); err != nil {
				o.Ring.Log.Debug("cannot store the catalogue again", "cause", err)
				timing.Pause(ctx, t.Rebalance, changed)
				continue
			}
		}
		timing.Pause(ctx, t.Republish, nil)
	}
}

// introduce tells old members of new ones while both are up, so that no deletion has to wait for it.
func (o *Owner) introduce(ctx context.Context) {
	for t := o.Ring.Timing; ctx.Err() == nil; {
		changed, pause := o.Ring.Roster.Changed(), t.Rebalance
		if err := o.Catalogue.Introduce(ctx); err != nil {
			o.Ring.Log.Debug("cannot make the new members known yet", "cause", err)
			pause = t.Reconcile
		}
		timing.Pause(ctx, pause, changed)
	}
}

// consult brings the catalogue and the index up to date for reading. A local
// copy that was never lost is good without the ring.
func (o *Owner) consult(ctx context.Context) (outcome client.Outcome, err error) {
	limited := ctx
	if before := o.Catalogue.Condition(); !before.Stale && !before.Superseded && before.Gap == 0 {
		var cancel context.CancelFunc
		limited, cancel = context.WithTimeout(ctx, o.Ring.Timing.Glance)
		defer cancel()
	}
	err = o.Catalogue.Refresh(limited)
	condition := o.Catalogue.Condition()
	if condition.Stale {
		return outcome, fmt.Errorf("the list of backups has yet to be read back from the ring: %w", o.explain(ctx, err))
	}
	if condition.Gap > 0 {
		outcome.Missing = append(outcome.Missing, gapText(condition))
	}
	if condition.Unheard > 0 {
		outcome.Notices = append(outcome.Notices, unheardText(condition))
	}
	return outcome, context.Cause(ctx)
}

func unheardText(c catalogue.Condition) string {
	return fmt.Sprintf("the list of backups was read back from the ring without %s, which may know of later snapshots", plural(c.Unheard, "peer that is off", "peers that are off"))
}

func gapText(c catalogue.Condition) string {
	return fmt.Sprintf("entry %d of the catalogue is on no reachable peer, so snapshots may be missing; start the peers that are off", c.Gap)
}

// explain adds the next step to errors that have one.
func (o *Owner) explain(ctx context.Context, err error) error {
	hint := ""
	_, tooFew := errors.AsType[*repository.TooFewError](err)
	switch {
	case err == nil:
		return nil
	case errors.Is(err, protocol.ErrRevoked), errors.Is(err, catalogue.ErrAlone) && o.Revoked(ctx):
		return &client.Error{Message: "this member was revoked, so the ring no longer serves it"}
	case errors.Is(err, catalogue.ErrAlone):
		hint = "backups live on other peers: start one, or add one with INVITE and START --join"
	case errors.Is(err, catalogue.ErrSuperseded):
		hint = "use the recovered peer, or recover again with START --recover under a new name"
	case tooFew:
		hint = "start or add peers, lend more space with RECLAIM, or choose a smaller degree"
	default:
		return err
	}
	return &client.Error{Message: err.Error(), Hint: hint}
}

// Revoked asks a few members, since a peer that was shut out may never have got the news.
func (o *Owner) Revoked(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(ctx, o.Ring.Timing.Glance)
	defer cancel()
	peers := o.Ring.Roster.Peers()
	asked := rand.Perm(len(peers))[:min(len(peers), 8)]
	answers := make(chan error, len(asked))
	for _, i := range asked {
		go func() {
			_, err := protocol.Ping.Call(ctx, o.Ring.Transport, peers[i], protocol.None{})
			answers <- err
		}()
	}
	revoked := false
	for range asked {
		revoked = errors.Is(<-answers, protocol.ErrRevoked) || revoked
	}
	return revoked
}

func (o *Owner) fileID(path string) protocol.FileID { return o.Keys.NamePath(path) }

func publicDegree(d protocol.Degree) client.Degree {
	return client.Degree{Data: int(d.Data), Parity: int(d.Parity)}
}

// Degree checks a degree that a user asked for. Zero means three copies.
func Degree(d client.Degree) (protocol.Degree, error) {
	if d == (client.Degree{}) {
		d = client.Degree{Data: 1, Parity: 2}
	}
	degree := protocol.Degree{Data: uint8(d.Data), Parity: uint8(d.Parity)}
	if publicDegree(degree) != d || !degree.Valid() {
		return degree, &client.Error{Code: client.Usage, Message: "a degree is 1 to 16 copies, or data+parity shards that add up to 32 at most"}
	}
	return degree, nil
}

func publicProblems(problems []filetree.Problem) []client.Problem {
	public := make([]client.Problem, len(problems))
	for i, p := range problems {
		public[i] = client.Problem{Path: client.Path(p.Path), Reason: p.Reason}
	}
	return public
}

func relay(progress func(client.Progress)) func(filetree.Progress) {
	return func(p filetree.Progress) { progress(client.Progress(p)) }
}

func plural[N int | int64](n N, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return fmt.Sprintf("%d %s", n, many)
}
