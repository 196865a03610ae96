package roster

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/member/revocation"
	"github.com/ringvault/ringvault/protocol"
)

// revocationRecord is what a record of KindRevocation says. Of a final revocation, only the Revocation is set.
type revocationRecord struct {
	revocation.Proposal
	final bool
	// change is set in a promotion, and in a demotion that has taken effect.
	change *revocation.RoleChange
}

// proposalName is the Name of a proposal's record. Peers of the first release take every record of the kind as the
// revocation of the member of that name, so they store and spread a proposal without shutting anybody out.
func proposalName(target protocol.MemberID, nonce uint64) []byte {
	sum := sha256.Sum256(binary.BigEndian.AppendUint64(append([]byte("ringvault proposal"), target[:]...), nonce))
	return sum[:]
}

// SignProposal gives the record of a proposal, or of its withdrawal.
func SignProposal(p revocation.Proposal, chain protocol.Chain, key ed25519.PrivateKey) (protocol.Record, error) {
	v := protocol.Revocation{Chain: chain, Spared: p.Spared, Target: &p.Target, Nonce: p.Nonce}
	rec := protocol.Record{Kind: protocol.KindRevocation, Name: proposalName(p.Target, p.Nonce)}
	if p.Demotion {
		v.Role, rec.Name = &protocol.Role{}, roleName(p.Target, p.Nonce)
	}
	if p.Withdrawn {
		rec.Version = withdrawnVersion
	}
	var err error
	rec.Value, err = protocol.Marshal(v)
	return rec.Signed(key), err
}

// SignRevocation gives the record of a final revocation. Of two by one author, the one that spares more is kept.
func SignRevocation(r revocation.Revocation, chain protocol.Chain, key ed25519.PrivateKey) (protocol.Record, error) {
	value, err := protocol.Marshal(protocol.Revocation{Chain: chain, Spared: r.Spared})
	return protocol.Record{Kind: protocol.KindRevocation, Name: r.Target[:], Value: value, Version: uint64(len(r.Spared))}.Signed(key), err
}

func (r *Roster) readRevocation(rec protocol.Record) (read revocationRecord, err error) {
	v, err := protocol.Unmarshal[protocol.Revocation](rec.Value)
	if err != nil {
		return read, fmt.Errorf("cannot read a revocation: %w", err)
	}
	if read.Author, err = r.membership(v.Chain, rec.Author); err != nil {
		return read, err
	}
	if !read.Author.Admin {
		return read, errors.New("only an admin may revoke a member")
	}
	read.Spared = v.Spared
	// A record with any other name is final, whatever its value says, because that is how the first release takes it.
	switch {
	case v.Target != nil && bytes.Equal(rec.Name, proposalName(*v.Target, v.Nonce)):
		read.Target, read.Nonce, read.Withdrawn = *v.Target, v.Nonce, rec.Version > 0
	case v.Target != nil && v.Role != nil && bytes.Equal(rec.Name, roleName(*v.Target, v.Nonce)):
		read.Target, read.Nonce, read.Withdrawn, read.Demotion = *v.Target, v.Nonce, rec.Version > 0, true
		if rec.Version >= changeVersion {
			read.change = r.readRole(read.Author, read.Target, *v.Role)
		}
	default:
		read.Target, read.final = protocol.MemberID(rec.Name), true
	}
	return read, nil
}

// addRevocation takes in a record. The caller holds r.mu.
func (r *Roster) addRevocation(slot protocol.Slot, added revocationRecord) {
	if added.final {
		r.revoked.Add(added.Revocation)
		added.Spared = r.revoked[added.Target]
	}
	switch known := r.revocations[slot]; {
	case known.change != nil:
	case added.change != nil:
		// Views share the map, so it is replaced and never changed.
		r.revocations[slot], r.roles = added, maps.Clone(r.roles)
		r.roles[added.Target] = append(slices.Clone(r.roles[added.Target]), *added.change)
	case !known.Withdrawn:
		r.revocations[slot] = added
	}
}

// View gives the roster as package revocation needs it. peer is the ID of this peer.
func (r *Roster) View(peer chord.ID) revocation.View {
	r.mu.RLock()
	defer r.mu.RUnlock()
	v := revocation.View{Self: r.own, Peer: peer, Roles: r.roles}
	for _, m := range r.members {
		v.Members = append(v.Members, revocation.Member{
			Membership: m.Membership, Peer: m.Peer.ID, Incarnation: m.Incarnation, ClientOnly: m.ClientOnly, Left: m.Left, FirstRelease: m.FirstRelease(),
		})
	}
	for _, slot := range slices.SortedFunc(maps.Keys(r.revocations), func(a, b protocol.Slot) int { return a.Key.Compare(b.Key) }) {
		rec := r.revocations[slot]
		// A promoted author signs with its grant, but its rank and its membership are those of its own chain.
		if author, listed := r.members[rec.Author.Member]; listed {
			rec.Author = author.Membership
		}
		if rec.final {
			v.Revocations = append(v.Revocations, rec.Revocation)
		} else if rec.change == nil {
			v.Proposals = append(v.Proposals, rec.Proposal)
		}
	}
	return v
}
