package owner

import (
	"context"
	"fmt"
	"io"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/plural"
	"github.com/ringvault/ringvault/internal/reader"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue"
)

// Restorer is a reader.Reader on the running ring, which runs a bounded number of restores and downloads at once. It is
// safe for concurrent use.
type Restorer struct {
	reader.Reader
	jobs *semaphore.Weighted
}

// Restore waits until fewer than maxJobs restores and downloads run, and then restores.
func (r *Restorer) Restore(ctx context.Context, req client.RestoreRequest, out io.Writer, progress func(client.Progress)) (client.RestoreResult, error) {
	if err := r.jobs.Acquire(ctx, 1); err != nil {
		return client.RestoreResult{}, err
	}
	defer r.jobs.Release(1)
	return r.Reader.Restore(ctx, req, out, progress)
}

// Download waits like Restore, and then downloads.
func (r *Restorer) Download(ctx context.Context, sel client.Selection, open func(name string, size int64) io.Writer) error {
	if err := r.jobs.Acquire(ctx, 1); err != nil {
		return err
	}
	defer r.jobs.Release(1)
	return r.Reader.Download(ctx, sel, open)
}

// lister implements reader.Catalogue.
type lister struct {
	catalogue *catalogue.Catalogue
	// wait bounds the wait for the ring when the local copy is complete.
	wait    time.Duration
	revoked revocationCheck
}

func (l lister) Snapshots(ctx context.Context) ([]reader.Snapshot, client.Outcome, error) {
	outcome, err := l.refresh(ctx)
	if err != nil {
		return nil, outcome, err
	}
	return readable(l.catalogue.Snapshots()), outcome, nil
}

// refresh brings the catalogue up to date for reading. It fails without the ring only if the local copy was lost.
func (l lister) refresh(ctx context.Context) (outcome client.Outcome, err error) {
	limited := ctx
	if before := l.catalogue.Condition(); !before.Stale && !before.Superseded && before.Gap == 0 {
		var cancel context.CancelFunc
		limited, cancel = context.WithTimeout(ctx, l.wait)
		defer cancel()
	}
	err = l.catalogue.Refresh(limited)
	condition := l.catalogue.Condition()
	if condition.Stale {
		return outcome, fmt.Errorf("the list of backups has yet to be read back from the ring: %w", l.revoked.explain(ctx, err))
	}
	if condition.Gap > 0 {
		outcome.Missing = append(outcome.Missing, gapText(condition))
	}
	if condition.Unheard > 0 {
		outcome.Notices = append(outcome.Notices, unheardText(condition))
	}
	return outcome, context.Cause(ctx)
}

func unheardText(c catalogue.Condition) string {
	return fmt.Sprintf("the list of backups was read back from the ring without %s, which may know of later snapshots", plural.Of(c.Unheard, "peer that is off", "peers that are off"))
}

func gapText(c catalogue.Condition) string {
	return fmt.Sprintf("entry %d of the catalogue is on no reachable peer, so snapshots may be missing; start the peers that are off", c.Gap)
}
