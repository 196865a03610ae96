package roster

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/binary"

	"github.com/ringvault/ringvault/peer/internal/member/revocation"
	"github.com/ringvault/ringvault/protocol"
)

// The versions of a proposal's record after the first. A demotion takes the slot of its proposal, so no peer can see
// the proposal end without seeing the demotion.
const (
	withdrawnVersion = 1
	changeVersion    = 2
)

// roleName is the Name of a record that changes a role. Like a proposalName, it is no member's ID.
func roleName(target protocol.MemberID, nonce uint64) []byte {
	sum := sha256.Sum256(binary.BigEndian.AppendUint64(append([]byte("ringvault role"), target[:]...), nonce))
	return sum[:]
}

// SignRoleChange gives the record of a promotion, or of a demotion that takes effect. The nonce is that of the
// demotion's proposal, if it had one.
func SignRoleChange(target protocol.MemberID, nonce uint64, c revocation.RoleChange, chain protocol.Chain, key ed25519.PrivateKey) (protocol.Record, error) {
	role := protocol.Role{Admin: c.Admin, Sequence: c.Sequence}
	if c.Grant != nil {
		role.Grant = c.Grant.Chain
	}
	value, err := protocol.Marshal(protocol.Revocation{Chain: chain, Target: &target, Nonce: nonce, Role: &role})
	return protocol.Record{Kind: protocol.KindRevocation, Name: roleName(target, nonce), Value: value, Version: changeVersion}.Signed(key), err
}

// readRole leaves out a grant that does not certify the target as an admin of this ring. It does not refuse the record,
// because peers of the first release store it, and no comparison of rosters with them could then succeed.
func (r *Roster) readRole(author protocol.Membership, target protocol.MemberID, role protocol.Role) *revocation.RoleChange {
	change := &revocation.RoleChange{Author: author, Sequence: role.Sequence, Admin: role.Admin}
	if m, err := r.membership(role.Grant, target); err == nil && m.Admin {
		change.Grant = &revocation.Grant{Membership: m, Chain: role.Grant}
	}
	return change
}

// Admin reports whether the member whose roster this is has the admin role.
func (r *Roster) Admin() bool {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.roles.Admin(r.own, r.revoked)
}
