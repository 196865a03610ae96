package peer_test

import (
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

func TestTicketWorksOnceAndExpires(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 1)
	invitation := procring.JSON[client.InviteResult](r, 0, "peer1", "INVITE", "--valid-for", "1s")
	if !strings.Contains(strings.Join(invitation.Notices, "\n"), "this machine only") {
		t.Errorf("no warning of a ticket for loopback: %q", invitation.Notices)
	}
	ticket := ticketFrom(r, "peer1", "--admin")
	r.Kill("peer1")
	r.Start("peer1")
	if !r.Start("first", "--join", ticket).Admin {
		t.Error("a ticket from INVITE --admin made no admin")
	}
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
