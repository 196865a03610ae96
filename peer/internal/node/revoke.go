package node

import (
	"context"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/member/admission"
	"github.com/ringvault/ringvault/peer/internal/ring/inspect"
	"github.com/ringvault/ringvault/protocol"
)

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
