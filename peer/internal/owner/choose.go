package owner

import (
	"cmp"
	"context"
	"fmt"
	"path/filepath"
	"slices"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/plural"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"
	"github.com/ringvault/ringvault/peer/internal/owner/repository"
	"github.com/ringvault/ringvault/peer/internal/owner/retention"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

const maxNamedSnapshots = 8

// choose sorts the path's snapshots into the result's Deleted and Kept, and gives the IDs of the first.
func (d *Deleter) choose(ctx context.Context, req deletion, reading catalogue.Reading, result *client.DeleteResult) (toDelete []graph.SnapshotID, err error) {
	h, named := d.paths.history(filepath.Clean(string(req.Path))), -1
	if req.Snapshot != "" {
		if h, named, err = d.paths.find(req.Path, req.Snapshot); err != nil {
			return nil, err
		}
	}
	measures := measures{ctx: ctx, d: d, file: h.file, known: map[graph.SnapshotID]measure{}}
	var decisions []retention.Decision
	if req.rules != nil {
		decisions = retention.Decide(retention.Input{Snapshots: h.snapshots, Rules: req.rules, Zone: time.Local, Health: &measures})
	}
	var left []graph.Snapshot
	for i, s := range h.public() {
		stays := named >= 0 && i != named
		switch {
		case decisions != nil:
			if stays, s.Reason = decisions[i].Stays(), decisions[i].Reason(); len(decisions[i].Rules) == 0 && stays && !s.Fork {
				result.Notices = append(result.Notices, spared(s))
			}
		case stays:
			s.Reason = "another was named"
		case named < 0:
			s.Reason = "no rule was given"
		default:
			s.Reason = "it was named"
		}
		if !stays && req.Only != nil && !slices.Contains(*req.Only, s.ID) {
			stays, s.Reason = true, "it was not among those that were confirmed"
			result.Notices = append(result.Notices, spared(s))
		}
		if stays {
			result.Kept, left = append(result.Kept, s), append(left, h.snapshots[i])
		} else {
			result.Deleted, toDelete = append(result.Deleted, s), append(toDelete, h.snapshots[i].ID)
		}
	}
	if extra := len(result.Notices) - maxNamedSnapshots; extra > 1 {
		result.Notices = append(result.Notices[:maxNamedSnapshots], fmt.Sprintf("%d more snapshots stay; --dry-run says why", extra))
	}
	if err := cmp.Or(measures.err, checkPins(req, result)); err != nil {
		return nil, err
	}
	if len(toDelete) > 0 {
		noteOverruled(req, h, result)
	}
	// If the newest was measured, it stands in the way of a deletion, and the user must hear when it is not restorable.
	if req.rules != nil && len(toDelete)+len(measures.known) > 0 {
		err = d.checkKept(left, &measures, reading)
	}
	return toDelete, err
}

func spared(s client.Snapshot) string {
	text := fmt.Sprintf("snapshot %s stays: %s", s.ID, s.Reason)
	if s.LastCopyOf != "" && !s.Pinned {
		text += fmt.Sprintf("; UNPIN %s lets it go", s.ID)
	}
	return text
}

// checkPins refuses a deletion that would take a pinned snapshot.
func checkPins(req deletion, result *client.DeleteResult) error {
	var pinned []string
	for _, s := range result.Deleted {
		if s.Pinned {
			pinned = append(pinned, string(s.ID))
		}
	}
	if len(pinned) == 0 {
		return nil
	}
	hint := "UNPIN ID allows it"
	if req.Snapshot == "" {
		hint += ", and a --keep rule deletes only the others"
	}
	return &client.Error{Message: fmt.Sprintf("that would take %s: %s", plural.Of(len(pinned), "pinned snapshot", "pinned snapshots"), plural.List(pinned, maxNamedSnapshots)), Hint: hint}
}

// noteOverruled says what a DELETE by hand takes that would otherwise have stayed.
func noteOverruled(req deletion, h history, result *client.DeleteResult) {
	if s := result.Deleted[0]; req.Snapshot != "" && s.LastCopyOf != "" {
		result.Notices = append(result.Notices, fmt.Sprintf("snapshot %s has the last copy of %s, which later backups did not see", s.ID, s.LastCopyOf))
	}
	if req.Keep == nil {
		return
	}
	for _, rules := range req.scheduled {
		count := 0
		for i, decision := range retention.Decide(retention.Input{Snapshots: h.snapshots, Rules: []retention.Rules{rules}, Zone: time.Local}) {
			if decision.Stays() && slices.ContainsFunc(result.Deleted, func(s client.Snapshot) bool { return string(s.ID) == h.snapshots[i].ID.String() }) {
				count++
			}
		}
		if count > 0 {
			result.Notices = append(result.Notices, fmt.Sprintf("these rules take %s that schedule %d would keep", plural.Of(count, "snapshot", "snapshots"), rules.Schedule))
		}
	}
}

// Expiring counts the snapshots of a path that none of the rules would keep once the schedule of the last of them has
// made another at the given time, and all that it has now. It does not ask the ring.
func (d *Deleter) Expiring(path client.Path, rules []retention.Rules, at time.Time) (expiring, all int) {
	h := d.paths.history(filepath.Clean(string(path)))
	if all = len(h.snapshots); len(rules) == 0 || all == 0 {
		return 0, all
	}
	next := h.newest()
	next.Follows, next.ID, next.Pinned, next.Fork = []graph.SnapshotID{next.ID}, graph.SnapshotID{}, false, false
	next.Started, next.Order, next.Schedule = at.UnixNano(), max(at.UnixNano(), next.Order+1), rules[len(rules)-1].Schedule
	decisions := retention.Decide(retention.Input{Snapshots: append(slices.Clone(h.snapshots), next), Rules: rules, Zone: time.Local})
	return len(slices.DeleteFunc(decisions[:all], retention.Decision.Stays)), all
}

// checkKept fails unless the snapshots that take the place of the deleted ones are sure to stay restorable. These are
// the newest that stays, with data if any has, and the newest of each branch.
func (d *Deleter) checkKept(left []graph.Snapshot, measures *measures, reading catalogue.Reading) error {
	newest := left[retention.Newest(left)].ID
	for _, s := range slices.DeleteFunc(left, func(s graph.Snapshot) bool { return s.ID != newest && !s.Fork }) {
		m := measures.of(s)
		if measures.err != nil {
			return measures.err
		}
		doubt := "cannot be restored in full now"
		switch verdict := d.catalogue.Judge(reading, s.ID, repository.IDs(m.chunks)); {
		case m.margin == 0:
		case verdict == graph.Confirmed:
			continue
		case verdict == graph.Resend:
			doubt = "needs data that another deletion has dropped"
		default:
			doubt = "too few peers that keep the catalogue can vouch for now"
		}
		return &client.Error{
			Message: fmt.Sprintf("the rules would keep snapshot %s, which %s, and delete older ones that may be whole", s.ID, doubt),
			Hint:    "start the peers that are off or BACKUP again, and then repeat this",
		}
	}
	if unheard := d.catalogue.Condition().Unheard; len(unheard) > 0 {
		return &client.Error{Message: catalogue.Names(unheard) + " did not answer, and may know of pins", Hint: "start the peers that are off, and then repeat this"}
	}
	return nil
}

// measure is what the holders say of a snapshot.
type measure struct {
	chunks []state.OwnChunk
	// margin is 0 if the snapshot cannot be restored in full.
	margin int
}

// measures asks the holders about the snapshots of one path, once for each. It keeps the first error, lasts for one
// request, and implements retention.Health.
type measures struct {
	ctx   context.Context
	d     *Deleter
	file  protocol.FileID
	known map[graph.SnapshotID]measure
	err   error
}

func (ms *measures) Margin(s graph.Snapshot) int { return ms.of(s).margin }

func (ms *measures) HoldersOff() bool { return len(ms.d.catalogue.SilentHolders(ms.ctx)) > 0 }

func (ms *measures) of(s graph.Snapshot) measure {
	ctx, repo := ms.ctx, ms.d.repo
	m, known := ms.known[s.ID]
	if len(ms.known) == 0 {
		if ms.err = repo.Load(ctx); ms.err == nil {
			ms.err = repo.AskHolders(ctx, repo.Doubtful(), nil)
		}
	}
	// Asking the holders may show chunks to be lost. A second marker then picks their duplicates.
	for try := 0; try < 2 && !known && m.margin == 0 && ms.err == nil; try++ {
		serials, unreadable := ms.d.pruner.NewMarker().Add(ctx, ms.file, []graph.Snapshot{s})
		m.chunks = repo.Chunks(serials)
		if ms.err = repo.AskHolders(ctx, m.chunks, nil); unreadable == nil && len(m.chunks) == len(serials) {
			m.margin = margin(m.chunks)
		}
	}
	ms.known[s.ID] = m
	return m
}
