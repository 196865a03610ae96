package node

import (
	"context"
	"slices"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/api/control"
	"github.com/ringvault/ringvault/peer/internal/member/admission"
	"github.com/ringvault/ringvault/peer/internal/member/revocation"
	"github.com/ringvault/ringvault/peer/internal/member/roster"
	"github.com/ringvault/ringvault/peer/internal/ring/inspect"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

// intend finds the member, and fails if this peer may not revoke it.
func (p *Parts) intend(name string, force bool) (roster.Member, revocation.Intent, error) {
	m, err := p.inspector.Find(name)
	if err != nil {
		return m, revocation.Intent{}, err
	}
	intent, err := p.revoker.Intend(m.Member, force)
	return m, intent, err
}

func (d *daemon) PreviewRevoke(ctx context.Context, name string, force bool) (client.RevokePreview, error) {
	m, intent, err := d.intend(name, force)
	if err != nil {
		return client.RevokePreview{}, err
	}
	if m.Revoked {
		return client.RevokePreview{Member: inspect.Public(m), Effects: []string{m.Name + " is shut out already"}}, nil
	}
	return d.guard.Preview(ctx, intent)
}

func (d *daemon) Revoke(ctx context.Context, name string, progress control.Progress) (client.RevokeResult, error) {
	m, intent, err := d.intend(name, false)
	var notices []string
	if err == nil && !m.Revoked {
		notices, err = d.guard.Prepare(ctx, intent, progress)
	}
	if err != nil {
		return client.RevokeResult{}, err
	}
	return revoke(ctx, m, d.revoker.Revoke, notices)
}

func (d *daemon) ForceRevoke(ctx context.Context, name string) (client.RevokeResult, error) {
	m, intent, err := d.intend(name, true)
	var preview client.RevokePreview
	if err == nil && !m.Revoked {
		preview, err = d.guard.Preview(ctx, intent)
	}
	if err != nil {
		return client.RevokeResult{}, err
	}
	return revoke(ctx, m, d.revoker.Force, preview.Notices)
}

func revoke(ctx context.Context, m roster.Member, how func(context.Context, protocol.MemberID) (admission.Result, error), notices []string) (client.RevokeResult, error) {
	revoked, err := how(ctx, m.Member)
	if err != nil {
		return client.RevokeResult{}, err
	}
	m.Revoked, revoked.Notices = m.Revoked || revoked.Final, append(notices, revoked.Notices...)
	result := client.RevokeResult{Outcome: revoked.Outcome, Member: inspect.Public(m)}
	if m.Holds() && revoked.TargetUp {
		result.Member.Status = "up"
	}
	return result, nil
}

// ownChunks gives the chunks that this member's backups may need, and whether the catalogue is known in full.
func (p *Parts) ownChunks() (chunks []state.OwnChunk, sure bool) {
	condition := p.catalogue.Condition()
	if len(p.catalogue.Snapshots()) > 0 {
		chunks = slices.DeleteFunc(p.DB.Index().All(), func(c state.OwnChunk) bool { return c.Stage != state.Catalogued })
	}
	return chunks, !condition.Stale && condition.Gaps == 0 && len(condition.Unheard) == 0
}
