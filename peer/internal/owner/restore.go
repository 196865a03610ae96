package owner

import (
	"context"
	"errors"
	"fmt"
	"io"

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
	revoked   revocationCheck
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
	reading, err := l.catalogue.Refresh(ctx)
	condition := l.catalogue.Condition()
	switch {
	case condition.Stale:
		return outcome, fmt.Errorf("the catalogue has yet to be read back from the ring: %w", l.revoked.explain(ctx, err))
	case len(reading.Unheard) > 0:
		outcome.Notices = append(outcome.Notices, unheardText(reading.Unheard))
	}
	if err != nil && !errors.Is(err, catalogue.ErrAlone) {
		outcome.Missing = append(outcome.Missing, fmt.Sprintf("the catalogue may be out of date: %v", err))
	}
	if condition.Gaps > 0 {
		outcome.Missing = append(outcome.Missing, gapText(condition.Gaps))
	}
	return outcome, context.Cause(ctx)
}

func unheardText(names []string) string {
	return fmt.Sprintf("%s did not answer, and may know of later snapshots", catalogue.Names(names))
}

func gapText(gaps int) string {
	return fmt.Sprintf("%s on no peer that answers, so snapshots may be missing; start the peers that are off, or else run DELETE --accept-gap", plural.Of(gaps, "entry of the catalogue is", "entries of the catalogue are"))
}
