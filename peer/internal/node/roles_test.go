package node_test

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/test/rig"
	"github.com/ringvault/ringvault/peer/internal/api/control"
	"github.com/ringvault/ringvault/peer/internal/test/memring"
)

func promote(r *memring.Ring, admin, member string) memring.Result[client.RoleResult] {
	return memring.Ask(r, admin, func(ctx context.Context, s control.Services) (client.RoleResult, error) {
		return s.Roles.Promote(ctx, member)
	})
}

func demote(r *memring.Ring, admin, member string) memring.Result[client.RoleResult] {
	return demoteWith(r, admin, client.DemoteRequest{Member: member})
}

func demoteWith(r *memring.Ring, admin string, req client.DemoteRequest) memring.Result[client.RoleResult] {
	return memring.Ask(r, admin, func(ctx context.Context, s control.Services) (client.RoleResult, error) {
		return s.Roles.Demote(ctx, req)
	})
}

func adminTicketFrom(r *memring.Ring, inviter string) string {
	return r.Invite(inviter, client.InviteRequest{Admin: true}).Done().Ticket
}

// startPlain has peer1 admit holders that are no admins.
func startPlain(r *memring.Ring, names ...string) {
	for _, name := range names {
		r.Start(name, memring.Join(ticketFrom(r, "peer1")))
	}
	r.AwaitWhole()
}

func adminsSeenBy(r *memring.Ring, name string) (admins []string) {
	for _, m := range r.Members(name).Done().Members {
		if m.Admin && m.Status != "left" && m.Status != "revoked" {
			admins = append(admins, m.Name)
		}
	}
	slices.Sort(admins)
	return admins
}

// awaitAdmins waits until MEMBERS and the status of every running peer agree on the admins, given in order.
func awaitAdmins(r *memring.Ring, admins ...string) {
	r.Await(fmt.Sprint("the admins are ", admins), func() error {
		for _, name := range r.Running() {
			if seen, is := adminsSeenBy(r, name), r.Status(name).Done().Admin; !slices.Equal(seen, admins) || is != slices.Contains(admins, name) {
				return fmt.Errorf("%s lists %v, and its status says %v", name, seen, is)
			}
		}
		return nil
	})
}

func TestPromotedMemberActsAsAnAdmin(t *testing.T) {
	t.Parallel()
	memring.Run(t, 1, func(t *testing.T, r *memring.Ring) {
		startPlain(r, "desk", "nas")
		kit := r.Kit("desk")
		promote(r, "nas", "desk").Fails("only an admin may promote")
		r.Kill("desk")
		if !promote(r, "peer1", "desk").Done("1 of 2 peers are off").Member.Admin {
			t.Error("the result shows no admin")
		}
		promote(r, "peer1", "desk").Done("already")
		r.Kill("peer1")
		r.Start("desk")
		awaitAdmins(r, "desk", "peer1")
		r.Start("guest", memring.Join(ticketFrom(r, "desk")))

		// The role is on its own disk, and comes back with its kit.
		r.Kill("desk", "nas", "guest")
		r.Start("desk")
		r.Invite("desk", client.InviteRequest{}).Done()
		r.Kill("desk")
		r.Resume("nas", "guest")
		if !r.Start("desk2", memring.Recover(kit)).Admin {
			t.Error("the recovered peer is no admin")
		}
		r.Kill("guest")
		r.Revoke("desk2", "guest").Partial("waits for")
		r.Start("peer1")
		awaitMemberStatus(r, "nas", "guest", "revoked")
		promote(r, "desk2", "guest").Fails("was revoked")
	})
}

func TestRevokingAPromoterOrAPromotedAdminSparesTheOthers(t *testing.T) {
	t.Parallel()
	memring.Run(t, 2, func(_ *testing.T, r *memring.Ring) {
		startPlain(r, "desk")
		r.Start("laptop", memring.ClientOnly, memring.Join(ticketFrom(r, "peer1")))
		promote(r, "peer2", "desk").Done()
		promote(r, "peer2", "laptop").Done("client-only")
		awaitAdmins(r, "desk", "laptop", "peer1", "peer2")

		// Neither was admitted by peer2, and neither has admitted anybody yet.
		r.Kill("peer2")
		r.Revoke("laptop", "peer2").Done("stay admins", "desk and laptop")
		r.Start("guest", memring.Join(ticketFrom(r, "desk")))
		awaitAdmins(r, "desk", "laptop", "peer1")

		// A demoted admin may have invitees, so every holder is asked.
		demote(r, "peer1", "desk").Done()
		startPlain(r, "nas")
		r.Kill("nas")
		r.Revoke("peer1", "desk").Partial("waits for nas")
		r.Kill("desk")
		r.Start("nas")
		awaitMemberStatus(r, "guest", "desk", "revoked")
		awaitMemberStatus(r, "peer1", "guest", "up")
	})
}

func TestDemotedAdminLosesItsPowersAndKeepsItsInvitees(t *testing.T) {
	t.Parallel()
	memring.Run(t, 1, func(_ *testing.T, r *memring.Ring) {
		own := adminTicketFrom(r, "peer1")
		r.Start("deputy", memring.Join(own))
		r.Start("guest", memring.Join(ticketFrom(r, "deputy")))
		unspent := ticketFrom(r, "deputy")
		r.Kill("deputy")
		demote(r, "peer1", "deputy").Done("deputy stops acting as an admin")

		// Its service unit repeats the ticket with which it joined. Any other cannot make it an admin again.
		r.TryStart("deputy", memring.Join(adminTicketFrom(r, "peer1"))).Fails("member already", "PROMOTE deputy")
		r.Start("deputy", memring.Join(own))
		awaitAdmins(r, "peer1")
		r.Invite("deputy", client.InviteRequest{}).Fails("only an admin")
		r.Revoke("deputy", "guest").Fails("only an admin")
		r.ForceRevoke("deputy", "guest").Fails("only an admin")
		promote(r, "deputy", "deputy").Fails("only an admin")
		demoteWith(r, "deputy", client.DemoteRequest{Member: "peer1", Force: true}).Fails("only an admin")
		r.TryStart("late", memring.Join(unspent)).Fails("no longer an admin")
		awaitMemberStatus(r, "peer1", "guest", "up")

		promote(r, "peer1", "deputy").Done()
		r.TryStart("late", memring.Join(unspent)).Fails("the ticket is void")
		r.Start("late", memring.Join(ticketFrom(r, "deputy")))
		// The earlier demotion is no reason to give way.
		demote(r, "deputy", "peer1").Done()
		awaitAdmins(r, "deputy")
	})
}

func TestAdminTicketIsRefusedForAPlainMember(t *testing.T) {
	t.Parallel()
	memring.Run(t, 1, func(_ *testing.T, r *memring.Ring) {
		startPlain(r, "desk", "nas")
		ticket := adminTicketFrom(r, "peer1")
		memring.Ask(r, "desk", func(ctx context.Context, s control.Services) (client.Status, error) {
			return s.Daemon.Join(ctx, ticket)
		}).Fails("PROMOTE desk")
		r.Stop("desk")
		r.TryStart("desk", memring.Join(ticket)).Fails("PROMOTE desk")
		r.Start("desk", memring.Join(ticketFrom(r, "peer1")))
		r.Stop("desk")
		promote(r, "peer1", "desk").Done()
		r.Start("desk", memring.Join(ticket))
		// The refusals have not spent it.
		r.Start("deputy", memring.Join(ticket))
		awaitAdmins(r, "deputy", "desk", "peer1")
	})
}

func TestLastAdminStays(t *testing.T) {
	t.Parallel()
	memring.Run(t, 4, func(t *testing.T, r *memring.Ring) {
		startPlain(r, "desk", "nas")
		r.Leave("peer2").Done()
		r.Gone("peer2")
		promote(r, "peer1", "peer2").Fails("has left")
		r.Kill("peer3")
		r.Revoke("peer1", "peer3").Done()
		r.AwaitWhole()
		r.Backup("desk", r.Write("file", rig.Random(1, 100_000)), "3").Done()
		r.Start("spare", memring.Join(ticketFrom(r, "peer1")))
		r.Kill("spare", "peer4")
		r.Revoke("peer1", "peer4").Partial()

		held := r.State("peer1").Used
		r.Leave("peer1").Fails("last admin", "peer4", "PROMOTE")
		demote(r, "peer1", "peer1").Fails("last admin", "PROMOTE")
		if s := r.State("peer1"); held == 0 || s.Used != held || s.Capacity != nil {
			t.Errorf("it held %d bytes, and now %d, with the capacity %v", held, s.Used, s.Capacity)
		}

		r.Start("spare")
		awaitMemberStatus(r, "desk", "peer4", "revoked")
		promote(r, "peer1", "desk").Done()
		demote(r, "peer1", "peer1").Done()
		awaitAdmins(r, "desk")
		demoteWith(r, "desk", client.DemoteRequest{Member: "desk", Force: true, DryRun: true}).Done("last admin")
		awaitAdmins(r, "desk")
		demoteWith(r, "desk", client.DemoteRequest{Member: "desk", Force: true}).Done()
		awaitAdmins(r)
	})
}

func TestLastAdminLeavesAloneOrByForce(t *testing.T) {
	t.Parallel()
	memring.Run(t, 1, func(_ *testing.T, r *memring.Ring) {
		r.Leave("peer1").Done()
		r.Gone("peer1")
		r.Start("nas")
		r.Start("desk", memring.Join(ticketFrom(r, "nas")))
		r.AwaitWhole()
		memring.Ask(r, "nas", func(ctx context.Context, s control.Services) (client.ReclaimResult, error) {
			return s.Daemon.Leave(ctx, client.LeaveRequest{Force: true}, memring.NoProgress)
		}).Done()
		r.Gone("nas")
	})
}

func TestAdminThatCouldNotLeaveIsCountedOnAgain(t *testing.T) {
	t.Parallel()
	memring.Run(t, 2, func(_ *testing.T, r *memring.Ring) {
		r.Backup("peer1", r.Write("file", rig.Random(1, 100_000)), "1").Done()
		r.Leave("peer2").Partial("has not left")
		r.Invite("peer2", client.InviteRequest{}).Done()
		demote(r, "peer1", "peer1").Done()
	})
}

func TestAdminsOnTwoSidesOfACutCannotBothGo(t *testing.T) {
	t.Parallel()
	memring.Run(t, 2, func(_ *testing.T, r *memring.Ring) {
		startPlain(r, "desk", "nas", "attic")
		r.Cut("peer2", "attic")
		r.Leave("peer2").Fails("too few peers answer")
		demote(r, "peer2", "peer2").Fails("too few peers answer")
		demote(r, "peer2", "peer1").Partial("the demotion of peer1 waits for")
		demote(r, "peer1", "peer2").Done()
		r.Cut()
		awaitAdmins(r, "peer1")
		r.Await("peer2 has withdrawn", func() error { return r.Invite("peer1", client.InviteRequest{}).Err })
		awaitAdmins(r, "peer1")
	})
}

func TestAdminsThatActAtOnceLeaveOne(t *testing.T) {
	t.Parallel()
	type act func(r *memring.Ring, self, other string)
	acts := map[string]act{
		"demotes": func(r *memring.Ring, self, other string) { demote(r, self, other) },
		"revokes": func(r *memring.Ring, self, other string) { r.Revoke(self, other) },
		"resigns": func(r *memring.Ring, self, _ string) { demote(r, self, self) },
		"leaves":  func(r *memring.Ring, self, _ string) { r.Leave(self) },
	}
	for _, pair := range [][2]string{{"demotes", "demotes"}, {"revokes", "demotes"}, {"leaves", "leaves"}, {"resigns", "leaves"}} {
		t.Run(fmt.Sprint(pair), func(t *testing.T) {
			memring.Run(t, 2, func(_ *testing.T, r *memring.Ring) {
				startPlain(r, "desk")
				var both sync.WaitGroup
				both.Go(func() { acts[pair[0]](r, "peer1", "peer2") })
				both.Go(func() { acts[pair[1]](r, "peer2", "peer1") })
				both.Wait()
				r.Await("an admin can invite", func() error {
					for _, name := range adminsSeenBy(r, "desk") {
						if r.Invite(name, client.InviteRequest{}).Err == nil && !warnsOf(r, name, "waits") {
							return nil
						}
					}
					return fmt.Errorf("the admins are %v", adminsSeenBy(r, "desk"))
				})
			})
		})
	}
}

func TestDemotionWaitsFinishesOrIsWithdrawn(t *testing.T) {
	t.Parallel()
	memring.Run(t, 3, func(_ *testing.T, r *memring.Ring) {
		r.Kill("peer3")
		demote(r, "peer1", "peer2").Partial("waits for peer3")
		awaitWarning(r, "peer2", "peer1 is demoting this member")
		r.Invite("peer2", client.InviteRequest{}).Fails("peer1 is demoting this admin")
		promote(r, "peer1", "peer2").Done("withdrawn")
		r.Invite("peer2", client.InviteRequest{}).Done()

		demote(r, "peer1", "peer2").Partial()
		r.Kill("peer1")
		r.Resume("peer1", "peer3")
		awaitAdmins(r, "peer1", "peer3")
	})
}

func TestClientLearnsOfChangesWithinSeconds(t *testing.T) {
	t.Parallel()
	memring.Run(t, 3, func(t *testing.T, r *memring.Ring) {
		r.Start("laptop", memring.ClientOnly, memring.Join(ticketFrom(r, "peer1")))
		// The clock is virtual, so the bound does not depend on the machine. Gossip alone takes up to 15 s.
		soon := func(what string, done func() bool) {
			if time.Sleep(7 * time.Second); !done() {
				t.Fatal("the laptop has not learnt of", what)
			}
		}
		promote(r, "peer1", "laptop").Done()
		soon("its promotion", func() bool { return r.Status("laptop").Done().Admin })
		demote(r, "peer1", "laptop").Done()
		soon("its demotion", func() bool { return !r.Status("laptop").Done().Admin })
		r.ForceRevoke("peer1", "peer2").Done()
		soon("the revocation", func() bool { return !slices.Contains(adminsSeenBy(r, "laptop"), "peer2") })
	})
}

func TestClientPromotesAMemberThatHasJustJoined(t *testing.T) {
	t.Parallel()
	memring.Run(t, 1, func(_ *testing.T, r *memring.Ring) {
		r.Start("laptop", memring.ClientOnly)
		r.Start("desk", memring.Join(ticketFrom(r, "peer1")))
		promote(r, "laptop", "desk").Done()
	})
}
