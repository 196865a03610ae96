package node

import (
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"path/filepath"
	"strings"
	"sync"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/internal/identity"
	"github.com/ringvault/ringvault/peer/internal/directory"
	"github.com/ringvault/ringvault/peer/internal/events"
	"github.com/ringvault/ringvault/peer/internal/holder"
	"github.com/ringvault/ringvault/peer/internal/impact"
	"github.com/ringvault/ringvault/peer/internal/member/admission"
	"github.com/ringvault/ringvault/peer/internal/member/roster"
	"github.com/ringvault/ringvault/peer/internal/owner"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue"
	"github.com/ringvault/ringvault/peer/internal/owner/repository"
	"github.com/ringvault/ringvault/peer/internal/owner/schedule"
	"github.com/ringvault/ringvault/peer/internal/ring/inspect"
	"github.com/ringvault/ringvault/peer/internal/ring/keyvalue"
	"github.com/ringvault/ringvault/peer/internal/ring/overlay"
	"github.com/ringvault/ringvault/peer/internal/ring/records"
	"github.com/ringvault/ringvault/peer/internal/ring/rollcall"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/peer/internal/status"
	"github.com/ringvault/ringvault/peer/internal/transfer"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

// Parts are the components of one peer. Each is built after those that it uses. The exported ones are those that a test
// needs to make a peer misbehave.
type Parts struct {
	Self     protocol.Holder
	Identity identity.Identity
	DB       *state.DB
	Endpoint *rpc.Endpoint
	Router   *overlay.Router
	Journal  *events.Journal
	// Watch is set once the peer is in its ring.
	Watch *status.Watch

	roster       *roster.Roster
	table        *overlay.Table
	records      *records.Client
	rollcall     rollcall.Caller
	transfer     *transfer.Client
	directory    *directory.Directory
	holder       holder.Holder
	replica      *records.Replica
	inspector    *inspect.Inspector
	pairs        keyvalue.Store
	authority    *admission.Authority
	revoker      *admission.Revoker
	registration *admission.Registration
	impact       impact.Ring
	guard        *impact.Guard
	catalogue    *catalogue.Catalogue
	owner        owner.Owner
	schedules    *schedule.Table
	mirror       schedule.Mirror
}

// assemble builds the parts, which then own socket. With an error, it has closed socket and all that it opened.
func (n *node) assemble(id identity.Identity, socket net.PacketConn, address string) (*Parts, error) {
	p := &Parts{Identity: id, Journal: &n.journal}
	credentials, err := id.Credentials(n.name)
	if err == nil {
		p.schedules, err = schedule.Open(n.cfg.Dir)
	}
	if err == nil {
		p.DB, err = state.Open(n.cfg.Dir, state.Options{Log: n.log, Reserve: n.reserve()})
	}
	if err != nil {
		return nil, errors.Join(err, socket.Close())
	}
	// Zones ignore case: if "House" and "house" were two, STATE would claim that backups survive the loss of either.
	zone := strings.ToLower(strings.TrimSpace(n.settings.Zone))
	p.Self = protocol.Holder{Peer: chord.Peer{ID: credentials.Peer, Addr: address}, Member: credentials.Member, Zone: zone}
	keys, random := chunker.NewKeys(id.Secret), rand.New(n.cfg.Random)
	n.assembleRing(p, credentials, socket, random)
	if err = n.assembleHolder(p, random); err == nil {
		n.assembleMember(p, admission.Member{Credentials: credentials, Self: p.Self, ClientOnly: n.settings.ClientOnly, Chain: id.Chain, Key: keys.Signing()}, portOf(socket), random)
		err = n.assembleOwner(p, keys)
	}
	if err != nil {
		return nil, errors.Join(err, p.close())
	}
	p.handle()
	return p, nil
}

func (n *node) assembleRing(p *Parts, credentials protocol.Credentials, socket net.PacketConn, random *rand.Rand) {
	p.roster = roster.New(credentials.Membership)
	p.table = overlay.NewTable(overlay.TableConfig{Self: p.Self.Peer, ClientOnly: n.settings.ClientOnly, Entries: p.roster.PeersFrom, Seed: random.Uint64(), Log: n.log})
	p.Endpoint = rpc.New(protocol.NewTransport(socket, protocol.TransportConfig{
		Credentials: credentials, Silence: n.cfg.Timing.Silence, Stall: n.cfg.Timing.Stall, UploadLimit: int64(n.settings.LimitUpload), Log: n.log,
		Admit: func(id protocol.Identity) error { return p.roster.Admit(id.Membership) },
		Dead:  p.table.Unreachable, Listed: p.roster.Address,
	}))
	p.Router = overlay.NewRouter(overlay.RouterConfig{Table: p.table, Endpoint: p.Endpoint, Tick: n.cfg.Timing.Tick, NameOf: p.roster.Name, Log: n.log})
	p.records = records.NewClient(p.Router, p.Endpoint)
	p.rollcall = rollcall.Caller{Roster: p.roster, Endpoint: p.Endpoint, Timing: n.cfg.Timing}
	p.transfer = transfer.New(transfer.Config{Router: p.Router, Endpoint: p.Endpoint, Roster: p.roster, NameOf: p.roster.Name, Departing: p.roster.DepartingPeers, Timing: n.cfg.Timing, Log: n.log})
}

// assembleHolder builds all that the peer keeps for others: bodies, the list of their holders, and records.
func (n *node) assembleHolder(p *Parts, random *rand.Rand) (err error) {
	tombstones := records.Tombstones{DB: p.DB.Records()}
	p.directory = directory.New(directory.Config{
		Self: p.Self, Roster: p.roster, Table: p.table, Endpoint: p.Endpoint, Transfer: p.transfer, Tombstones: tombstones,
		Report: n.journal.Record, Timing: n.cfg.Timing, Random: random, Log: n.log,
	})
	p.holder = holder.New(holder.Config{
		Self: p.Self, Chunks: p.DB.Chunks(), Capacity: n.settings.Capacity, ScrubPlace: p.DB.Shelf("scrub"), Inventories: p.DB.Shelf("inventories"),
		Tombstones: tombstones,
		Records:    p.records, Table: p.table, Router: p.Router, Endpoint: p.Endpoint, Transfer: p.transfer, NameOf: p.roster.Name,
		Report: n.journal.Record, Timing: n.cfg.Timing, Random: random, Log: n.log,
	})
	p.replica, err = records.Open(records.Config{
		Self: p.Self, DB: p.DB.Records(), Roster: p.roster, Table: p.table, Endpoint: p.Endpoint, Client: p.records,
		Timing: n.cfg.Timing, Random: random, Log: n.log,
		OnTombstones: func(ctx context.Context, tombstones []protocol.Record) error {
			p.directory.Delete(ctx, tombstones)
			return p.holder.Store.Delete(ctx, tombstones)
		},
	})
	return err
}

func (n *node) assembleMember(p *Parts, member admission.Member, port int, random *rand.Rand) {
	p.pairs = keyvalue.Store{Records: p.records, Key: member.Key}
	p.inspector = inspect.New(inspect.Config{
		Self: p.Self, ClientOnly: member.ClientOnly, Roster: p.roster, Table: p.table, Router: p.Router, Endpoint: p.Endpoint,
		Space: p.holder.Reclaimer.Space, Timing: n.cfg.Timing,
	})
	p.authority = admission.NewAuthority(admission.AuthorityConfig{
		Member: member, Roster: p.roster, Tickets: p.DB.Shelf("tickets"), Dial: n.dial, Report: n.journal.Record,
	})
	p.impact = impact.Ring{Self: p.Self, Roster: p.roster, Endpoint: p.Endpoint, Transfer: p.transfer, Timing: n.cfg.Timing, Log: n.log}
	p.guard = impact.NewGuard(p.impact)
	p.revoker = admission.NewRevoker(admission.RevokerConfig{
		Member: member, Roster: p.roster, Records: p.replica, Table: p.table, Endpoint: p.Endpoint, Guard: p.guard, Timing: n.cfg.Timing, Log: n.log,
	})
	p.registration = admission.NewRegistration(admission.RegistrationConfig{
		Member: member, Port: port, Rebuilt: p.DB.Rebuilt(), Capacity: n.settings.Capacity, Memory: n.memory, Roster: p.roster, Records: p.replica,
		Table: p.table, Router: p.Router, Endpoint: p.Endpoint, Timing: n.cfg.Timing, Random: random, Log: n.log,
	})
}

func (n *node) assembleOwner(p *Parts, keys *chunker.Keys) (err error) {
	p.catalogue, err = catalogue.Open(catalogue.Config{
		Keys: keys, Self: p.Self, Roster: p.roster, Endpoint: p.Endpoint, Records: p.records, Replica: p.replica,
		DB: p.DB, Recovering: n.memory.Read().Recovering, Timing: n.cfg.Timing, Log: n.log,
	})
	if err != nil {
		return err
	}
	repo := repository.New(repository.Config{
		Keys: keys, Self: p.Self.Member, Index: p.DB.Index(), Catalogue: p.catalogue, Roster: p.roster, Transfer: p.transfer, Timing: n.cfg.Timing, Log: n.log,
	})
	p.mirror = schedule.Mirror{Table: p.schedules, Catalogue: p.catalogue, Log: n.log}
	p.owner = owner.New(owner.Config{
		Keys: keys, DB: p.DB, Catalogue: p.catalogue, Repository: repo, Roster: p.roster, Records: p.records, Table: p.table, Transfer: p.transfer,
		Home: filepath.Dir(n.cfg.Dir), KitPrinted: func() bool { return n.memory.Read().KitPrinted }, Revoked: p.registration.Revoked,
		Scheduled: p.mirror.Rules, Report: n.journal.Record, Timing: n.cfg.Timing, Log: n.log,
	})
	return nil
}

// start begins the work that runs in the background once the peer is in its ring.
func (p *Parts) start(ctx context.Context, clientOnly bool, running *sync.WaitGroup) {
	p.table.Open()
	loops := append(p.owner.Loops(), p.mirror.Run, p.registration.Run, p.revoker.Run, p.replica.Run)
	if clientOnly {
		loops = append(loops, p.replica.Follow)
	} else {
		loops = append(append(loops, p.directory.Run), p.holder.Loops()...)
	}
	for _, loop := range loops {
		running.Go(func() { loop(ctx) })
	}
}

// reachable fails unless another peer of the ring answers.
func (p *Parts) reachable(ctx context.Context) error {
	_, err := p.catalogue.Refresh(ctx)
	return err
}

func (p *Parts) close() error { return errors.Join(p.Endpoint.Close(), p.DB.Close()) }

// largestReserve caps the default reserve, which is a twentieth of the disk.
const largestReserve = 2 << 30

// reserve is the disk space that others' chunks must leave free.
func (n *node) reserve() int64 {
	if n.settings.Reserve > 0 {
		return int64(n.settings.Reserve)
	}
	return min(diskSize(n.cfg.Dir)/20, largestReserve)
}
