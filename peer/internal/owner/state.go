package owner

import (
	"cmp"
	"context"
	"math"
	"slices"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue"
	"github.com/ringvault/ringvault/peer/internal/owner/repository"
	"github.com/ringvault/ringvault/state"
)

// serveRecounts asks the ring only when someone looks, so that an idle owner
// sends nothing. A count goes on when its asker has stopped waiting.
func (o *Owner) serveRecounts(ctx context.Context) {
	var restorable []state.Serial
	for {
		select {
		case <-ctx.Done():
			return
		case fresh := <-o.recounts:
			sure, err := o.Count(ctx)
			if err == nil {
				before := restorable
				restorable = repository.Serials(o.Live(repository.Restorable))
				changed := !slices.Equal(before, restorable)
				for _, h := range o.histories() {
					err = cmp.Or(err, o.review(ctx, h, changed))
				}
			}
			if err != nil {
				o.Ring.Log.Debug("cannot count the own chunks", "cause", err)
			}
			fresh <- sure && err == nil
		}
	}
}

// review brings a path's needs up to date. If other chunks are restorable than
// last time, one that is lost may have a twin that is not.
func (o *Owner) review(ctx context.Context, h history, changed bool) error {
	serials, err := o.needs.of(ctx, h)
	if err != nil || !changed || !slices.ContainsFunc(o.Chunks(serials), unrestorable) {
		return err
	}
	if err := o.needs.doubt(h, serials); err != nil {
		return err
	}
	_, err = o.needs.of(ctx, h)
	return err
}

// Recount reports whether the perceived degrees were brought up to date before ctx ended.
func (o *Owner) Recount(ctx context.Context) bool {
	fresh := make(chan bool, 1)
	select {
	case o.recounts <- fresh:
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

// Describe fills in the part of a state that is about own backups, from what was last counted.
func (o *Owner) Describe(s *client.State) error {
	s.Health = client.Healthy
	zoned := o.Ring.Roster.Zones([32]byte{}) > 1
	for _, h := range o.histories() {
		serials, current, err := o.needs.known(h)
		if err != nil {
			return err
		}
		newest, chunks := h.newest(), o.Chunks(serials)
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
		if !current && o.needs.unreadable(h) {
			f.Spare = min(f.Spare, -1)
		}
		weak := !current && o.needs.weakened(h)
		if weak {
			f.Health = client.Degraded
		}
		if f.Spare < 0 {
			f.Health = client.Lost
		}
		if zoned {
			f.SurvivesZoneLoss = new(len(chunks) > 0 && !o.Exposed(chunks))
		}
		if f.Health != client.Healthy && s.Health != client.Lost {
			s.Health = f.Health
		}
		s.Files, s.Stale = append(s.Files, f), s.Stale || !current && !weak
	}
	condition := o.Catalogue.Condition()
	if condition.Stale {
		s.Stale, s.Warnings = true, append(s.Warnings, "the list of backups has yet to be read back from the ring")
	}
	if condition.Gap > 0 {
		s.Warnings = append(s.Warnings, gapText(condition))
	}
	if condition.Unheard > 0 {
		s.Warnings = append(s.Warnings, unheardText(condition))
	}
	if condition.Superseded {
		s.Warnings = append(s.Warnings, catalogue.ErrSuperseded.Error())
	}
	if len(s.Files) > 0 && !o.kitPrinted() {
		s.Warnings = append(s.Warnings, "no recovery kit has been printed: run KIT and keep it elsewhere")
	}
	return nil
}
