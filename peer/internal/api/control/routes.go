package control

import (
	"context"
	"io"

	"github.com/ringvault/ringvault/client"
)

// exchange is one request, and the answer to it.
type exchange struct {
	*answer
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
		routes["join"] = plain(d.Join)
		routes["leave"] = long(d.Leave)
		routes["reclaim"] = long(d.Reclaim)
		routes["stop"] = query(func(ctx context.Context) (none, error) { return none{}, d.Stop(ctx) })
		routes["scrub"] = serve(func(ctx context.Context, _ none, x *exchange) (client.ScrubResult, error) {
			return d.Scrub(ctx, x.progress)
		})
	}
	if b := s.Backups; b != nil {
		routes["delete"] = plain(b.Delete)
		routes["snapshots"] = plain(b.Snapshots)
		routes["verify"] = long(b.Verify)
		routes["backup"] = serve(func(ctx context.Context, req client.BackupRequest, x *exchange) (client.BackupResult, error) {
			return b.Backup(ctx, req, nil, x.progress)
		})
		routes[streamRoute] = serve(func(ctx context.Context, req client.BackupRequest, x *exchange) (client.BackupResult, error) {
			return b.Backup(ctx, req, x.input, x.progress)
		})
		routes["restore"] = serve(func(ctx context.Context, req client.RestoreRequest, x *exchange) (client.RestoreResult, error) {
			return b.Restore(ctx, req, nil, x.progress)
		})
		routes["restore-stream"] = serve(func(ctx context.Context, req client.RestoreRequest, x *exchange) (client.RestoreResult, error) {
			return b.Restore(ctx, req, x.answer, x.progress)
		})
		routes["list"] = serve(func(ctx context.Context, req client.ListRequest, x *exchange) (client.Snapshot, error) {
			return b.List(ctx, req, items[client.Entry](x.answer))
		})
		routes["diff"] = serve(func(ctx context.Context, req client.DiffRequest, x *exchange) (none, error) {
			return none{}, b.Diff(ctx, req, items[client.Change](x.answer))
		})
	}
	if r := s.Ring; r != nil {
		routes["invite"] = plain(r.Invite)
		routes["members"] = query(r.Members)
		routes["revoke"] = plain(r.Revoke)
		routes["put"] = plain(r.Put)
		routes["get"] = plain(r.Get)
		routes["unset"] = plain(r.Unset)
		routes["lookup"] = plain(r.Lookup)
		routes["dump"] = plain(r.Dump)
		routes["ping"] = plain(r.Ping)
	}
	if schedules := s.Schedules; schedules != nil {
		routes["schedule-add"] = plain(schedules.Add)
		routes["schedule-list"] = query(schedules.List)
		routes["schedule-remove"] = plain(func(ctx context.Context, id int) (none, error) { return none{}, schedules.Remove(ctx, id) })
	}
	return routes
}

func serve[Request, Result any](do func(context.Context, Request, *exchange) (Result, error)) route {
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
	return serve(func(ctx context.Context, _ none, _ *exchange) (Result, error) { return do(ctx) })
}

func plain[Request, Result any](do func(context.Context, Request) (Result, error)) route {
	return serve(func(ctx context.Context, req Request, _ *exchange) (Result, error) { return do(ctx, req) })
}

func long[Request, Result any](do func(context.Context, Request, Progress) (Result, error)) route {
	return serve(func(ctx context.Context, req Request, x *exchange) (Result, error) { return do(ctx, req, x.progress) })
}

func badRequest(err error) error {
	return &client.Error{Code: client.Usage, Message: "the peer cannot read the request: " + err.Error()}
}
