package peer

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/settings"
	"github.com/ringvault/ringvault/peer/internal/api/control"
	"github.com/ringvault/ringvault/peer/internal/api/web"
	"github.com/ringvault/ringvault/peer/internal/member/identity"
	"github.com/ringvault/ringvault/peer/internal/owner/schedule"
	"github.com/ringvault/ringvault/peer/internal/timing"
)

// The causes with which a peer ends itself.
var (
	errStopped = errors.New("the peer is stopping")
	errRestart = errors.New("the peer is starting afresh")
)

// runOnce runs the peer until it stops, moves to another ring, or must open its storage again.
func (s *site) runOnce(ctx context.Context) (err error) {
	// A port in use must be found before a ticket is spent or a setting remembered.
	var door *web.Door
	if s.settings.Web != "" {
		if door, err = s.openWeb(); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, door.Close()) }()
	}
	socket, address, err := s.listen()
	if err != nil {
		return err
	}
	id, hints, err := s.identify(ctx, address)
	if err != nil {
		return errors.Join(err, socket.Close())
	}
	p, err := s.assemble(id, socket, address)
	if err != nil {
		return err
	}
	if s.rewire != nil {
		s.rewire(p)
	}
	var running sync.WaitGroup
	work, stopWork := context.WithCancelCause(context.WithoutCancel(ctx))
	defer func() {
		stopWork(errStopped)
		running.Wait()
		err = errors.Join(err, p.close())
	}()
	running.Go(func() { p.ring.Run(work) })
	if err := s.arrive(ctx, p, hints, socket.LocalAddr().(*net.UDPAddr).Port); err != nil {
		return err
	}
	p.work(work, &running)

	ctx, end := context.WithCancelCause(ctx)
	defer end(nil)
	d := &daemon{site: s, parts: p, end: end, changing: timing.NewTurn()}
	services := control.Services{Daemon: d, Backups: p.owner, Ring: ringService{p.door, p.inspector, p.pairs}, Schedules: scheduleService{p.schedules, p.catalogue}}
	if door != nil {
		services = s.journal.Track(services)
		d.serveWeb(work, door, &running)
	}
	server, err := control.Serve(s.dir, services, s.log)
	if err != nil {
		return err
	}
	running.Go(func() {
		schedule.Runner{Table: p.schedules, Backups: services.Backups, Reachable: p.catalogue.Refresh, Log: s.log}.Run(work)
	})
	running.Go(func() {
		// A peer that went on announcing chunks which it cannot serve would keep them from being repaired.
		for timing.Pause(ctx, 2*s.timing.Round, nil) {
			if p.db.Failure() != nil {
				end(errRestart)
			}
		}
	})
	s.log.Info("the peer is running", "name", s.Name, "id", p.ring.Self.Peer.ID.Short(), "address", address)
	if s.Ready != nil {
		s.Ready(d.status())
	}
	<-ctx.Done()
	s.log.Info("the peer stops")
	if err := server.Close(); err != nil || !errors.Is(context.Cause(ctx), errRestart) {
		return err
	}
	return errRestart
}

// arrive takes the peer into its ring. Only settings with which it got there are remembered.
func (s *site) arrive(ctx context.Context, p *parts, hints []chord.Peer, port int) error {
	if used := p.db.Chunks().Count(); s.settings.ClientOnly && used > 0 {
		return &client.Error{Message: fmt.Sprintf("%s holds %d chunks for others, so it cannot become client-only", s.Name, used), Hint: "START it as before, and RECLAIM 0 first"}
	}
	if err := p.presence.ListLoss(ctx); err != nil {
		return err
	}
	if !s.settings.ClientOnly {
		if err := p.transport.Serve(); err != nil {
			return err
		}
	}
	err := p.presence.Enter(ctx, hints)
	if err != nil {
		return err
	}
	if listing, _ := p.ring.Roster.Member(p.ring.Self.Member); listing.LostRecords {
		if err := p.db.AcknowledgeRebuild(); err != nil {
			s.log.Warn("cannot note that the loss of state.db is known", "cause", err)
		}
	}
	if _, err := settings.Update(s.dir, s.Settings); err != nil && s.Settings != (settings.Overrides{}) {
		return err
	}
	recovering := s.notebook.Read().Recovering
	if err := s.notebook.Update(func(m *identity.Memory) { m.Port, m.Recovering = port, false }); err != nil {
		s.log.Warn("cannot write the peer's memory", "cause", err)
	}
	if !recovering {
		return nil
	}
	// The old peer must be unable to write before anyone hears that the recovery is done.
	for start := time.Now(); ; {
		if err = p.catalogue.Prepare(ctx); err == nil {
			return nil
		}
		if time.Since(start) > s.timing.Stall || !timing.Pause(ctx, s.timing.Tick, nil) {
			return &client.Error{Message: "the membership is back, but not yet the backups: " + err.Error(), Hint: "START the peer again when more of the ring is up"}
		}
	}
}
