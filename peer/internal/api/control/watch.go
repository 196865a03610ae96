package control

import (
	"context"
	"io"
	"sync/atomic"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/reader"
	"github.com/ringvault/ringvault/peer/internal/ring/rollcall"
)

// Watched gives backups whose requests name the holders that they wait for, or fail without.
func Watched(b Backups, holders rollcall.Caller) Backups { return watchedBackups{b, holders} }

type watchedBackups struct {
	Backups
	holders rollcall.Caller
}

// watch makes a request under rollcall.Caller.Watch.
func watch[Result any](ctx context.Context, w watchedBackups, giveUp string, do func(ctx context.Context, advanced func()) (Result, error)) (result Result, err error) {
	err = w.holders.Watch(ctx, rollcall.Request{GiveUp: giveUp, Run: func(ctx context.Context, advanced func()) (err error) {
		result, err = do(ctx, advanced)
		return err
	}})
	return result, err
}

// onChange passes progress on, and calls advanced unless a report only repeats the one before.
func onChange(progress Progress, advanced func()) Progress {
	var last atomic.Int64
	return func(p client.Progress) {
		if done := p.Bytes + p.Files; last.Swap(done) != done {
			advanced()
		}
		progress(p)
	}
}

func onItem[Item any](each func(Item) error, advanced func()) func(Item) error {
	return func(item Item) error {
		advanced()
		return each(item)
	}
}

func (w watchedBackups) Backup(ctx context.Context, req client.BackupRequest, stream io.Reader, progress Progress) (client.BackupResult, error) {
	return watch(ctx, w, "", func(ctx context.Context, advanced func()) (client.BackupResult, error) {
		return w.Backups.Backup(ctx, req, stream, onChange(progress, advanced))
	})
}

func (w watchedBackups) Restore(ctx context.Context, req client.RestoreRequest, out io.Writer, progress Progress) (client.RestoreResult, error) {
	return watch(ctx, w, "cannot restore "+string(reader.Subject(req.Selection)), func(ctx context.Context, advanced func()) (client.RestoreResult, error) {
		return w.Backups.Restore(ctx, req, out, onChange(progress, advanced))
	})
}

func (w watchedBackups) List(ctx context.Context, req client.ListRequest, each func(client.Entry) error) (client.Snapshot, error) {
	return watch(ctx, w, "cannot list "+string(reader.Subject(req.Selection)), func(ctx context.Context, advanced func()) (client.Snapshot, error) {
		return w.Backups.List(ctx, req, onItem(each, advanced))
	})
}

func (w watchedBackups) Diff(ctx context.Context, req client.DiffRequest, each func(client.Change) error) error {
	return w.holders.Watch(ctx, rollcall.Request{GiveUp: "cannot compare the snapshots", Run: func(ctx context.Context, advanced func()) error {
		return w.Backups.Diff(ctx, req, onItem(each, advanced))
	}})
}

// Verify is never given up, since holders that do not answer are among its findings.
func (w watchedBackups) Verify(ctx context.Context, req client.VerifyRequest, progress Progress) (client.VerifyResult, error) {
	return watch(ctx, w, "", func(ctx context.Context, advanced func()) (client.VerifyResult, error) {
		return w.Backups.Verify(ctx, req, onChange(progress, advanced))
	})
}

func (w watchedBackups) Delete(ctx context.Context, req client.DeleteRequest) (client.DeleteResult, error) {
	return watch(ctx, w, "", func(ctx context.Context, _ func()) (client.DeleteResult, error) { return w.Backups.Delete(ctx, req) })
}

func (w watchedBackups) Snapshots(ctx context.Context, path client.Path) (client.SnapshotsResult, error) {
	return watch(ctx, w, "", func(ctx context.Context, _ func()) (client.SnapshotsResult, error) {
		return w.Backups.Snapshots(ctx, path)
	})
}
