package control

import (
	"context"

	"github.com/ringvault/ringvault/client"
)

// Removals revokes members, and says beforehand what REVOKE, LEAVE and RECLAIM would do.
type Removals interface {
	// Revoke, ForceRevoke and PreviewRevoke take a member's name, or a prefix of its ID.
	Revoke(ctx context.Context, member string, progress Progress) (client.RevokeResult, error)
	ForceRevoke(ctx context.Context, member string) (client.RevokeResult, error)
	PreviewRevoke(ctx context.Context, member string, force bool) (client.RevokePreview, error)
	PreviewLeave(ctx context.Context, req client.LeaveRequest) (client.ReclaimPreview, error)
	PreviewReclaim(ctx context.Context, req client.ReclaimRequest) (client.ReclaimPreview, error)
}

// addRemovalRoutes gives each preview a route of its own. As a field of the request, a peer of an earlier release
// would overlook it and act.
func addRemovalRoutes(routes map[string]route, r Removals) {
	routes["revoke"] = withProgress(r.Revoke)
	routes["revoke-force"] = unary(r.ForceRevoke)
	for name, force := range map[string]bool{"revoke-preview": false, "revoke-force-preview": true} {
		routes[name] = unary(func(ctx context.Context, member string) (client.RevokePreview, error) {
			return r.PreviewRevoke(ctx, member, force)
		})
	}
	routes["leave-preview"] = unary(r.PreviewLeave)
	routes["reclaim-preview"] = unary(r.PreviewReclaim)
}
