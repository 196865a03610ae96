package owner

import (
	"cmp"
	"context"
	"log/slog"
	"math"
	"slices"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/member/roster"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue"
	"github.com/ringvault/ringvault/peer/internal/owner/repository"
	"github.com/ringvault/ringvault/peer/internal/transfer"
	"github.com/ringvault/ringvault/state"
)

// Monitor says how healthy the member's backups are and where they lie, for STATE and the web page. It uses the
// responsible peers' counts, and marks what is not up to date as stale. It is safe for concurrent use.
type Monitor struct {
	catalogue  *catalogue.Catalogue
	repo       *repository.Repository
	roster     *roster.Roster
	transfer   *transfer.Client
	paths      paths
	usage      *chunkUsage
	kitPrinted func() bool
	log        *slog.Logger
	recounts   chan chan bool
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
			if err == nil {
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
			fresh <- sure && err == nil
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

// Describe fills in the part of a state that is about the member's backups, from what was last counted.
func (m *Monitor) Describe(s *client.State) error {
	s.Health = client.Healthy
	zoned := m.roster.Zones([32]byte{}) > 1
	for _, h := range m.paths.all() {
		serials, current, err := m.usage.known(h)
		if err != nil {
			return err
		}
		newest, chunks := h.newest(), m.repo.Chunks(serials)
		f := client.File{
			Path: client.Path(h.path), ID: client.ID(h.file), Degree: publicDegree(newest.Degree), Bytes: newest.Bytes,
			Time: time.Unix(0, newest.Started), Snapshots: len(h.snapshots), Health: client.Healthy, Spare: math.MaxInt,
			Chunks: make([]client.OwnChunk, len(chunks)),
		}
		for i, c := range chunks {
			f.Chunks[i] = client.OwnChunk{ID: client.ID(c.ID), Degree: publicDegree(c.Degree), Perceived: int(c.Perceived)}
			if f.Spare = min(f.Spare, spare(c)); !repository.Whole(c) {
				f.Health = client.Degraded
			}
		}
		if len(chunks) == 0 {
			// Nothing is known yet of the path's chunks, which is no reason to call them healthy.
			f.Spare, f.Health = 0, client.Degraded
		}
		if !current && m.usage.unreadable(h) {
			f.Spare = min(f.Spare, -1)
		}
		weak := !current && m.usage.isWeak(h)
		if weak {
			f.Health = client.Degraded
		}
		if f.Spare < 0 {
			f.Health = client.Lost
		}
		if zoned {
			f.SurvivesZoneLoss = new(len(chunks) > 0 && !m.repo.Exposed(chunks))
		}
		if f.Health != client.Healthy && s.Health != client.Lost {
			s.Health = f.Health
		}
		s.Files, s.Stale = append(s.Files, f), s.Stale || !current && !weak
	}
	condition := m.catalogue.Condition()
	if condition.Stale {
		s.Stale, s.Warnings = true, append(s.Warnings, "the list of backups has yet to be read back from the ring")
	}
	if condition.Gaps > 0 {
		s.Warnings = append(s.Warnings, gapText(condition.Gaps))
	}
	if len(condition.Unheard) > 0 {
		s.Warnings = append(s.Warnings, unheardText(condition.Unheard))
	}
	if condition.Unconfirmed {
		s.Stale, s.Warnings = true, append(s.Warnings, "too few peers have answered since a backup to rule out a deletion of its data; start the peers that are off, and run VERIFY")
	}
	if condition.Superseded {
		s.Warnings = append(s.Warnings, catalogue.ErrSuperseded.Error())
	}
	if len(s.Files) > 0 && !m.kitPrinted() {
		s.Warnings = append(s.Warnings, "no recovery kit has been printed: run KIT and keep it elsewhere")
	}
	return nil
}
