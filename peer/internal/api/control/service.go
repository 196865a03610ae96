// Package control serves a running peer to package client, over a socket that only the peer's user
// can open. A request is an HTTP POST to /v1/ROUTE with a CBOR body, and its response is a series
// of the frames that package controlsock defines. The package only decodes, dispatches and encodes:
// the [Services] do the work.
package control

import (
	"context"
	"io"

	"github.com/ringvault/ringvault/client"
)

// Progress receives progress reports. It may be called from any goroutine, and never blocks.
type Progress = func(client.Progress)

// Services are the parts of a peer that requests go to. An error that is or
// wraps a *client.Error reaches the caller with its code and hint. A request's
// context ends when its caller goes away.
type Services struct {
	Daemon    Daemon
	Backups   Backups
	Ring      Ring
	Removals  Removals
	Roles     Roles
	Schedules Schedules
}

// Daemon is the peer as a whole.
type Daemon interface {
	Status(ctx context.Context) (client.Status, error)
	State(ctx context.Context) (client.State, error)
	// Stop, and a Leave that is done in full, make the peer shut down. Server.Close waits until
	// their responses are sent.
	Stop(ctx context.Context) error
	Leave(ctx context.Context, req client.LeaveRequest, progress Progress) (client.ReclaimResult, error)
	Reclaim(ctx context.Context, req client.ReclaimRequest, progress Progress) (client.ReclaimResult, error)
	Scrub(ctx context.Context, progress Progress) (client.ScrubResult, error)
	// Kit gives the recovery kit, and notes that the user has it. PreviewKit notes nothing.
	Kit(ctx context.Context) (client.KitResult, error)
	PreviewKit(ctx context.Context) (client.KitResult, error)
	// Join moves the peer into the ticket's ring, and returns the status that it will have there.
	// The peer then restarts within its process, so its socket is briefly absent.
	Join(ctx context.Context, ticket string) (client.Status, error)
}

// Backups makes, reads and deletes the member's own backups.
type Backups interface {
	// Backup reads stream, if not nil, instead of req.Path. A stream that is
	// cut off must end in an error other than io.EOF.
	Backup(ctx context.Context, req client.BackupRequest, stream io.Reader, progress Progress) (client.BackupResult, error)
	// Restore writes one file's content to out, if not nil, instead of to req.Dest.
	Restore(ctx context.Context, req client.RestoreRequest, out io.Writer, progress Progress) (client.RestoreResult, error)
	Delete(ctx context.Context, req client.DeleteRequest) (client.DeleteResult, error)
	Pin(ctx context.Context, id client.SnapshotID) (client.PinResult, error)
	Unpin(ctx context.Context, id client.SnapshotID) (client.PinResult, error)
	Snapshots(ctx context.Context, path client.Path) (client.SnapshotsResult, error)
	List(ctx context.Context, req client.ListRequest, each func(client.Entry) error) (client.Snapshot, error)
	Diff(ctx context.Context, req client.DiffRequest, each func(client.Change) error) error
	Verify(ctx context.Context, req client.VerifyRequest, progress Progress) (client.VerifyResult, error)
}

// Ring is the membership, the routing and the key/value store.
type Ring interface {
	Invite(ctx context.Context, req client.InviteRequest) (client.InviteResult, error)
	Members(ctx context.Context) (client.MembersResult, error)
	// Put takes up to 1000 pairs.
	Put(ctx context.Context, pairs []client.Pair) (client.PutResult, error)
	Get(ctx context.Context, key client.Path) (client.Pair, error)
	Unset(ctx context.Context, key client.Path) (client.PutResult, error)
	Lookup(ctx context.Context, req client.LookupRequest) (client.LookupResult, error)
	Dump(ctx context.Context, req client.DumpRequest) (client.DumpResult, error)
	// Ping takes an address or a member's name.
	Ping(ctx context.Context, target string) (client.PingResult, error)
}

// Roles gives and takes the admin role.
type Roles interface {
	// Promote takes a member's name, or a prefix of its ID.
	Promote(ctx context.Context, member string) (client.RoleResult, error)
	Demote(ctx context.Context, req client.DemoteRequest) (client.RoleResult, error)
}

// Schedules are the backups that the peer runs by itself.
type Schedules interface {
	Add(ctx context.Context, schedule client.Schedule) (client.Schedule, error)
	Preview(ctx context.Context, schedule client.Schedule) (client.Schedule, error)
	List(ctx context.Context) ([]client.Schedule, error)
	Pause(ctx context.Context, id int) (client.Schedule, error)
	Resume(ctx context.Context, id int) (client.Schedule, error)
	Remove(ctx context.Context, id int) error
}
