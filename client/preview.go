package client

import "context"

// Copies counts the copies and shards that a holder has of one member's backups.
type Copies struct {
	// Owner is the member's name, or empty if it is not known.
	Owner string `json:"owner"`
	Count int    `json:"copies"`
	Bytes int64  `json:"bytes"`
	// Last counts those without which the running peers could not restore a chunk.
	Last int `json:"last"`
}

// RevokePreview says what a revocation would do. Its Missing says what the revocation would wait for, and its Notices
// whose data would be lost and what could not be found out.
type RevokePreview struct {
	Outcome
	Member Member `json:"member"`
	// Effects has a sentence for each thing that would go or move.
	Effects []string `json:"effects"`
	// Held is what the member holds for others. If its peer is off, this is what the running peers know or must assume.
	Held []Copies `json:"held"`
	// Stay names the members that it has invited, which stay in the ring.
	Stay []string `json:"stay"`
}

// ReclaimPreview says what a Reclaim or a Leave would do. Its ReclaimResult is the one to expect if the ring stays as it is.
type ReclaimPreview struct {
	ReclaimResult
	// Effects has a sentence for each thing that would go or move.
	Effects []string `json:"effects"`
}

// PreviewRevoke says what Revoke would do, or fails as Revoke would. It changes nothing.
func (c *Client) PreviewRevoke(ctx context.Context, member string) (RevokePreview, error) {
	return call[RevokePreview](ctx, c, "revoke-preview", member, streams{})
}

// PreviewForceRevoke says what ForceRevoke would do, as far as that can be found out in two seconds. It changes nothing.
func (c *Client) PreviewForceRevoke(ctx context.Context, member string) (RevokePreview, error) {
	return call[RevokePreview](ctx, c, "revoke-force-preview", member, streams{})
}

// RevokeWithProgress is Revoke, and reports the checking and copying of bodies that comes before the revocation.
func (c *Client) RevokeWithProgress(ctx context.Context, member string, progress func(Progress)) (RevokeResult, error) {
	return call[RevokeResult](ctx, c, "revoke", member, streams{progress: progress})
}

// PreviewLeave says what Leave would do, or fails as Leave would. It changes nothing.
func (c *Client) PreviewLeave(ctx context.Context, req LeaveRequest) (ReclaimPreview, error) {
	return call[ReclaimPreview](ctx, c, "leave-preview", req, streams{})
}

// PreviewReclaim says what Reclaim would do. It changes nothing.
func (c *Client) PreviewReclaim(ctx context.Context, req ReclaimRequest) (ReclaimPreview, error) {
	return call[ReclaimPreview](ctx, c, "reclaim-preview", req, streams{})
}
