// Package client drives a running ringvault peer through the socket in its
// folder. The testapp command is built on it.
//
// A request ends when its context does, and the peer then stops working on it.
// A failure that the peer reports is an *Error. A request that was done in part
// gives no error: its result's Outcome says what is missing. Slices in results
// are empty rather than nil.
package client

import (
	"context"
	"fmt"
	"io"
	"time"
)

// Client makes requests of one peer. It holds only the path of the peer's folder and opens a
// connection for each request, so it needs no Close and outlasts a restart of the peer.
//
// It is safe for concurrent use. The functions that its methods take are called on the caller's
// goroutine, and those for progress may be nil.
type Client struct {
	dir    string
	notice func(Notice)
}

// New gives a client of the peer whose folder is dir, such as
// $RINGVAULT_HOME/peer1. The peer need not be running yet.
func New(dir string) *Client { return &Client{dir: dir} }

type none = struct{}

// Status tells who the peer is, without asking the ring.
func (c *Client) Status(ctx context.Context) (Status, error) {
	return call[Status](ctx, c, "status", none{}, streams{})
}

// State tells what the peer owns and holds.
func (c *Client) State(ctx context.Context) (State, error) {
	return call[State](ctx, c, "state", none{}, streams{})
}

// Stop makes the peer shut down, keeping its chunks. Its process may outlive
// the call by a moment.
func (c *Client) Stop(ctx context.Context) error {
	_, err := call[none](ctx, c, "stop", none{}, streams{})
	return err
}

// Leave hands over all that the peer holds. If that is done in full, the peer
// shuts down for good.
func (c *Client) Leave(ctx context.Context, req LeaveRequest, progress func(Progress)) (ReclaimResult, error) {
	return call[ReclaimResult](ctx, c, "leave", req, streams{progress: progress})
}

// Reclaim sets the space lent to others, and returns when the rest is free.
func (c *Client) Reclaim(ctx context.Context, req ReclaimRequest, progress func(Progress)) (ReclaimResult, error) {
	return call[ReclaimResult](ctx, c, "reclaim", req, streams{progress: progress})
}

// Scrub checks every copy that the peer holds, and has bad ones replaced.
func (c *Client) Scrub(ctx context.Context, progress func(Progress)) (ScrubResult, error) {
	return call[ScrubResult](ctx, c, "scrub", none{}, streams{progress: progress})
}

// Kit gives the member's recovery kit.
func (c *Client) Kit(ctx context.Context) (KitResult, error) {
	return call[KitResult](ctx, c, "kit", none{}, streams{})
}

// PreviewKit is Kit, except that the peer goes on warning that no kit was printed. Call Kit once this one is saved.
func (c *Client) PreviewKit(ctx context.Context) (KitResult, error) {
	return call[KitResult](ctx, c, "kit-preview", none{}, streams{})
}

// Join moves a peer that is alone into the ticket's ring, and returns once it
// answers as a member of that ring.
func (c *Client) Join(ctx context.Context, ticket string) (Status, error) {
	joined, err := call[Status](ctx, c, "join", ticket, streams{})
	if err != nil {
		return Status{}, err
	}
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	for {
		if status, err := c.Status(ctx); err == nil && status.Ring == joined.Ring {
			return status, nil
		}
		select {
		case <-ctx.Done():
			return Status{}, fmt.Errorf("the peer was admitted to the ring, but has not come back since: %w", ctx.Err())
		case <-time.After(20 * time.Millisecond):
		}
	}
}

// Backup makes a snapshot of a file or directory, which the peer reads.
func (c *Client) Backup(ctx context.Context, req BackupRequest, progress func(Progress)) (BackupResult, error) {
	return call[BackupResult](ctx, c, "backup", req, streams{progress: progress})
}

// BackupFrom makes a snapshot of all of r, under the name req.Path. If r fails,
// there is no snapshot. When the request fails, one Read of r may outlast it.
func (c *Client) BackupFrom(ctx context.Context, req BackupRequest, r io.Reader, progress func(Progress)) (BackupResult, error) {
	return call[BackupResult](ctx, c, "backup-stream", req, streams{progress: progress, in: r})
}

// Restore has the peer write a file or directory back.
func (c *Client) Restore(ctx context.Context, req RestoreRequest, progress func(Progress)) (RestoreResult, error) {
	if req.DryRun {
		// A peer of the first release would ignore the field and restore. It refuses this route.
		return call[RestoreResult](ctx, c, "restore-dry-run", req, streams{progress: progress})
	}
	return call[RestoreResult](ctx, c, "restore", req, streams{progress: progress})
}

// RestoreTo writes the content of one file to w. After an error, w may have
// the start of it.
func (c *Client) RestoreTo(ctx context.Context, file Selection, w io.Writer, progress func(Progress)) (RestoreResult, error) {
	return call[RestoreResult](ctx, c, "restore-stream", RestoreRequest{Selection: file}, streams{progress: progress, out: w})
}

// Delete removes snapshots from the ring.
func (c *Client) Delete(ctx context.Context, req DeleteRequest) (DeleteResult, error) {
	return call[DeleteResult](ctx, c, req.Keep.route("delete"), req, streams{})
}

// Pin spares a snapshot from every deletion. id may be any unique prefix, or "latest".
func (c *Client) Pin(ctx context.Context, id SnapshotID) (PinResult, error) {
	return call[PinResult](ctx, c, "pin", id, streams{})
}

// Unpin undoes Pin. For a snapshot that is not pinned but has a LastCopyOf, it accepts that those paths are gone, and so
// lets retention rules take it.
func (c *Client) Unpin(ctx context.Context, id SnapshotID) (PinResult, error) {
	return call[PinResult](ctx, c, "unpin", id, streams{})
}

// Snapshots lists the snapshots of path, or all if it is empty.
func (c *Client) Snapshots(ctx context.Context, path Path) (SnapshotsResult, error) {
	return call[SnapshotsResult](ctx, c, "snapshots", path, streams{})
}

// List calls each for every entry, and gives the snapshot that they are from.
// An error from each ends it.
func (c *Client) List(ctx context.Context, req ListRequest, each func(Entry) error) (Snapshot, error) {
	return call[Snapshot](ctx, c, "list", req, streams{item: decodeEach(each)})
}

// Diff calls each for every change between two snapshots. An error from each ends it.
func (c *Client) Diff(ctx context.Context, req DiffRequest, each func(Change) error) error {
	_, err := call[none](ctx, c, "diff", req, streams{item: decodeEach(each)})
	return err
}

// Verify asks the holders what they have now, and starts repair of the rest.
func (c *Client) Verify(ctx context.Context, req VerifyRequest, progress func(Progress)) (VerifyResult, error) {
	return call[VerifyResult](ctx, c, "verify", req, streams{progress: progress})
}

// Invite makes a ticket.
func (c *Client) Invite(ctx context.Context, req InviteRequest) (InviteResult, error) {
	return call[InviteResult](ctx, c, "invite", req, streams{})
}

// Members lists the members of the ring.
func (c *Client) Members(ctx context.Context) (MembersResult, error) {
	return call[MembersResult](ctx, c, "members", none{}, streams{})
}

// Revoke shuts out the member with this name, or this prefix of its ID, once a quorum of the holders has answered.
// Until then the result's Missing says whom it waits for, and the peer finishes the revocation by itself.
// It first has the copies replaced that other members' backups cannot do without, and fails if they cannot be.
func (c *Client) Revoke(ctx context.Context, member string) (RevokeResult, error) {
	return call[RevokeResult](ctx, c, "revoke", member, streams{})
}

// ForceRevoke is Revoke without the quorum. It takes effect at once, but may shut out members that the revoked one has
// admitted, and does not keep two admins from revoking each other. It replaces no copies first, and its
// Notices say whose data is lost.
func (c *Client) ForceRevoke(ctx context.Context, member string) (RevokeResult, error) {
	return call[RevokeResult](ctx, c, "revoke-force", member, streams{})
}

// Put stores up to 1000 pairs, which every member can read and change.
func (c *Client) Put(ctx context.Context, pairs ...Pair) (PutResult, error) {
	return call[PutResult](ctx, c, "put", pairs, streams{})
}

// Get gives the pair with this key, or an Error with the code NotFound.
func (c *Client) Get(ctx context.Context, key Path) (Pair, error) {
	return call[Pair](ctx, c, "get", key, streams{})
}

// Unset removes the pair with this key.
func (c *Client) Unset(ctx context.Context, key Path) (PutResult, error) {
	return call[PutResult](ctx, c, "unset", key, streams{})
}

// Lookup finds the peer that is responsible for a key.
func (c *Client) Lookup(ctx context.Context, req LookupRequest) (LookupResult, error) {
	return call[LookupResult](ctx, c, "lookup", req, streams{})
}

// Dump gives routing tables.
func (c *Client) Dump(ctx context.Context, req DumpRequest) (DumpResult, error) {
	return call[DumpResult](ctx, c, "dump", req, streams{})
}

// Ping times a round trip to an address, or to the member with this name.
func (c *Client) Ping(ctx context.Context, target string) (PingResult, error) {
	return call[PingResult](ctx, c, "ping", target, streams{})
}

// AddSchedule has the peer run a backup by itself. The result has its ID.
func (c *Client) AddSchedule(ctx context.Context, schedule Schedule) (Schedule, error) {
	return call[Schedule](ctx, c, schedule.Keep.route("schedule-add"), schedule, streams{})
}

// PreviewSchedule changes nothing. The result's Notices say what the next run of a new or paused schedule would delete.
func (c *Client) PreviewSchedule(ctx context.Context, schedule Schedule) (Schedule, error) {
	return call[Schedule](ctx, c, "schedule-preview", schedule, streams{})
}

// Schedules lists the backups that the peer runs by itself.
func (c *Client) Schedules(ctx context.Context) ([]Schedule, error) {
	return call[[]Schedule](ctx, c, "schedule-list", none{}, streams{})
}

// PauseSchedule keeps a schedule from running until ResumeSchedule. Its rules still spare snapshots from other schedules.
func (c *Client) PauseSchedule(ctx context.Context, id int) (Schedule, error) {
	return call[Schedule](ctx, c, "schedule-pause", id, streams{})
}

// ResumeSchedule lets a paused schedule run again, at its next time.
func (c *Client) ResumeSchedule(ctx context.Context, id int) (Schedule, error) {
	return call[Schedule](ctx, c, "schedule-resume", id, streams{})
}

// RemoveSchedule ends a schedule. Its snapshots stay.
func (c *Client) RemoveSchedule(ctx context.Context, id int) error {
	_, err := call[none](ctx, c, "schedule-remove", id, streams{})
	return err
}
