// Package node is one running peer. It builds the parts, gives each what it needs, connects messages to their handlers,
// and starts and stops the whole. The network, the log, randomness and the control socket are passed in, so the same
// code runs as a daemon and in the in-memory ring of the tests.
package node

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"net"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/identity"
	"github.com/ringvault/ringvault/internal/settings"
	"github.com/ringvault/ringvault/peer/internal/api/control"
	"github.com/ringvault/ringvault/peer/internal/api/web"
	"github.com/ringvault/ringvault/peer/internal/events"
	"github.com/ringvault/ringvault/peer/internal/owner/schedule"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/protocol"
)

// The causes with which a peer ends itself.
var (
	errStopped = errors.New("the peer is stopping")
	errRestart = errors.New("the peer is starting afresh")
)

// Config sets up a peer. All fields but Overrides, Entry, Ready and Wired must be set.
type Config struct {
	// Dir is the peer's folder, which the caller has locked. Its name is the peer's, and its parent is the home.
	Dir string
	// Overrides are laid over the settings in the folder, and remembered once the peer has started.
	Overrides settings.Overrides
	Entry     Entry
	Timing    timing.Timing
	Random    Random
	Log       io.Writer
	// ListenUDP opens a socket. A nil address, or port 0, leaves the choice to it.
	ListenUDP func(*net.UDPAddr) (net.PacketConn, error)
	// Siblings lists the peers of the home that are running.
	Siblings func(context.Context) ([]Sibling, error)
	// Serve offers the peer's services to its user until the result is closed. It is called again after JOIN.
	Serve func(control.Services, *slog.Logger) (io.Closer, error)
	// Ready is called once, when the peer takes requests.
	Ready func(client.Status)
	// Wired is called before the peer answers any other peer. A test may replace handlers in it.
	Wired func(*Parts)
}

// Random gives a peer its keys, through Read, and its random choices. It must be safe for concurrent use.
type Random interface {
	io.Reader
	rand.Source
}

// node has the state that lasts for a whole Run. The Parts do not: JOIN and a storage failure have them built anew.
type node struct {
	cfg      Config
	name     string
	settings settings.Settings
	memory   *identity.MemoryFile
	log      *slog.Logger
	journal  events.Journal
	// webPort is 0 until the web page has been opened.
	webPort int
	// recovery tells the user what a recovery in this run has given back, and what it could not.
	recovery string
}

// Run runs a peer until ctx ends or it is told to stop, and then returns nil.
func Run(ctx context.Context, cfg Config) error {
	stored, err := settings.Load(cfg.Dir)
	if err != nil {
		return err
	}
	n := &node{cfg: cfg, name: filepath.Base(cfg.Dir), settings: stored.With(cfg.Overrides)}
	n.cfg.Timing.RepairAfter = n.settings.RepairAfter
	file := slog.NewTextHandler(cfg.Log, &slog.HandlerOptions{Level: n.settings.LogLevel})
	n.log, n.journal.Log = slog.New(slog.NewMultiHandler(file, n.journal.Handler())), slog.New(file)
	if n.memory, err = identity.OpenMemory(cfg.Dir); errors.Is(err, protocol.ErrNewerFormat) {
		return err
	} else if err != nil {
		n.log.Warn("the peer's memory of its ring is lost", "cause", err)
	}
	if n.memory.Read().Left {
		return &client.Error{Code: client.Left, Message: fmt.Sprintf("%s has left its ring for good", n.name), Hint: fmt.Sprintf("remove %s to use the name again, but only if you have its kit or want none of its backups", cfg.Dir)}
	}
	for {
		switch err := n.runOnce(ctx); {
		case errors.Is(err, errRestart):
			n.cfg.Overrides, n.cfg.Entry, n.cfg.Ready = settings.Overrides{}, Entry{}, nil
		case ctx.Err() != nil && errors.Is(err, context.Cause(ctx)):
			return nil
		default:
			return err
		}
	}
}

// runOnce runs the peer until it stops, moves to another ring, or must open its storage again.
func (n *node) runOnce(ctx context.Context) (err error) {
	// A port in use must be found before a ticket is spent or a setting remembered.
	var page *web.Listener
	if n.settings.Web != "" {
		if page, err = n.openWeb(); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, page.Close()) }()
	}
	socket, address, err := n.listen()
	if err != nil {
		return err
	}
	before := n.settings
	id, hints, err := n.identify(ctx, address)
	if err != nil {
		return errors.Join(err, socket.Close())
	}
	if n.settings.ClientOnly != before.ClientOnly || n.settings.Listen != before.Listen {
		// A recovery has given the member back a role that needs another socket.
		if err := socket.Close(); err != nil {
			return err
		}
		if socket, address, err = n.listen(); err != nil {
			return err
		}
	}
	p, err := n.assemble(id, socket, address)
	if err != nil {
		return err
	}
	if n.cfg.Wired != nil {
		n.cfg.Wired(p)
	}
	var running sync.WaitGroup
	work, stopWork := context.WithCancelCause(context.WithoutCancel(ctx))
	defer func() {
		stopWork(errStopped)
		running.Wait()
		err = errors.Join(err, p.close())
	}()
	running.Go(func() { p.Router.Run(work) })
	if err := n.enterRing(ctx, p, hints, portOf(socket)); err != nil {
		return err
	}
	if err := p.mirror.Adopt(); err != nil {
		n.log.Warn("cannot take the schedules from the ring", "cause", err)
	}
	p.start(work, n.settings.ClientOnly, &running)

	ctx, end := context.WithCancelCause(ctx)
	defer end(nil)
	d := &daemon{node: n, Parts: p, end: end, changing: semaphore.NewWeighted(1)}
	services := control.Services{
		Daemon: d, Backups: control.Watched(p.owner, p.rollcall), Removals: d,
		Ring: ringService{p.authority, p.inspector, p.pairs}, Schedules: scheduleService{p.mirror, p.catalogue, p.owner, n.cfg.Timing},
		Roles: roleService{p.inspector, p.revoker},
	}.Tracked(&n.journal)
	d.watchStatus(work, &running)
	if page != nil {
		d.serveWeb(work, page, &running)
	}
	server, err := n.cfg.Serve(services, n.log)
	if err != nil {
		return err
	}
	running.Go(func() {
		schedule.Runner{Table: p.schedules, Backups: p.owner, Reachable: p.reachable, Journal: &n.journal, Log: n.log}.Run(work)
	})
	running.Go(func() {
		// The peer restarts when its storage fails. Announcing chunks that it cannot serve would prevent their repair.
		for timing.Pause(ctx, 2*n.cfg.Timing.Round) {
			if p.DB.Failure() != nil {
				end(errRestart)
			}
		}
	})
	n.log.Info("the peer is running", "name", n.name, "id", p.Self.Peer.ID.Short(), "address", address)
	if n.cfg.Ready != nil {
		status := d.status()
		status.Recovery = n.recovery
		n.cfg.Ready(status)
	}
	<-ctx.Done()
	n.log.Info("the peer stops")
	if err := server.Close(); err != nil || !errors.Is(context.Cause(ctx), errRestart) {
		return err
	}
	return errRestart
}

// enterRing takes the peer into its ring. It saves the overrides of the settings only once that has succeeded.
func (n *node) enterRing(ctx context.Context, p *Parts, hints []chord.Peer, port int) error {
	if used := p.DB.Chunks().Count(); n.settings.ClientOnly && used > 0 {
		return &client.Error{Message: fmt.Sprintf("%s holds %d chunks for others, so it cannot become client-only", n.name, used), Hint: "START it as before, and RECLAIM 0 first"}
	}
	// With a kit, a ticket only names peers to ask.
	if n.cfg.Entry.Kit == "" {
		if err := p.checkTicketRole(ctx, n.cfg.Entry.Join, slices.Concat(hints, p.roster.Peers())); err != nil {
			return err
		}
	}
	if err := p.registration.ListLoss(ctx); err != nil {
		return err
	}
	if !n.settings.ClientOnly {
		if err := p.Endpoint.Serve(); err != nil {
			return err
		}
	}
	err := p.registration.Enter(ctx, hints)
	if err != nil {
		return err
	}
	if listing, _ := p.roster.Member(p.Self.Member); listing.LostRecords {
		if err := p.DB.AcknowledgeRebuild(); err != nil {
			n.log.Warn("cannot note that the loss of state.db is known", "cause", err)
		}
	}
	if _, err := settings.Update(n.cfg.Dir, n.cfg.Overrides); err != nil && n.cfg.Overrides != (settings.Overrides{}) {
		return err
	}
	recovering := n.memory.Read().Recovering
	if err := n.memory.Update(func(m *identity.Memory) { m.Port, m.Recovering = port, false }); err != nil {
		n.log.Warn("cannot write the peer's memory", "cause", err)
	}
	if !recovering {
		return nil
	}
	// The catalogue must have been read back before the recovery is reported done.
	for start := time.Now(); ; {
		if _, err = p.catalogue.Prepare(ctx); err == nil {
			return nil
		}
		if time.Since(start) > n.cfg.Timing.Stall || !timing.Pause(ctx, n.cfg.Timing.Tick) {
			return &client.Error{Message: "the membership is back, but not yet the backups: " + err.Error(), Hint: "START the peer again when more of the ring is up"}
		}
	}
}
