package owner

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"sync/atomic"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/plural"
	"github.com/ringvault/ringvault/internal/reader"
	"github.com/ringvault/ringvault/internal/snapshot"
	"github.com/ringvault/ringvault/peer/internal/events"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue"
	"github.com/ringvault/ringvault/peer/internal/owner/repository"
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
	v := verification{vf: vf, readData: req.ReadData, progress: progress, checked: map[state.Serial]state.OwnChunk{}}
	v.result.Outcome, v.result.Health = outcome, client.Healthy
	if err := v.run(ctx, histories); err != nil {
		return client.VerifyResult{}, fmt.Errorf("cannot verify: %w", vf.revoked.explain(ctx, err))
	}
	return v.result, nil
}

type verification struct {
	vf       *Verifier
	readData bool
	progress func(client.Progress)
	result   client.VerifyResult
	// checked keeps this run's own counts, which STATE's may overwrite in the index.
	checked          map[state.Serial]state.OwnChunk
	read, total, bad atomic.Int64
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
	r.Chunks, r.Degraded, r.BadCopies = len(needed), len(degraded), int(v.bad.Load())
	if len(degraded) > 0 {
		text := fmt.Sprintf("%d of %d chunks are below their degree; repair has been started", r.Degraded, r.Chunks)
		if _, err := v.vf.transfer.StartRepair(ctx, degraded); err != nil {
			text = fmt.Sprintf("%d of %d chunks are below their degree, and repair could not be started: %v", r.Degraded, r.Chunks, err)
		}
		r.Missing = append(r.Missing, text)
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
	if len(r.Missing) > 0 {
		r.Health = client.Degraded
	}
	if r.Lost > 0 {
		r.Health, r.Missing = client.Lost, append(r.Missing, fmt.Sprintf("%d of %d chunks cannot be read from the peers that answer", r.Lost, r.Chunks))
	} else if len(r.LostFiles) > 0 {
		r.Health, r.Missing = client.Lost, append(r.Missing, "some snapshots need chunks beyond those counted, which no peer that answers has")
	}
	return context.Cause(ctx)
}

func (v *verification) path(ctx context.Context, h history) ([]state.Serial, error) {
	lost := func(serial state.Serial) bool {
		c, known := v.checked[serial]
		return known && !repository.Restorable(c)
	}
	serials, unreadable := v.vf.usage.of(ctx, h)
	if err := v.check(ctx, serials); err != nil {
		return nil, err
	}
	if slices.ContainsFunc(serials, lost) {
		if err := v.vf.usage.invalidate(h, serials); err != nil {
			return nil, err
		}
		serials, unreadable = v.vf.usage.of(ctx, h)
		if err := v.check(ctx, serials); err != nil {
			return nil, err
		}
	}
	if unreadable == nil && !slices.ContainsFunc(serials, lost) {
		weak := v.vf.usage.isWeak(h)
		if weak {
			v.result.Missing = append(v.result.Missing, fmt.Sprintf("some of %s can be read only from chunks of a lower degree than it was backed up at", client.Path(h.path)))
		}
		if weak || slices.ContainsFunc(serials, func(s state.Serial) bool { c, known := v.checked[s]; return known && !repository.Whole(c) }) {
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

func (v *verification) check(ctx context.Context, serials []state.Serial) error {
	chunks := slices.DeleteFunc(v.vf.repo.Chunks(serials), func(c state.OwnChunk) bool { _, done := v.checked[c.Serial]; return done })
	var filter func(state.OwnChunk, []protocol.Holding) []protocol.Holding
	if v.readData {
		for _, c := range chunks {
			v.total.Add(int64(c.Length))
		}
		filter = func(c state.OwnChunk, held []protocol.Holding) []protocol.Holding {
			held = slices.DeleteFunc(held, func(h protocol.Holding) bool { return !v.readable(ctx, c, h) })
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

func (v *verification) readable(ctx context.Context, c state.OwnChunk, h protocol.Holding) bool {
	err := v.vf.repo.ReadBody(ctx, c, h)
	if errors.Is(err, protocol.ErrWrongBody) || errors.Is(err, protocol.ErrNotHeld) {
		v.bad.Add(1)
		v.vf.report(events.BadCopy{Holder: v.vf.nameOf(h.Peer.ID), Chunk: c.ID})
		// An honest holder has dropped the copy by now, and may be given a new one.
		_, answers, unanswered := v.vf.transfer.Ask(ctx, h.Peer, protocol.Question{Chunks: []chord.ID{c.ID}})
		if unanswered == nil && (!answers[0].Held || v.vf.repo.ReadBody(ctx, c, h) == nil) {
			return false
		}
		v.vf.transfer.ReportRemoved(ctx, protocol.Removal{Chunk: c.ID, Holder: h.Peer.ID, False: true})
	}
	return err == nil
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
