package owner

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/plural"
	"github.com/ringvault/ringvault/internal/reader"
	"github.com/ringvault/ringvault/internal/snapshot"
	"github.com/ringvault/ringvault/peer/internal/events"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue"
	"github.com/ringvault/ringvault/peer/internal/owner/repository"
	"github.com/ringvault/ringvault/peer/internal/status"
	"github.com/ringvault/ringvault/peer/internal/transfer"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

const maxLostFiles = 1000

var errListFull = errors.New("the list is full")

// Verifier serves VERIFY. It counts only what holders confirm or show while it runs, and names the files that need a
// lost chunk. It is safe for concurrent use.
type Verifier struct {
	catalogue *catalogue.Catalogue
	repo      *repository.Repository
	index     *state.Index
	transfer  *transfer.Client
	paths     paths
	usage     *chunkUsage
	lister    lister
	nameOf    func(chord.ID) string
	revoked   revocationCheck
	report    func(events.Event)
	// watch judges what was counted, and may wait so long for the members.
	watch      *status.Watch
	memberWait time.Duration
}

// ExplainWith sets the watch that finds the problems of each result. It must be called before the first Verify.
func (vf *Verifier) ExplainWith(watch *status.Watch, memberWait time.Duration) {
	vf.watch, vf.memberWait = watch, memberWait
}

// Verify asks the holders of a path's chunks, or of all, and starts repairs.
func (vf *Verifier) Verify(ctx context.Context, req client.VerifyRequest, progress func(client.Progress)) (client.VerifyResult, error) {
	outcome, err := vf.lister.refresh(ctx)
	if err != nil {
		return client.VerifyResult{}, err
	}
	histories := slices.DeleteFunc(vf.paths.all(), func(h history) bool { return req.Path != "" && !reader.Related(h.path, string(req.Path)) })
	if len(histories) == 0 && req.Path != "" {
		return client.VerifyResult{}, reader.NoBackup(req.Path)
	}
	v := verification{
		vf: vf, readData: req.ReadData, progress: progress, checked: map[state.Serial]state.OwnChunk{},
		found: newDescription(vf.repo, time.Time{}), rot: map[client.ID]status.Rot{},
	}
	v.result.Outcome, v.result.Health = outcome, client.Healthy
	err = v.run(ctx, histories)
	learnt := status.Verification{Backups: v.found.Backups, Rot: v.rot}
	if req.ReadData {
		vf.watch.NoteRot(learnt)
	}
	if err != nil {
		return client.VerifyResult{}, fmt.Errorf("cannot verify: %w", vf.revoked.explain(ctx, err))
	}
	vf.watch.Explain(ctx, vf.memberWait, req, learnt, &v.result)
	return v.result, context.Cause(ctx)
}

type verification struct {
	vf       *Verifier
	readData bool
	progress func(client.Progress)
	result   client.VerifyResult
	// checked keeps this run's own counts, which a later count may change in the index.
	checked     map[state.Serial]state.OwnChunk
	found       *description
	read, total atomic.Int64

	mu sync.Mutex // guards rot and result.BadCopies while chunks are read
	// rot has the damaged copies by their holders.
	rot map[client.ID]status.Rot
}

func (v *verification) run(ctx context.Context, histories []history) error {
	// A chunk that seemed lost may be back, and be the best or only place of a piece.
	if err := v.vf.repo.AskHolders(ctx, v.vf.repo.Doubtful(), nil); err != nil {
		return err
	}
	needed := map[state.Serial]bool{}
	for _, h := range histories {
		serials, err := v.path(ctx, h)
		if err != nil {
			return err
		}
		for _, serial := range serials {
			needed[serial] = true
		}
	}
	r := &v.result
	var degraded []chord.ID
	for serial := range needed {
		switch c, known := v.checked[serial]; {
		case !known:
		case !repository.Restorable(c):
			r.Lost++
		case !repository.Whole(c):
			degraded = append(degraded, c.ID)
		}
	}
	r.Chunks, r.Degraded = len(needed), len(degraded)
	if len(degraded) > 0 {
		if _, err := v.vf.transfer.StartRepair(ctx, degraded); err != nil {
			r.Missing = append(r.Missing, fmt.Sprintf("repair could not be started: %v", err))
		}
	}
	if len(histories) > 0 && !v.vf.catalogue.Condition().Superseded {
		var parity uint8
		for _, h := range histories {
			parity = max(parity, h.newest().Degree.Parity)
		}
		if receipt, err := v.vf.catalogue.Replicate(ctx, parity); err != nil {
			r.Missing = append(r.Missing, err.Error())
		} else if receipt.Unconfirmed != nil {
			r.Missing = append(r.Missing, fmt.Sprintf("a deletion that this peer has not heard of could still take data: %v", receipt.Unconfirmed))
		} else if receipt.Replicas <= int(parity) {
			r.Missing = append(r.Missing, "the catalogue is on only "+plural.Of(receipt.Replicas, "other peer", "other peers"))
		}
	}
	if r.Lost+len(r.LostFiles) > 0 {
		r.Health = client.Lost
	} else if len(r.Missing)+len(r.DegradedPaths) > 0 {
		r.Health = client.Degraded
	}
	return context.Cause(ctx)
}

func (v *verification) path(ctx context.Context, h history) ([]state.Serial, error) {
	lost := func(serial state.Serial) bool {
		c, known := v.checked[serial]
		return known && !repository.Restorable(c)
	}
	serials, unreadable := v.vf.usage.of(ctx, h)
	if err := v.check(ctx, h, serials); err != nil {
		return nil, err
	}
	if slices.ContainsFunc(serials, lost) {
		if err := v.vf.usage.invalidate(h, serials); err != nil {
			return nil, err
		}
		serials, unreadable = v.vf.usage.of(ctx, h)
		if err := v.check(ctx, h, serials); err != nil {
			return nil, err
		}
	}
	var chunks []state.OwnChunk
	for _, serial := range serials {
		if c, known := v.checked[serial]; known {
			chunks = append(chunks, c)
		}
	}
	p := v.found.add(h, chunks)
	p.Unreadable, p.Weak = unreadable != nil, unreadable == nil && v.vf.usage.isWeak(h)
	if unreadable == nil && !slices.ContainsFunc(serials, lost) {
		if p.Weak || slices.ContainsFunc(chunks, func(c state.OwnChunk) bool { return !repository.Whole(c) }) {
			v.result.DegradedPaths = append(v.result.DegradedPaths, client.Path(h.path))
		}
		return serials, nil
	}
	before := len(v.result.LostFiles)
	if err := v.nameLost(ctx, h, lost); err != nil && !errors.Is(err, errListFull) {
		return nil, err
	}
	if unreadable != nil && len(v.result.LostFiles) == before {
		v.result.LostFiles = append(v.result.LostFiles, client.Problem{Path: client.Path(h.path), Reason: unreadable.Error()})
	}
	return serials, nil
}

func (v *verification) check(ctx context.Context, h history, serials []state.Serial) error {
	chunks := slices.DeleteFunc(v.vf.repo.Chunks(serials), func(c state.OwnChunk) bool { _, done := v.checked[c.Serial]; return done })
	var filter func(state.OwnChunk, []protocol.Holding) []protocol.Holding
	if v.readData {
		for _, c := range chunks {
			v.total.Add(int64(c.Length))
		}
		filter = func(c state.OwnChunk, held []protocol.Holding) []protocol.Holding {
			held = slices.DeleteFunc(held, func(from protocol.Holding) bool { return !v.readable(ctx, client.Path(h.path), c, from) })
			v.progress(client.Progress{Bytes: v.read.Add(int64(c.Length)), TotalBytes: v.total.Load()})
			return held
		}
	}
	err := v.vf.repo.AskHolders(ctx, chunks, filter)
	for _, c := range chunks {
		v.checked[c.Serial] = c
	}
	return err
}

func (v *verification) readable(ctx context.Context, path client.Path, c state.OwnChunk, h protocol.Holding) bool {
	err := v.vf.repo.ReadBody(ctx, c, h)
	if err == nil {
		v.vf.repo.Refute(c, h, false)
	} else if errors.Is(err, protocol.ErrWrongBody) || errors.Is(err, protocol.ErrNotHeld) {
		v.noteBad(path, c, h)
		// An honest holder has dropped the copy by now, and may be given a new one.
		_, answers, unanswered := v.vf.transfer.Ask(ctx, h.Peer, protocol.Question{Chunks: []chord.ID{c.ID}})
		if unanswered == nil && (!answers[0].Held || v.vf.repo.ReadBody(ctx, c, h) == nil) {
			return false
		}
		v.vf.repo.Refute(c, h, true)
		v.vf.transfer.ReportRemoved(ctx, protocol.Removal{Chunk: c.ID, Holder: h.Peer.ID, False: true})
	}
	return err == nil
}

func (v *verification) noteBad(path client.Path, c state.OwnChunk, h protocol.Holding) {
	v.vf.report(events.BadCopy{Holder: v.vf.nameOf(h.Peer.ID), Chunk: c.ID})
	v.mu.Lock()
	defer v.mu.Unlock()
	rot := v.rot[client.ID(h.Member)]
	rot.Copies, rot.Paths = rot.Copies+1, slices.Compact(append(rot.Paths, path))
	v.rot[client.ID(h.Member)] = rot
	v.result.BadCopies++
}

// nameLost lists the files that need a lost chunk, each with the newest snapshot in which it does.
func (v *verification) nameLost(ctx context.Context, h history, lost func(state.Serial) bool) error {
	var failed error
	pieceLost := func(id chunker.PieceID) bool {
		places, err := v.vf.index.Places(id, nil)
		if err != nil {
			failed = err
		}
		return !slices.ContainsFunc(places, func(p state.Place) bool { return !lost(p.Chunk) })
	}
	named, source := map[string]bool{}, v.vf.repo.Pieces().NewSource()
	for _, s := range slices.Backward(h.snapshots) {
		err := snapshot.Tree{Source: source, Root: s.Root}.Damaged(ctx, pieceLost, func(path string) error {
			if len(v.result.LostFiles) >= maxLostFiles {
				return errListFull
			}
			if !named[path] {
				named[path] = true
				v.result.LostFiles = append(v.result.LostFiles, client.Problem{Path: client.Path(filepath.Join(h.path, filepath.FromSlash(path))), Reason: "in snapshot " + s.ID.String() + " it needs a chunk that cannot be read"})
			}
			return nil
		})
		if err = errors.Join(err, failed); err != nil {
			return err
		}
	}
	return nil
}
