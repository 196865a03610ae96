package node

import (
	"context"
	"crypto/sha256"
	"fmt"
	"slices"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/member/admission"
	"github.com/ringvault/ringvault/peer/internal/ring/inspect"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/protocol"
)

// roleService implements control.Roles.
type roleService struct {
	inspector *inspect.Inspector
	revoker   *admission.Revoker
}

func (r roleService) Promote(ctx context.Context, name string) (client.RoleResult, error) {
	return r.change(ctx, name, func(member protocol.MemberID) (client.Outcome, error) { return r.revoker.Promote(ctx, member) })
}

func (r roleService) Demote(ctx context.Context, req client.DemoteRequest) (client.RoleResult, error) {
	return r.change(ctx, req.Member, func(member protocol.MemberID) (client.Outcome, error) {
		if req.DryRun {
			return r.revoker.PlanDemotion(member, req.Force)
		}
		return r.revoker.Demote(ctx, member, req.Force)
	})
}

func (r roleService) change(ctx context.Context, name string, do func(protocol.MemberID) (client.Outcome, error)) (result client.RoleResult, err error) {
	r.revoker.Refresh(ctx)
	m, err := r.inspector.Find(name)
	if err != nil {
		return result, err
	}
	if result.Outcome, err = do(m.Member); err == nil {
		result.Member = r.inspector.Member(ctx, m.Member)
	}
	return result, err
}

// proofOf gives what an identity notes of the secret by which the peer got in.
func proofOf(secret []byte) []byte {
	sum := sha256.Sum256(secret)
	return sum[:]
}

// checkTicketRole refuses a ticket for an admin that is given to a plain member of the ticket's ring, since the user
// expects it to make the member an admin. It accepts the ticket with which the member joined, as service units repeat it.
func (p *Parts) checkTicketRole(ctx context.Context, text string, peers []chord.Peer) error {
	ticket, unreadable := protocol.ParseTicket(text)
	self, joinedWith := p.Endpoint.Self(), p.Identity.Entry
	// An admin that joined under the first release has no note of its ticket.
	repeated := slices.Equal(joinedWith, proofOf(ticket.Secret[:])) || joinedWith == nil && self.Admin && len(self.Sponsors) > 0
	if unreadable != nil || ticket.Ring != self.Ring || !ticket.Admin() || repeated {
		return nil //nolint:nilerr // The text may be a peer's name, and a bad ticket is reported where it is used.
	}
	// The role may have changed while the peer was off. If nobody answers, the role that it knows counts.
	_, unheard := rpc.First(ctx, peers[:min(len(peers), maxRoleContacts)], func(ctx context.Context, peer chord.Peer) (protocol.None, error) {
		if peer.ID == self.Peer {
			return protocol.None{}, protocol.ErrUnreachable
		}
		return protocol.None{}, p.replica.CompareRoster(ctx, peer)
	})
	if p.roster.Admin() {
		return nil
	}
	message := self.Name + " is a member already, and a ticket cannot make it an admin"
	if unheard != nil {
		message += fmt.Sprintf("; no peer could say whether it has been promoted (%v)", unheard)
	}
	return &client.Error{Message: message, Hint: fmt.Sprintf("on an admin's peer, run PROMOTE %s; here, leave the ticket out", self.Name)}
}

// maxRoleContacts bounds the peers that checkTicketRole asks.
const maxRoleContacts = 8
