//go:build upgrade

package upgrade

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/test/procring"
)

func (r *ring) admit(name, binary, inviter string, flags ...string) {
	r.t.Helper()
	r.start(name, binary, append(flags, "--join", strings.TrimSpace(r.Must(inviter, "INVITE")))...)
}

func (r *ring) awaitListed(asked, member, status string) {
	r.t.Helper()
	r.Await(fmt.Sprintf("%s lists %s as %s", asked, member, status), func() error {
		members := procring.JSON[client.MembersResult](r.Ring, 0, asked, "MEMBERS").Members
		if !slices.ContainsFunc(members, func(m client.Member) bool { return m.Name == member && m.Status == status }) {
			return fmt.Errorf("it lists %+v", members)
		}
		return nil
	})
}

func TestRolesBesideOldPeers(t *testing.T) {
	t.Parallel()
	r := newRing(t, newBinary, oldBinary)
	r.admit("desk", oldBinary, "holder1")
	r.Says(3, "cannot invite or revoke until it is upgraded", "owner", "PROMOTE", "desk")
	r.Says(3, "can still invite and revoke until it is upgraded", "owner", "DEMOTE", "holder1")
	r.Says(1, "last admin", "owner", "LEAVE")

	// The old peer accepts the promoted member's invitee and its revocation, even of the promoter.
	r.upgrade("desk")
	r.Says(0, "peers of the first release (holder1)", "owner", "PROMOTE", "desk")
	r.Must("desk", "REVOKE", "owner")
	r.awaitListed("holder1", "owner", "revoked")
	r.admit("guest", oldBinary, "desk")
	r.awaitListed("holder1", "guest", "up")
	r.Must("desk", "REVOKE", "guest")
	r.awaitListed("holder1", "guest", "revoked")

	r.Stop("holder1")
	r.start("holder1", newBinary)
	r.Says(1, "only an admin", "holder1", "INVITE")
}

func TestRoleIsRecoveredFromOldPeers(t *testing.T) {
	t.Parallel()
	r := oldRing(t, 1)
	r.admit("laptop", oldBinary, "owner", "--client-only", "--zone", "house")
	r.owner = "laptop"
	r.recoverAs("spare", newBinary)
	if s := r.Peer("spare"); !s.ClientOnly || s.Zone != "house" || s.Admin {
		t.Errorf("it came back as %+v", s)
	}
	r.owner = "holder1"
	kit := r.kit()
	r.Stop("holder1")
	r.Says(0, "lends without limit", "nas", "START", "--detach", "--recover", kit)
	r.Adopt("nas")
}
