package node_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/test/rig"
	"github.com/ringvault/ringvault/peer/internal/test/memring"
)

func warnsOf(r *memring.Ring, name, text string) bool {
	return slices.ContainsFunc(r.State(name).Warnings, func(w string) bool { return strings.Contains(w, text) })
}

func awaitWarning(r *memring.Ring, name, text string) {
	r.Await(fmt.Sprintf("%s warns %q", name, text), func() error {
		if !warnsOf(r, name, text) {
			return fmt.Errorf("it warns %q", r.State(name).Warnings)
		}
		return nil
	})
}

func TestAdminsThatAreNeverUpTogetherCannotRevokeEachOther(t *testing.T) {
	t.Parallel()
	memring.Run(t, 3, func(t *testing.T, r *memring.Ring) {
		data := rig.Random(1, 100_000)
		r.Backup("peer1", r.Write("file", data), "2").Done()
		r.Kill("peer3")
		if m := r.Revoke("peer1", "peer2").Partial("waits for peer3", "finishes by itself").Member; m.Status != "up" {
			t.Errorf("a member whose revocation waits is %q", m.Status)
		}
		awaitWarning(r, "peer1", "the revocation of peer2 waits for peer3")
		awaitWarning(r, "peer2", "peer1 is revoking this member")

		r.Kill("peer1")
		r.Start("peer3")
		r.Revoke("peer2", "peer1").Fails("peer1 is revoking this admin")

		r.Start("peer1")
		awaitMemberStatus(r, "peer3", "peer2", "revoked")
		r.Restores("peer1", "file", data)
		if warnsOf(r, "peer1", "revo") {
			t.Errorf("peer1 still warns %q", r.State("peer1").Warnings)
		}
	})
}

func TestMemberInvitedWhileTheRevokerWasOffIsSpared(t *testing.T) {
	t.Parallel()
	memring.Run(t, 5, func(_ *testing.T, r *memring.Ring) {
		r.Kill("peer1", "peer3", "peer4")
		r.Start("laptop", memring.ClientOnly, memring.Join(ticketFrom(r, "peer2")))
		data := rig.Random(2, 100_000)
		r.Backup("laptop", r.Write("file", data), "2").Done()
		kit := r.Kit("laptop")
		r.Kill("peer2", "peer5", "laptop")

		r.Up(1)
		r.Start("peer3")
		r.Start("peer4")
		r.Revoke("peer1", "peer2").Partial("waits for peer5")
		r.Start("peer5")
		awaitMemberStatus(r, "peer5", "peer2", "revoked")
		r.AwaitWhole()
		r.Start("new-laptop", memring.ClientOnly, memring.Recover(kit))
		r.Restores("new-laptop", "file", data)
	})
}

func TestAdminFurtherFromTheFounderWithdraws(t *testing.T) {
	t.Parallel()
	memring.Run(t, 3, func(_ *testing.T, r *memring.Ring) {
		r.Kill("peer2", "peer3")
		r.Revoke("peer1", "peer2").Partial()
		r.Kill("peer1")
		r.Start("peer2")
		r.Revoke("peer2", "peer1").Partial()

		r.Start("peer1")
		r.Start("peer3")
		awaitMemberStatus(r, "peer3", "peer2", "revoked")
		awaitMemberStatus(r, "peer3", "peer1", "up")
		r.Invite("peer1", client.InviteRequest{}).Done()
	})
}

func TestLastRevocationOfDeadAdminsFinishesAll(t *testing.T) {
	t.Parallel()
	memring.Run(t, 5, func(t *testing.T, r *memring.Ring) {
		r.Kill("peer4", "peer5")
		r.Revoke("peer1", "peer4").Partial("waits for peer5")
		r.Revoke("peer1", "peer5").Done()
		for _, m := range r.Members("peer2").Done().Members {
			if dead := m.Name == "peer4" || m.Name == "peer5"; dead != (m.Status == "revoked") {
				t.Errorf("%s is %s", m.Name, m.Status)
			}
		}
		r.Revoke("peer1", "peer4").Done()
	})
}

func TestVotersNeedNotBeUpTogether(t *testing.T) {
	t.Parallel()
	memring.Run(t, 4, func(_ *testing.T, r *memring.Ring) {
		r.Kill("peer3", "peer4")
		r.Revoke("peer1", "peer4").Partial("waits for peer3")
		r.Kill("peer2")
		r.Start("peer3")
		awaitWarning(r, "peer1", "waits for peer2")
		r.Kill("peer3")
		r.Start("peer2")
		awaitMemberStatus(r, "peer2", "peer4", "revoked")
	})
}

func TestRecoveredAdminFinishesItsProposal(t *testing.T) {
	t.Parallel()
	memring.Run(t, 4, func(_ *testing.T, r *memring.Ring) {
		kit := r.Kit("peer1")
		r.Kill("peer3", "peer4")
		r.Revoke("peer1", "peer4").Partial("waits for peer3")
		r.Kill("peer1")
		r.Start("peer3")
		r.Start("recovered", memring.Recover(kit))
		awaitMemberStatus(r, "peer3", "peer4", "revoked")

		r.Start("peer1")
		awaitMemberStatus(r, "peer1", "recovered", "up")
		r.Revoke("peer1", "peer2").Fails("recovered on another peer")
	})
}

func TestAdminThatIsBeingRevokedAdmitsNobodyButCanForce(t *testing.T) {
	t.Parallel()
	memring.Run(t, 4, func(_ *testing.T, r *memring.Ring) {
		ticket := ticketFrom(r, "peer1")
		r.Kill("peer4")
		r.Revoke("peer2", "peer1").Partial()
		r.Invite("peer1", client.InviteRequest{}).Fails("peer2 is revoking this admin", "--force")
		r.TryStart("guest", memring.Join(ticket)).Fails("peer2 is revoking")

		r.ForceRevoke("peer1", "peer2").Done("any member that peer2 has admitted")
		awaitMemberStatus(r, "peer3", "peer2", "revoked")
		r.Start("guest", memring.Join(ticket))
	})
}

func TestRingOfTwoRevokesAPlainMemberAloneButNoAdmin(t *testing.T) {
	t.Parallel()
	memring.Run(t, 1, func(_ *testing.T, r *memring.Ring) {
		r.Start("plain", memring.Join(ticketFrom(r, "peer1")))
		r.Kill("plain")
		r.Revoke("peer1", "plain").Done()

		r.Start("deputy")
		r.Kill("deputy")
		r.Revoke("peer1", "deputy").Partial("waits for deputy", "--force")
		r.ForceRevoke("peer1", "deputy").Done()
		r.TryStart("deputy").Fails("revoked")
	})
}

func TestProposalLapsesWhenItsAuthorLeaves(t *testing.T) {
	t.Parallel()
	memring.Run(t, 4, func(_ *testing.T, r *memring.Ring) {
		r.Kill("peer4")
		r.Revoke("peer2", "peer1").Partial("waits for peer4")
		r.Invite("peer1", client.InviteRequest{}).Fails("peer2 is revoking")
		r.Leave("peer2").Done("peer1 is still a member")
		r.Gone("peer2")
		r.Invite("peer1", client.InviteRequest{}).Done()
	})
}

func TestAdminThatWasRevokedUnawaresIsToldSo(t *testing.T) {
	t.Parallel()
	memring.Run(t, 3, func(_ *testing.T, r *memring.Ring) {
		r.ForceRevoke("peer1", "peer2").Done()
		r.Revoke("peer2", "peer1").Fails("this member was revoked")
		awaitMemberStatus(r, "peer3", "peer1", "up")
	})
}
