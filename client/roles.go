package client

import "context"

// DemoteRequest takes the admin role from a member.
type DemoteRequest struct {
	// Member is a name, or a prefix of an ID. It may be the peer's own member.
	Member string `json:"member"`
	// Force takes effect at once, even if that leaves the ring with no admin.
	Force bool `json:"force,omitempty"`
	// DryRun changes nothing. It finds the member, and refuses what the peer alone can tell would be refused.
	DryRun bool `json:"dry_run,omitempty"`
}

// RoleResult names a member that was to be promoted or demoted. Its Admin is the role that it has now.
type RoleResult struct {
	Outcome
	Member Member `json:"member"`
}

// Promote makes an admin of the member with this name, or this prefix of its ID. The member's peer may be off.
func (c *Client) Promote(ctx context.Context, member string) (RoleResult, error) {
	return call[RoleResult](ctx, c, "promote", member, streams{})
}

// Demote takes the admin role from a member, unless that is the last admin. The demotion of another member needs a
// quorum of the holders. Until then the result's Missing says whom it waits for, and the peer finishes it by itself.
func (c *Client) Demote(ctx context.Context, req DemoteRequest) (RoleResult, error) {
	return call[RoleResult](ctx, c, "demote", req, streams{})
}
