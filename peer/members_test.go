package peer_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/test/procring"
	"github.com/ringvault/ringvault/internal/test/rig"
)

func ticketFrom(r *procring.Ring, inviter string, flags ...string) string {
	return strings.TrimSpace(r.Must(append([]string{inviter, "INVITE"}, flags...)...))
}

func awaitMemberStatus(r *procring.Ring, asked, member, status string) {
	r.Await(fmt.Sprintf("%s lists %s as %s", asked, member, status), func() error {
		members := procring.JSON[client.MembersResult](r, 0, asked, "MEMBERS").Members
		if !slices.ContainsFunc(members, func(m client.Member) bool { return m.Name == member && m.Status == status }) {
			return fmt.Errorf("it lists %+v", members)
		}
		return nil
	})
}

func TestRevokedMemberCanNeitherConnectStoreNorFetch(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 2)
	r.Start("outcast", "--join", ticketFrom(r, "peer1"))
	r.AwaitWhole()
	data := rig.Random(1, 1<<20)
	file := r.Write("file", data)
	r.Must("peer1", "BACKUP", file, "2")
	r.Must("outcast", "BACKUP", file, "2")
	r.Restores("outcast", file, data)
	kit := r.Write("kit", []byte(r.Must("outcast", "KIT")))
	chunks := r.Chunks("peer1")
	r.Start("peer3")
	r.AwaitWhole()

	r.Says(0, "Revoked outcast", "peer1", "REVOKE", "outcast")
	for _, name := range []string{"peer1", "peer2", "peer3"} {
		awaitMemberStatus(r, name, "outcast", "revoked")
		r.Says(1, "revoked", "outcast", "PING", r.Peer(name).Address)
	}
	r.Says(1, "revoked", "outcast", "BACKUP", r.Write("more", rig.Random(2, 3<<20)), "1")
	if got := r.Exit(1, "outcast", "RESTORE", file, "-"); got.Stdout != "" || !strings.Contains(got.Stderr, "revoked") {
		t.Errorf("the revoked member fetched %d bytes, and was told: %s", len(got.Stdout), got.Stderr)
	}
	if s := procring.JSON[client.State](r, 0, "outcast", "STATE"); s.Health != client.Lost {
		t.Errorf("the revoked member calls its backups %s", s.Health)
	}
	for id, bodies := range r.Held() {
		for name, body := range bodies {
			if body.Size > 2<<20 {
				t.Errorf("%s stores chunk %s of the revoked member", name, id)
			}
		}
	}

	// Its peer still runs, and its copies must count for nothing.
	r.Await("what it held is repaired", func() error {
		held := r.Held()
		for _, bodies := range held {
			delete(bodies, "outcast")
		}
		return held.AtDegree(chunks, false)
	})
	r.Kill("outcast")
	r.Says(1, "revoked", "outcast", "START", "--detach")
	r.Says(1, "revoked", "again", "START", "--detach", "--recover", kit)
	r.Restores("peer1", file, data)
}

func TestRevocationReachesAPeerThatWasOff(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 3)
	r.Start("outcast", "--client-only", "--join", ticketFrom(r, "peer1"))
	data := rig.Random(1, 100_000)
	file := r.Write("file", data)
	r.Must("outcast", "BACKUP", file, "3")
	r.Kill("peer3", "outcast")
	r.Says(0, "learn of it when they return", "peer1", "REVOKE", "outcast")

	// peer3 hears of it at second hand, and must then remember it alone.
	r.Kill("peer1")
	r.Start("peer3")
	awaitMemberStatus(r, "peer3", "outcast", "revoked")
	r.Kill("peer2", "peer3")
	r.Start("peer3")
	r.Says(1, "revoked", "outcast", "START", "--detach")
}

func TestSecondAdminInvitesAndRevokesWithTheFounderOff(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 1)
	r.Start("deputy", "--join", ticketFrom(r, "peer1", "--admin"))
	r.Start("plain", "--join", ticketFrom(r, "peer1"))
	r.Says(1, "only an admin may invite", "plain", "INVITE")
	r.Says(1, "only an admin may revoke", "plain", "REVOKE", "deputy")
	r.Says(2, "cannot revoke itself", "deputy", "REVOKE", "deputy")

	r.Kill("peer1")
	r.Start("guest", "--join", ticketFrom(r, "deputy"))
	r.Must("guest", "PING", "plain")
	r.Must("deputy", "REVOKE", "peer1")
	awaitMemberStatus(r, "plain", "peer1", "revoked")
	r.Says(1, "revoked", "peer1", "START", "--detach")

	// Those whom the founder admitted stay, and the ring still grows.
	r.Start("late", "--join", ticketFrom(r, "deputy"))
	r.AwaitWhole()
	r.Must("plain", "BACKUP", r.Write("file", []byte("content")), "3")
}

func TestTicketWorksOnceAndExpires(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 1)
	invitation := procring.JSON[client.InviteResult](r, 0, "peer1", "INVITE", "--valid-for", "1s")
	if !strings.Contains(strings.Join(invitation.Notices, "\n"), "this machine only") {
		t.Errorf("no warning of a ticket for loopback: %q", invitation.Notices)
	}
	ticket := ticketFrom(r, "peer1")
	r.Kill("peer1")
	r.Start("peer1")
	r.Start("first", "--join", ticket)
	r.Kill("peer1")
	r.Start("peer1")
	r.Says(1, "used already", "second", "START", "--detach", "--join", ticket)

	r.Await("the ticket's time is over", func() error {
		if left := time.Until(invitation.Expires); left >= -time.Millisecond {
			return fmt.Errorf("%s are left", left)
		}
		return nil
	})
	r.Says(1, "the ticket expired", "second", "START", "--detach", "--join", invitation.Ticket)
	if _, err := os.Lstat(filepath.Join(r.Home, "second")); err == nil {
		t.Error("a newcomer that was refused has a folder")
	}
}

// A busy machine makes a transfer slower, never faster, so these lower bounds hold on any.
func TestUploadLimitHoldsBackBackupAndRepair(t *testing.T) {
	t.Parallel()
	const rate, size, least = 500_000, 3_000_000, 4 * time.Second
	limit := []string{"--limit-upload", fmt.Sprint(rate, "B")}
	r := procring.New(t)
	r.Start("holder1", limit...)
	r.Start("holder2")
	r.Start("owner", append(limit, "--client-only")...)
	r.AwaitWhole()
	data := rig.Random(1, size)
	file := r.Write("file", data)

	start := time.Now()
	r.Must("owner", "BACKUP", file, "2")
	if took := time.Since(start); took < least {
		t.Errorf("the backup sent %d bytes in %s, at a limit of %d a second", size, took, rate)
	}

	chunks := r.Chunks("owner")
	r.Kill("holder2")
	start = time.Now()
	r.Start("holder3")
	r.AwaitDegree(chunks)
	if took := time.Since(start); took < least {
		t.Errorf("the repair sent %d bytes in %s, at a limit of %d a second", size, took, rate)
	}
}

func TestMemberLeavesItsReserveFreeWhateverItsCapacity(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 2)
	r.Start("tight", "--capacity", "unlimited", "--reserve", "1000000TB")
	r.AwaitWhole()
	r.Exit(3, "peer1", "BACKUP", r.Write("file", rig.Random(1, 100_000)), "2")
	if used := r.State("tight").Used; used > 0 {
		t.Errorf("it took %d bytes", used)
	}
	r.Says(0, "full up to its reserve", "tight", "STATE")
}

func TestCopiesMoveToANewZoneAndAreRepairedWithinIt(t *testing.T) {
	t.Parallel()
	r := procring.New(t)
	for _, name := range []string{"house1", "house2", "house3"} {
		r.Start(name, "--zone", "house")
	}
	r.Start("owner", "--client-only")
	r.AwaitWhole()
	r.Must("owner", "BACKUP", r.Write("file", rig.Random(1, 9<<20)), "2")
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
	r.Start("office1", "--zone", "office")
	awaitCopiesOn("office1")
	if zone := r.Start("office2", "--zone", "Office ").Zone; zone != "office" {
		t.Errorf("another spelling makes the zone %q", zone)
	}
	r.AwaitWhole()
	r.Kill("office1")
	awaitCopiesOn("office2")
}
