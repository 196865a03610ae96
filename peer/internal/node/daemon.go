package node

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/settings"
	"github.com/ringvault/ringvault/peer/internal/api/control"
	"github.com/ringvault/ringvault/peer/internal/member/admission"
	"github.com/ringvault/ringvault/peer/internal/member/identity"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue"
	"github.com/ringvault/ringvault/peer/internal/owner/schedule"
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
		Member: client.ID(self.Member), Ring: client.ID(self.Ring), Zone: d.Self.Zone, Admin: self.Admin, ClientOnly: d.settings.ClientOnly,
	}
}

func (d *daemon) Status(context.Context) (client.Status, error) { return d.status(), nil }

func (d *daemon) Stop(context.Context) error {
	d.end(errStopped)
	return nil
}

func (d *daemon) Scrub(ctx context.Context, progress control.Progress) (client.ScrubResult, error) {
	return d.holder.Scrubber.All(ctx, progress)
}

func (d *daemon) Reclaim(ctx context.Context, req client.ReclaimRequest, progress control.Progress) (client.ReclaimResult, error) {
	if req.Capacity < client.Unlimited {
		return client.ReclaimResult{}, &client.Error{Code: client.Usage, Message: "a capacity cannot be negative"}
	}
	if err := d.changing.Acquire(ctx, 1); err != nil {
		return client.ReclaimResult{}, err
	}
	defer d.changing.Release(1)
	remember := func() error {
		_, err := settings.Update(d.cfg.Dir, settings.Overrides{Capacity: &req.Capacity})
		return err
	}
	// On a full disk the setting can be written only after room was made.
	unwritten := remember()
	d.settings.Capacity = req.Capacity
	d.holder.Reclaimer.SetCapacity(req.Capacity)
	result, err := d.holder.Reclaimer.Reclaim(ctx, req.Force, progress)
	if err == nil && unwritten != nil {
		if err := remember(); err != nil {
			result.Missing = append(result.Missing, fmt.Sprintf("the capacity holds only until the peer restarts: %v", err))
		}
	}
	return result, err
}

func (d *daemon) Leave(ctx context.Context, req client.LeaveRequest, progress control.Progress) (result client.ReclaimResult, err error) {
	if err := d.changing.Acquire(ctx, 1); err != nil {
		return result, err
	}
	defer d.changing.Release(1)
	hasBackups := d.mayHaveBackups()
	if hasBackups && !d.memory.Read().KitPrinted && !req.Force {
		return result, &client.Error{Message: "this member has backups in the ring, and no recovery kit with which to get them back after leaving", Hint: "print one with KIT, or DELETE the backups"}
	}
	d.holder.Reclaimer.SetCapacity(0)
	result, err = d.holder.Reclaimer.Reclaim(ctx, req.Force, progress)
	if err == nil && len(result.Missing) == 0 && !d.alone() {
		if err = d.replica.HandOver(ctx); err != nil && req.Force {
			result.Notices, err = append(result.Notices, err.Error()), nil
		}
	}
	if err == nil && len(result.Missing) == 0 {
		notices := d.revoker.HandOver(ctx)
		if err = d.registration.Leave(ctx); err == nil {
			result.Notices = append(result.Notices, notices...)
		}
	}
	if err != nil || len(result.Missing) > 0 {
		d.replica.Stay()
		d.holder.Reclaimer.SetCapacity(d.settings.Capacity)
		result.Capacity, result.Missing = d.holder.Reclaimer.Limit(), append(result.Missing, "the peer has not left")
		return result, err
	}
	if hasBackups {
		result.Notices = append(result.Notices, "this member's own backups stay in the ring; START --recover with its kit gets them back")
	}
	d.end(errStopped)
	return result, nil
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
	return client.KitResult{Kit: text}, d.memory.Update(func(m *identity.Memory) { m.KitPrinted = true })
}

func (d *daemon) Join(ctx context.Context, ticket string) (client.Status, error) {
	if err := d.changing.Acquire(ctx, 1); err != nil {
		return client.Status{}, err
	}
	defer d.changing.Release(1)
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
	revoker *admission.Revoker
}

func (r ringService) Revoke(ctx context.Context, name string) (client.RevokeResult, error) {
	return r.revoke(ctx, name, r.revoker.Revoke)
}

func (r ringService) ForceRevoke(ctx context.Context, name string) (client.RevokeResult, error) {
	return r.revoke(ctx, name, r.revoker.Force)
}

func (r ringService) revoke(ctx context.Context, name string, how func(context.Context, protocol.MemberID) (admission.Result, error)) (client.RevokeResult, error) {
	m, err := r.Find(name)
	if err != nil {
		return client.RevokeResult{}, err
	}
	revoked, err := how(ctx, m.Member)
	if err != nil {
		return client.RevokeResult{}, err
	}
	m.Revoked = m.Revoked || revoked.Final
	result := client.RevokeResult{Outcome: revoked.Outcome, Member: inspect.Public(m)}
	if m.Holds() && revoked.TargetUp {
		result.Member.Status = "up"
	}
	return result, nil
}

// scheduleService implements control.Schedules.
type scheduleService struct {
	*schedule.Table
	catalogue *catalogue.Catalogue
}

func (s scheduleService) Add(ctx context.Context, added client.Schedule) (client.Schedule, error) {
	if s.catalogue.Condition().Superseded {
		return added, &client.Error{Message: catalogue.ErrSuperseded.Error(), Hint: "add the schedule on the recovered peer"}
	}
	return s.Table.Add(ctx, added)
}
