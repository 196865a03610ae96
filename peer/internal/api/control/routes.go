package control

import (
	"context"
	"io"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/controlsock"
)

// exchange is one request and its response.
type exchange struct {
	*response
	decode func(request any) error
	input  io.Reader
}

// route serves one kind of request, and gives its encoded result.
type route func(ctx context.Context, x *exchange) ([]byte, error)

// streamRoute is the one route whose request is followed by input.
const streamRoute = "backup-stream"

type none = struct{}

func (s Services) routes() map[string]route {
	routes := map[string]route{}
	if d := s.Daemon; d != nil {
		routes["status"] = query(d.Status)
		routes["state"] = query(d.State)
		routes["kit"] = query(d.Kit)
		routes["kit-preview"] = query(d.PreviewKit)
		routes["join"] = unary(d.Join)
		routes["leave"] = withProgress(d.Leave)
		routes["reclaim"] = withProgress(d.Reclaim)
		routes["stop"] = query(func(ctx context.Context) (none, error) { return none{}, d.Stop(ctx) })
		routes["scrub"] = newRoute(func(ctx context.Context, _ none, x *exchange) (client.ScrubResult, error) {
			return d.Scrub(ctx, x.progress)
		})
	}
	if b := s.Backups; b != nil {
		routes["delete"] = unary(b.Delete)
		routes["delete"+controlsock.AllRules] = routes["delete"]
		routes["pin"] = unary(b.Pin)
		routes["unpin"] = unary(b.Unpin)
		routes["snapshots"] = unary(b.Snapshots)
		routes["verify"] = withProgress(b.Verify)
		routes["backup"] = newRoute(func(ctx context.Context, req client.BackupRequest, x *exchange) (client.BackupResult, error) {
			return b.Backup(ctx, req, nil, x.progress)
		})
		routes[streamRoute] = newRoute(func(ctx context.Context, req client.BackupRequest, x *exchange) (client.BackupResult, error) {
			return b.Backup(ctx, req, x.input, x.progress)
		})
		routes["restore"] = newRoute(func(ctx context.Context, req client.RestoreRequest, x *exchange) (client.RestoreResult, error) {
			return b.Restore(ctx, req, nil, x.progress)
		})
		routes["restore-dry-run"] = routes["restore"]
		routes["restore-stream"] = newRoute(func(ctx context.Context, req client.RestoreRequest, x *exchange) (client.RestoreResult, error) {
			return b.Restore(ctx, req, x.response, x.progress)
		})
		routes["list"] = newRoute(func(ctx context.Context, req client.ListRequest, x *exchange) (client.Snapshot, error) {
			return b.List(ctx, req, itemSender[client.Entry](x.response))
		})
		routes["diff"] = newRoute(func(ctx context.Context, req client.DiffRequest, x *exchange) (none, error) {
			return none{}, b.Diff(ctx, req, itemSender[client.Change](x.response))
		})
	}
	if r := s.Ring; r != nil {
		routes["invite"] = unary(r.Invite)
		routes["members"] = query(r.Members)
		routes["put"] = unary(r.Put)
		routes["get"] = unary(r.Get)
		routes["unset"] = unary(r.Unset)
		routes["lookup"] = unary(r.Lookup)
		routes["dump"] = unary(r.Dump)
		routes["ping"] = unary(r.Ping)
	}
	if s.Removals != nil {
		addRemovalRoutes(routes, s.Removals)
	}
	if r := s.Roles; r != nil {
		routes["promote"] = unary(r.Promote)
		routes["demote"] = unary(r.Demote)
	}
	if schedules := s.Schedules; schedules != nil {
		routes["schedule-add"] = unary(schedules.Add)
		routes["schedule-add"+controlsock.AllRules] = routes["schedule-add"]
		routes["schedule-preview"] = unary(schedules.Preview)
		routes["schedule-list"] = query(schedules.List)
		routes["schedule-pause"] = unary(schedules.Pause)
		routes["schedule-resume"] = unary(schedules.Resume)
		routes["schedule-remove"] = unary(func(ctx context.Context, id int) (none, error) { return none{}, schedules.Remove(ctx, id) })
	}
	return routes
}

// newRoute makes a route that decodes the request, calls do and encodes the result. query, unary
// and withProgress adapt the common shapes of a service's methods to it.
func newRoute[Request, Result any](do func(context.Context, Request, *exchange) (Result, error)) route {
	return func(ctx context.Context, x *exchange) ([]byte, error) {
		var request Request
		if err := x.decode(&request); err != nil {
			return nil, badRequest(err)
		}
		result, err := do(ctx, request, x)
		if err != nil {
			return nil, err
		}
		return x.encoding.Marshal(result)
	}
}

func query[Result any](do func(context.Context) (Result, error)) route {
	return newRoute(func(ctx context.Context, _ none, _ *exchange) (Result, error) { return do(ctx) })
}

func unary[Request, Result any](do func(context.Context, Request) (Result, error)) route {
	return newRoute(func(ctx context.Context, req Request, _ *exchange) (Result, error) { return do(ctx, req) })
}

func withProgress[Request, Result any](do func(context.Context, Request, Progress) (Result, error)) route {
	return newRoute(func(ctx context.Context, req Request, x *exchange) (Result, error) { return do(ctx, req, x.progress) })
}

func badRequest(err error) error {
	return &client.Error{Code: client.Usage, Message: "the peer cannot read the request: " + err.Error()}
}
