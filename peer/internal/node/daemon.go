package node

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/identity"
	"github.com/ringvault/ringvault/peer/internal/api/control"
	"github.com/ringvault/ringvault/peer/internal/member/admission"
	"github.com/ringvault/ringvault/peer/internal/ring/inspect"
	"github.com/ringvault/ringvault/peer/internal/ring/keyvalue"
	"github.com/ringvault/ringvault/protocol"
)

// kitAddresses is how many peers a kit names. Each one makes the kit longer to copy by hand.
const kitAddresses = 6

// daemon answers the requests that concern the peer as a whole. It implements control.Daemon.
type daemon struct {
	*node
	*Parts
	end context.CancelCauseFunc
	// changing is held by RECLAIM, LEAVE and JOIN.
	changing *semaphore.Weighted
	webURL   string
}

func (d *daemon) status() client.Status {
	self := d.Endpoint.Self()
	return client.Status{
		Name: d.name, ID: client.ID(self.Peer), Address: d.Self.Peer.Addr, PID: os.Getpid(), Web: d.webURL,
		Member: client.ID(self.Member), Ring: client.ID(self.Ring), Zone: d.Self.Zone, Admin: d.roster.Admin(), ClientOnly: d.settings.ClientOnly,
	}
}

func (d *daemon) Status(context.Context) (client.Status, error) { return d.status(), nil }

func (d *daemon) Stop(context.Context) error {
	d.end(errStopped)
	return nil
}

func (d *daemon) Scrub(ctx context.Context, progress control.Progress) (client.ScrubResult, error) {
	began := time.Now()
	result, err := d.holder.Scrubber.All(ctx, progress)
	if err == nil && result.Bad == 0 {
		d.Watch.Scrubbed(began)
	}
	return result, err
}

// mayHaveBackups reports whether the member has snapshots, or the catalogue is not known in full.
func (d *daemon) mayHaveBackups() bool {
	condition := d.catalogue.Condition()
	return len(d.catalogue.Snapshots()) > 0 || condition.Stale || condition.Gaps > 0 || len(condition.Unheard) > 0
}

// alone reports whether the ring has no other member.
func (d *daemon) alone() bool {
	for _, m := range d.roster.Members() {
		if m.Member != d.Self.Member && !m.Left && !m.Revoked {
			return false
		}
	}
	return len(d.table.Successors()) == 0
}

func (d *daemon) Kit(ctx context.Context) (client.KitResult, error) {
	result, err := d.PreviewKit(ctx)
	if err != nil {
		return result, err
	}
	return result, d.memory.Update(func(m *identity.Memory) { m.KitPrinted = true })
}

func (d *daemon) PreviewKit(ctx context.Context) (client.KitResult, error) {
	members, err := d.inspector.Members(ctx)
	if err != nil {
		return client.KitResult{}, err
	}
	kit := protocol.Kit{Ring: d.Endpoint.Self().Ring, Secret: d.Identity.Secret}
	for _, status := range []string{"up", "down"} {
		for _, m := range members.Members {
			if m.Status == status && m.ID != client.ID(d.Self.Member) && len(kit.Addresses) < kitAddresses {
				kit.Addresses = append(kit.Addresses, m.Address)
			}
		}
	}
	code, err := kit.Text()
	if err != nil {
		return client.KitResult{}, err
	}
	text := fmt.Sprintf("ringvault recovery kit for %s, made on %s.\nWhoever has it can read and delete these backups. Keep it away from this machine.\nTo recover: testapp NEW_NAME START --recover THIS_FILE\n\n%s",
		d.name, time.Now().Format(time.DateOnly), code)
	return client.KitResult{Kit: text}, nil
}

func (d *daemon) Join(ctx context.Context, ticket string) (client.Status, error) {
	if err := d.changing.Acquire(ctx, 1); err != nil {
		return client.Status{}, err
	}
	defer d.changing.Release(1)
	if err := d.checkTicketRole(ctx, ticket, d.roster.Peers()); err != nil {
		return client.Status{}, err
	}
	if !d.alone() || d.DB.Chunks().Count() > 0 || d.mayHaveBackups() {
		return client.Status{}, &client.Error{Message: d.name + " is in a ring with others already", Hint: "only a peer that is alone and has no backups can join; start a new one with --join"}
	}
	if parsed, err := protocol.ParseTicket(ticket); err == nil && parsed.Ring == d.Endpoint.Self().Ring {
		return client.Status{}, errors.New("the ticket is for the ring that the peer is in already")
	}
	id, peers, err := d.redeem(ctx, d.Identity.Secret, ticket, d.Self.Peer.Addr)
	if err != nil {
		return client.Status{}, err
	}
	credentials, err := id.Credentials(d.name)
	if err != nil {
		return client.Status{}, err
	}
	// The old roster would never agree with the new ring's.
	var stamps []protocol.Stamp
	err = d.DB.Records().Stamps(protocol.Span{Roster: true}, func(s protocol.Stamp, _ uint8) bool {
		stamps = append(stamps, s)
		return true
	})
	if err == nil {
		err = d.saveIdentity(id, identity.Memory{Peers: peers})
	}
	if err != nil {
		return client.Status{}, err
	}
	defer d.end(errRestart)
	status := d.status()
	status.ID, status.Member, status.Ring, status.Admin = client.ID(credentials.Peer), client.ID(credentials.Member), client.ID(credentials.Ring), credentials.Admin
	return status, d.DB.Records().Remove(stamps...)
}

// ringService implements control.Ring.
type ringService struct {
	*admission.Authority
	*inspect.Inspector
	keyvalue.Store
}
