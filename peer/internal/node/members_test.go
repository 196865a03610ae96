package node_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/test/rig"
	"github.com/ringvault/ringvault/peer/internal/api/control"
	"github.com/ringvault/ringvault/peer/internal/test/memring"
)

func ticketFrom(r *memring.Ring, inviter string) string {
	return r.Invite(inviter, client.InviteRequest{}).Done().Ticket
}

func awaitMemberStatus(r *memring.Ring, asked, member, status string) {
	r.Await(fmt.Sprintf("%s lists %s as %s", asked, member, status), func() error {
		members := r.Members(asked).Done().Members
		if !slices.ContainsFunc(members, func(m client.Member) bool { return m.Name == member && m.Status == status }) {
			return fmt.Errorf("it lists %+v", members)
		}
		return nil
	})
}

func TestRevocationReachesAPeerThatWasOff(t *testing.T) {
	t.Parallel()
	memring.Run(t, 3, func(_ *testing.T, r *memring.Ring) {
		r.Start("laptop", memring.ClientOnly, memring.Join(ticketFrom(r, "peer1")))
		data := rig.Random(1, 100_000)
		file := r.Write("file", data)
		r.Backup("laptop", file, "3").Done()
		r.Kill("peer3", "laptop")
		r.Revoke("peer1", "laptop").Done("learn of it when they return")

		// peer3 hears of it at second hand, and must then remember it alone.
		r.Kill("peer1")
		r.Start("peer3")
		awaitMemberStatus(r, "peer3", "laptop", "revoked")
		r.Kill("peer2", "peer3")
		r.Start("peer3")
		r.TryStart("laptop").Fails("revoked")
	})
}

func TestSecondAdminInvitesAndRevokesWithTheFounderOff(t *testing.T) {
	t.Parallel()
	memring.Run(t, 1, func(_ *testing.T, r *memring.Ring) {
		r.Start("deputy", memring.Join(r.Invite("peer1", client.InviteRequest{Admin: true}).Done().Ticket))
		r.Start("plain", memring.Join(ticketFrom(r, "peer1")))
		r.Invite("plain", client.InviteRequest{}).Fails("only an admin may invite")
		r.Revoke("plain", "deputy").Fails("only an admin may revoke")
		r.Revoke("deputy", "deputy").Refused("cannot revoke itself")

		r.Kill("peer1")
		r.Start("guest", memring.Join(ticketFrom(r, "deputy")))
		memring.Ask(r, "guest", func(ctx context.Context, s control.Services) (client.PingResult, error) {
			return s.Ring.Ping(ctx, "plain")
		}).Done()
		r.Revoke("deputy", "peer1").Done()
		awaitMemberStatus(r, "plain", "peer1", "revoked")
		r.TryStart("peer1").Fails("revoked")

		// Those whom the founder admitted stay, and the ring still grows.
		r.Start("late", memring.Join(ticketFrom(r, "deputy")))
		r.AwaitWhole()
		r.Backup("plain", r.Write("file", []byte("content")), "3").Done()
	})
}

func TestUploadLimitHoldsBackBackupAndRepair(t *testing.T) {
	t.Parallel()
	const rate, size, least = 500_000, 3_000_000, 4 * time.Second
	limit := memring.LimitUpload(rate)
	memring.Run(t, 0, func(t *testing.T, r *memring.Ring) {
		r.Start("holder1", limit)
		r.Start("holder2")
		r.Start("owner", limit, memring.ClientOnly)
		r.AwaitWhole()
		data := rig.Random(1, size)
		file := r.Write("file", data)

		start := time.Now()
		r.Backup("owner", file, "2").Done()
		if took := time.Since(start); took < least {
			t.Errorf("the backup sent %d bytes in %s, at a limit of %d a second", size, took, rate)
		}

		chunks := r.Chunks("owner")
		r.Kill("holder2")
		// The wait for holder2 to return must not count as time spent sending.
		r.Await("the repair lacks only a target", func() error {
			if repair := r.State("holder1").Repair; repair.Blocked != len(chunks) {
				return fmt.Errorf("it is %+v", repair)
			}
			return nil
		})
		start = time.Now()
		r.Start("holder3")
		r.AwaitDegree(chunks)
		if took := time.Since(start); took < least {
			t.Errorf("the repair sent %d bytes in %s, at a limit of %d a second", size, took, rate)
		}
	})
}

func TestCopiesMoveToANewZoneAndAreRepairedWithinIt(t *testing.T) {
	t.Parallel()
	memring.Run(t, 0, func(t *testing.T, r *memring.Ring) {
		for _, name := range []string{"house1", "house2", "house3"} {
			r.Start(name, memring.Zone("house"))
		}
		r.Start("owner", memring.ClientOnly)
		r.AwaitWhole()
		r.Backup("owner", r.Write("file", rig.Random(1, 9<<20)), "2").Done()
		chunks := r.Chunks("owner")
		awaitCopiesOn := func(name string) {
			r.Await(name+" has a copy of every chunk, and STATE knows", func() error {
				held := r.Held()
				for id := range chunks {
					if _, ok := held[id][name]; !ok {
						return fmt.Errorf("chunk %s is on %d other peers", id, len(held[id]))
					}
				}
				if survives := r.State("owner").Files[0].SurvivesZoneLoss; survives == nil || !*survives {
					return errors.New("STATE does not say that the backup survives a zone")
				}
				return nil
			})
		}
		r.Start("office1", memring.Zone("office"))
		awaitCopiesOn("office1")
		if zone := r.Start("office2", memring.Zone("Office ")).Zone; zone != "office" {
			t.Errorf("another spelling makes the zone %q", zone)
		}
		r.AwaitWhole()
		r.Kill("office1")
		awaitCopiesOn("office2")
	})
}
