package owner

import (
	"cmp"
	"context"
	"log/slog"
	"slices"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/member/roster"
	"github.com/ringvault/ringvault/peer/internal/owner/repository"
	"github.com/ringvault/ringvault/peer/internal/status"
	"github.com/ringvault/ringvault/peer/internal/transfer"
	"github.com/ringvault/ringvault/state"
)

// Monitor says how healthy the member's backups are and where they lie, for package status and the web page. It is safe
// for concurrent use.
type Monitor struct {
	repo     *repository.Repository
	roster   *roster.Roster
	transfer *transfer.Client
	paths    paths
	usage    *chunkUsage
	log      *slog.Logger
	recounts chan chan bool
}

// serveRecounts counts the chunks only when Recount asks, so that an idle owner sends nothing. A count goes on after
// its caller has stopped waiting.
func (m *Monitor) serveRecounts(ctx context.Context) {
	var restorable []state.Serial
	for {
		select {
		case <-ctx.Done():
			return
		case fresh := <-m.recounts:
			sure, err := m.repo.Count(ctx)
			// A tree that cannot be read proves nothing until the ring knows where all chunks are.
			if sure = sure && err == nil; sure {
				before := restorable
				restorable = repository.Serials(m.repo.Select(repository.Restorable))
				changed := !slices.Equal(before, restorable)
				for _, h := range m.paths.all() {
					err = cmp.Or(err, m.refreshUsage(ctx, h, changed))
				}
			}
			if err != nil {
				m.log.Debug("cannot count the own chunks", "cause", err)
			}
			fresh <- sure
		}
	}
}

// refreshUsage brings a path's chunk usage up to date. If the set of restorable chunks has changed and the path needs a
// lost one, its trees are walked again, since a duplicate may now be restorable.
func (m *Monitor) refreshUsage(ctx context.Context, h history, changed bool) error {
	serials, err := m.usage.of(ctx, h)
	if err != nil || !changed || !slices.ContainsFunc(m.repo.Chunks(serials), unrestorable) {
		return err
	}
	if err := m.usage.invalidate(h, serials); err != nil {
		return err
	}
	_, err = m.usage.of(ctx, h)
	return err
}

// Recount reports whether the perceived degrees were brought up to date before ctx ended.
func (m *Monitor) Recount(ctx context.Context) bool {
	fresh := make(chan bool, 1)
	select {
	case m.recounts <- fresh:
	case <-ctx.Done():
		return false
	}
	select {
	case ok := <-fresh:
		return ok
	case <-ctx.Done():
		return false
	}
}

// Describe gives the member's backups as last counted. A count below the degree that was last confirmed before
// countedSince is unknown. With listChunks, each path has its list of chunks.
func (m *Monitor) Describe(countedSince time.Time, listChunks bool) (status.Backups, error) {
	d, zoned := newDescription(m.repo, countedSince), m.roster.Zones([32]byte{}) > 1
	for _, h := range m.paths.all() {
		serials, current, err := m.usage.known(h)
		if err != nil {
			return status.Backups{}, err
		}
		chunks := m.repo.Chunks(serials)
		p := d.add(h, chunks)
		p.Weak, p.Unreadable = !current && m.usage.isWeak(h), !current && m.usage.unreadable(h, countedSince)
		p.Unlisted = len(chunks) == 0 || !current && !p.Weak
		if zoned {
			p.SurvivesZoneLoss = new(len(chunks) > 0 && !m.repo.Exposed(chunks))
		}
		if listChunks {
			p.Chunks = make([]client.OwnChunk, len(chunks))
			for i, c := range chunks {
				p.Chunks[i] = client.OwnChunk{ID: client.ID(c.ID), Degree: publicDegree(c.Degree), Perceived: int(c.Perceived)}
			}
		}
	}
	return d.Backups, nil
}
