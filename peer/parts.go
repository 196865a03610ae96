package peer

import (
	"context"
	"errors"
	"net"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/peer/internal/directory"
	"github.com/ringvault/ringvault/peer/internal/holder"
	"github.com/ringvault/ringvault/peer/internal/member/admission"
	"github.com/ringvault/ringvault/peer/internal/member/identity"
	"github.com/ringvault/ringvault/peer/internal/member/roster"
	"github.com/ringvault/ringvault/peer/internal/neighbour"
	"github.com/ringvault/ringvault/peer/internal/owner"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue"
	"github.com/ringvault/ringvault/peer/internal/owner/repository"
	"github.com/ringvault/ringvault/peer/internal/owner/schedule"
	"github.com/ringvault/ringvault/peer/internal/ring/inspect"
	"github.com/ringvault/ringvault/peer/internal/ring/keyvalue"
	"github.com/ringvault/ringvault/peer/internal/ring/overlay"
	"github.com/ringvault/ringvault/peer/internal/ring/records"
	"github.com/ringvault/ringvault/peer/internal/transfer"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

// parts are the packages of one peer, wired together.
type parts struct {
	id        identity.Identity
	db        *state.DB
	transport *protocol.Transport
	ring      *overlay.Overlay
	records   *records.Store
	mover     *transfer.Mover
	door      *admission.Door
	presence  *admission.Presence
	inspector *inspect.Inspector
	pairs     keyvalue.Store

	directory *directory.Directory
	holder    *holder.Holder
	lender    *holder.Lender
	announcer *holder.Announcer
	scrubber  *holder.Scrubber
	neighbour *neighbour.Watch

	catalogue *catalogue.Catalogue
	owner     *owner.Owner
	schedules *schedule.Table
}

// assemble takes over socket. With an error, it has closed all that it opened.
func (s *site) assemble(id identity.Identity, socket *net.UDPConn, address string) (_ *parts, err error) {
	p := &parts{id: id}
	s.timing.RepairAfter = s.settings.RepairAfter
	credentials, err := id.Credentials(s.Name)
	if err == nil {
		p.schedules, err = schedule.Open(s.dir)
	}
	if err == nil {
		p.db, err = state.Open(s.dir, state.Options{Log: s.log, Reserve: s.reserve()})
	}
	if err != nil {
		return nil, errors.Join(err, socket.Close())
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, p.close())
		}
	}()
	s.connect(p, credentials, socket, address)
	if p.records, err = records.New(p.ring, p.db.Records()); err != nil {
		return nil, err
	}
	keys := chunker.NewKeys(id.Secret)
	p.mover = transfer.New(p.ring)
	p.pairs = keyvalue.Store{Records: p.records, Key: keys.Signing()}
	membership := admission.Config{
		Ring: p.ring, Records: p.records, Chain: id.Chain, Key: keys.Signing(),
		Credentials: credentials, Notebook: s.notebook, Tickets: p.db.Shelf("tickets"),
	}
	p.door, p.presence = admission.NewDoor(membership), admission.NewPresence(membership, socket.LocalAddr().(*net.UDPAddr).Port, p.db.Rebuilt())
	s.assembleHolder(p)
	p.catalogue, err = catalogue.Open(catalogue.Config{Keys: keys, Ring: p.ring, Records: p.records, DB: p.db, Recovering: s.notebook.Read().Recovering})
	if err != nil {
		return nil, err
	}
	p.owner = owner.New(owner.Config{
		Stock: repository.New(repository.Config{Keys: keys, Ring: p.ring, Records: p.records, Mover: p.mover, Index: p.db.Index(), Catalogue: p.catalogue}),
		DB:    p.db, Home: s.Home,
		KitPrinted: func() bool { return s.notebook.Read().KitPrinted },
	})
	return p, nil
}

func (s *site) connect(p *parts, credentials protocol.Credentials, socket *net.UDPConn, address string) {
	members := roster.New(credentials.Membership)
	var ring atomic.Pointer[overlay.Overlay] // the transport and the overlay each need the other
	p.transport = protocol.NewTransport(socket, protocol.TransportConfig{
		Credentials: credentials, Silence: s.timing.Silence, Stall: s.timing.Stall, UploadLimit: int64(s.settings.LimitUpload), Log: s.log,
		Admit:  func(id protocol.Identity) error { return members.Admit(id.Membership) },
		Dead:   func(peer chord.Peer) { ring.Load().Unreachable(peer) },
		Listed: members.Address,
	})
	// Taking House and house for two zones would have STATE promise what no backup survives.
	zone := strings.ToLower(strings.TrimSpace(s.settings.Zone))
	p.ring = overlay.New(overlay.Config{
		Self:       protocol.Holder{Peer: chord.Peer{ID: credentials.Peer, Addr: address}, Member: credentials.Member, Zone: zone},
		ClientOnly: s.settings.ClientOnly, Transport: p.transport, Roster: members, Timing: s.timing, Log: s.log,
	})
	ring.Store(p.ring)
}

func (s *site) assembleHolder(p *parts) {
	chunks := p.db.Chunks()
	p.neighbour = neighbour.New(p.ring, chunks)
	p.directory = directory.New(p.ring, p.records, p.mover)
	p.holder = holder.New(holder.Config{Ring: p.ring, Chunks: chunks, Records: p.records, Mover: p.mover, Took: p.neighbour.Took})
	p.lender = holder.NewLender(p.holder, s.settings.Capacity)
	p.announcer = holder.NewAnnouncer(p.holder)
	p.scrubber = holder.NewScrubber(p.holder, p.db.Shelf("scrub"))
	p.records.Buried = func(ctx context.Context, tombstones []protocol.Record) error {
		p.directory.Bury(ctx, tombstones)
		return p.holder.Bury(tombstones)
	}
	p.inspector = inspect.New(p.ring, func() protocol.Space {
		return protocol.Space{Capacity: int64(p.lender.Capacity()), Used: chunks.Used(), Room: chunks.Room()}
	})
}

// work starts what runs in the background once the peer is in its ring.
func (p *parts) work(ctx context.Context, running *sync.WaitGroup) {
	p.ring.Open()
	loops := []func(context.Context){p.presence.Run, p.records.Run, p.owner.Run}
	if !p.ring.ClientOnly {
		loops = append(loops, p.directory.Run, p.holder.Run, p.lender.Run, p.announcer.Run, p.scrubber.Run, p.neighbour.Run)
	}
	for _, loop := range loops {
		running.Go(func() { loop(ctx) })
	}
}

func (p *parts) close() error { return errors.Join(p.transport.Close(), p.db.Close()) }
