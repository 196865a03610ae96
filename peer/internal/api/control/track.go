package control

import (
	"context"
	"io"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/reader"
	"github.com/ringvault/ringvault/peer/internal/events"
)

// Tracked gives services whose long requests are listed in a journal as jobs.
func (s Services) Tracked(j *events.Journal) Services {
	s.Backups, s.Daemon = trackedBackups{s.Backups, j}, trackedDaemon{s.Daemon, j}
	return s
}

type trackedBackups struct {
	Backups
	journal *events.Journal
}

func (t trackedBackups) Backup(ctx context.Context, req client.BackupRequest, stream io.Reader, progress Progress) (client.BackupResult, error) {
	job := t.journal.Begin(events.Backup, req.Path, progress)
	result, err := t.Backups.Backup(ctx, req, stream, job.Report)
	job.End(ctx, result.Outcome, err)
	return result, err
}

func (t trackedBackups) Restore(ctx context.Context, req client.RestoreRequest, out io.Writer, progress Progress) (client.RestoreResult, error) {
	if req.DryRun {
		return t.Backups.Restore(ctx, req, out, progress)
	}
	job := t.journal.Begin(events.Restore, reader.Subject(req.Selection), progress)
	result, err := t.Backups.Restore(ctx, req, out, job.Report)
	job.End(ctx, result.Outcome, err)
	return result, err
}

func (t trackedBackups) Verify(ctx context.Context, req client.VerifyRequest, progress Progress) (client.VerifyResult, error) {
	job := t.journal.Begin(events.Verify, req.Path, progress)
	result, err := t.Backups.Verify(ctx, req, job.Report)
	job.End(ctx, result.Outcome, err)
	return result, err
}

func (t trackedBackups) Delete(ctx context.Context, req client.DeleteRequest) (client.DeleteResult, error) {
	if req.DryRun {
		return t.Backups.Delete(ctx, req)
	}
	job := t.journal.Begin(events.Delete, req.Path, nil)
	result, err := t.Backups.Delete(ctx, req)
	job.End(ctx, result.Outcome, err)
	return result, err
}

type trackedDaemon struct {
	Daemon
	journal *events.Journal
}

func (t trackedDaemon) Scrub(ctx context.Context, progress Progress) (client.ScrubResult, error) {
	job := t.journal.Begin(events.Scrub, "", progress)
	result, err := t.Daemon.Scrub(ctx, job.Report)
	job.End(ctx, result.Outcome, err)
	return result, err
}

func (t trackedDaemon) Reclaim(ctx context.Context, req client.ReclaimRequest, progress Progress) (client.ReclaimResult, error) {
	job := t.journal.Begin(events.Reclaim, "", progress)
	result, err := t.Daemon.Reclaim(ctx, req, job.Report)
	job.End(ctx, result.Outcome, err)
	return result, err
}

func (t trackedDaemon) Leave(ctx context.Context, req client.LeaveRequest, progress Progress) (client.ReclaimResult, error) {
	job := t.journal.Begin(events.Leave, "", progress)
	result, err := t.Daemon.Leave(ctx, req, job.Report)
	job.End(ctx, result.Outcome, err)
	return result, err
}
