package events

import (
	"context"
	"io"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/api/control"
)

// Track gives services whose long requests are jobs in the journal.
func (j *Journal) Track(s control.Services) control.Services {
	s.Backups, s.Daemon = trackedBackups{s.Backups, j}, trackedDaemon{s.Daemon, j}
	return s
}

type trackedBackups struct {
	control.Backups
	journal *Journal
}

func (t trackedBackups) Backup(ctx context.Context, req client.BackupRequest, stream io.Reader, progress control.Progress) (client.BackupResult, error) {
	job := t.journal.Begin(Backup, req.Path, progress)
	result, err := t.Backups.Backup(ctx, req, stream, job.Report)
	job.End(ctx, result.Outcome, err)
	return result, err
}

func (t trackedBackups) Restore(ctx context.Context, req client.RestoreRequest, out io.Writer, progress control.Progress) (client.RestoreResult, error) {
	job := t.journal.Begin(Restore, req.Path, progress)
	result, err := t.Backups.Restore(ctx, req, out, job.Report)
	job.End(ctx, result.Outcome, err)
	return result, err
}

func (t trackedBackups) Verify(ctx context.Context, req client.VerifyRequest, progress control.Progress) (client.VerifyResult, error) {
	job := t.journal.Begin(Verify, req.Path, progress)
	result, err := t.Backups.Verify(ctx, req, job.Report)
	job.End(ctx, result.Outcome, err)
	return result, err
}

func (t trackedBackups) Delete(ctx context.Context, req client.DeleteRequest) (client.DeleteResult, error) {
	if req.DryRun {
		return t.Backups.Delete(ctx, req)
	}
	job := t.journal.Begin(Delete, req.Path, nil)
	result, err := t.Backups.Delete(ctx, req)
	job.End(ctx, result.Outcome, err)
	return result, err
}

type trackedDaemon struct {
	control.Daemon
	journal *Journal
}

func (t trackedDaemon) Scrub(ctx context.Context, progress control.Progress) (client.ScrubResult, error) {
	job := t.journal.Begin(Scrub, "", progress)
	result, err := t.Daemon.Scrub(ctx, job.Report)
	job.End(ctx, result.Outcome, err)
	return result, err
}

func (t trackedDaemon) Reclaim(ctx context.Context, req client.ReclaimRequest, progress control.Progress) (client.ReclaimResult, error) {
	job := t.journal.Begin(Reclaim, "", progress)
	result, err := t.Daemon.Reclaim(ctx, req, job.Report)
	job.End(ctx, result.Outcome, err)
	return result, err
}

func (t trackedDaemon) Leave(ctx context.Context, req client.LeaveRequest, progress control.Progress) (client.ReclaimResult, error) {
	job := t.journal.Begin(Leave, "", progress)
	result, err := t.Daemon.Leave(ctx, req, job.Report)
	job.End(ctx, result.Outcome, err)
	return result, err
}
