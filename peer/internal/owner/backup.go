package owner

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/filetree"
	"github.com/ringvault/ringvault/internal/plural"
	"github.com/ringvault/ringvault/internal/reader"
	"github.com/ringvault/ringvault/internal/snapshot"
	"github.com/ringvault/ringvault/peer/internal/member/roster"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"
	"github.com/ringvault/ringvault/peer/internal/owner/repository"
	"github.com/ringvault/ringvault/peer/internal/owner/retention"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

const (
	// maxPasses bounds how often a backup goes over its files because chunks turned out lost.
	maxPasses = 3
	maxNote   = 1024
)

// Archiver serves BACKUP. A snapshot is entered in the catalogue only after holders have confirmed every chunk that it
// needs, and the result says where the degree was not reached. It is safe for concurrent use.
type Archiver struct {
	keys       *chunker.Keys
	catalogue  *catalogue.Catalogue
	repo       *repository.Repository
	roster     *roster.Roster
	index      *state.Index
	paths      paths
	usage      *chunkUsage
	pending    *pendingWork
	home       string
	kitPrinted func() bool
	revoked    revocationCheck
	log        *slog.Logger
	jobs       *semaphore.Weighted
}

// CheckBackup refuses a request that is wrong whatever the disk and the ring hold.
func CheckBackup(req client.BackupRequest) error {
	if err := reader.CheckPath(req.Path); err != nil {
		return err
	}
	if _, err := Degree(req.Degree); err != nil {
		return err
	}
	if len(req.Note) > maxNote {
		return &client.Error{Code: client.Usage, Message: fmt.Sprintf("the note has %d bytes, and the limit is %d", len(req.Note), maxNote)}
	}
	if err := filetree.CheckExcludes(excludes(req)); err != nil {
		return &client.Error{Code: client.Usage, Message: err.Error()}
	}
	return nil
}

func excludes(req client.BackupRequest) (lines []string) {
	for _, line := range req.Excludes {
		lines = append(lines, string(line))
	}
	return lines
}

// Backup makes a snapshot of req.Path, or of stream if that is not nil.
func (a *Archiver) Backup(ctx context.Context, req client.BackupRequest, stream io.Reader, progress func(client.Progress)) (client.BackupResult, error) {
	return a.backup(ctx, req, 0, stream, progress)
}

// BackupFor makes a snapshot that is marked as the schedule's.
func (a *Archiver) BackupFor(ctx context.Context, s client.Schedule, progress func(client.Progress)) (client.BackupResult, error) {
	return a.backup(ctx, s.Backup, s.ID, nil, progress)
}

func (a *Archiver) backup(ctx context.Context, req client.BackupRequest, schedule int, stream io.Reader, progress func(client.Progress)) (client.BackupResult, error) {
	if err := CheckBackup(req); err != nil {
		return client.BackupResult{}, err
	}
	degree, err := Degree(req.Degree)
	if err != nil {
		return client.BackupResult{}, err
	}
	b := backup{a: a, degree: degree, note: string(req.Note), schedule: schedule, options: filetree.ArchiveOptions{
		Keys: a.keys, Path: filepath.Clean(string(req.Path)), Stream: stream, Excludes: excludes(req),
		OneFileSystem: req.OneFileSystem, LeaveOut: []string{a.home}, Progress: func(p filetree.Progress) { progress(client.Progress(p)) },
	}}
	if err := b.run(ctx); err != nil {
		return client.BackupResult{}, fmt.Errorf("cannot back up %s: %w", req.Path, a.revoked.explain(ctx, err))
	}
	if !a.kitPrinted() {
		b.result.Notices = append(b.result.Notices, "without a recovery kit these backups die with this machine: print one with KIT and keep it elsewhere")
	}
	return b.result, nil
}

type backup struct {
	a        *Archiver
	degree   protocol.Degree
	note     string
	schedule int
	options  filetree.ArchiveOptions
	result   client.BackupResult
	// entered are the snapshots of passes that failed after their entries were written.
	entered []graph.SnapshotID
}

func (b *backup) run(ctx context.Context) error {
	a := b.a
	if _, err := os.Lstat(b.options.Path); b.options.Stream == nil && errors.Is(err, fs.ErrNotExist) {
		return &client.Error{Code: client.NotFound, Message: "no such file or directory"}
	}
	if err := a.jobs.Acquire(ctx, 1); err != nil {
		return err
	}
	defer a.jobs.Release(1)
	if err := a.catalogue.PrepareBackup(ctx); err != nil {
		return err
	}
	if err := b.checkDegree(); err != nil {
		return err
	}
	if err := a.repo.Load(ctx); err != nil {
		return err
	}
	// If a reused chunk turns out lost, files can be read again. A stream cannot, so all chunks are checked before it.
	doubtful := a.repo.Doubtful()
	if b.options.Stream != nil {
		doubtful = append(doubtful, a.repo.Select(repository.Restorable)...)
	}
	if err := a.repo.AskHolders(ctx, doubtful, nil); err != nil {
		return err
	}
	var first state.Serial
	if all := a.index.All(); len(all) > 0 {
		first = all[len(all)-1].Serial + 1
	}
	if err := a.pending.begin(a.paths.fileID(b.options.Path), first); err != nil {
		return err
	}
	defer a.pending.changed.Notify()
	for pass := 1; ; pass++ {
		switch err := b.pass(ctx); {
		case errors.Is(err, catalogue.ErrChunksLost) && pass < maxPasses && b.options.Stream == nil:
		case err != nil && len(b.entered) > 0:
			return fmt.Errorf("%w; its snapshot %s is listed all the same, and VERIFY says whether it is whole", err, b.entered[len(b.entered)-1])
		default:
			return err
		}
	}
}

// pass reads the files once and commits the snapshot. It returns catalogue.ErrChunksLost if a chunk turns out lost.
func (b *backup) pass(ctx context.Context) error {
	a := b.a
	snap, before := a.catalogue.Begin(b.options.Path), a.paths.history(b.options.Path)
	if len(before.snapshots) > 0 {
		parent := before.newest()
		b.options.Parent, b.options.ParentStarted = &snapshot.Tree{Source: a.repo.Pieces().NewSource(), Root: parent.Root}, time.Unix(0, parent.Started)
	}
	recorder := retention.NewRecorder(snap, before.snapshots, searchTrees(a.repo.Pieces()))
	b.options.Observer = recorder
	packer := a.repo.NewPacker(ctx, before.file, b.degree)
	packer.SpareFutileUploads()
	defer packer.Close()
	summary, err := filetree.Archive(ctx, packer, b.options)
	if err != nil {
		return cmp.Or(packer.Cause(), err)
	}
	chunks, err := packer.Flush()
	if err != nil {
		return err
	}
	b.result.BytesRead += summary.BytesRead
	b.result.BytesNew += packer.Sealed.Load()
	if err := b.repairShort(ctx, chunks); err != nil {
		return err
	}
	snap.Root, snap.Degree, snap.Files, snap.Bytes = summary.Root, storedDegree(b.degree, chunks), summary.Files, summary.Bytes
	snap.Skipped, snap.Unseen = summary.ProblemCount, unseen(b.options.Path, summary)
	snap.Margin, snap.Schedule, snap.Note = uint8(margin(chunks)), b.schedule, b.note
	if b.options.Stream != nil {
		recorder.Omitted(ctx, filetree.Omission{}) // a stream sees nothing of what is on the disk under its name
	}
	snap.Missed, snap.Mounts = recorder.Finish()
	receipt, err := a.catalogue.Commit(ctx, catalogue.Commit{Parity: b.degree.Parity, Needed: chunks, Snapshot: &snap})
	if err != nil {
		if receipt.Entered {
			b.entered = append(b.entered, snap.ID)
		}
		return err
	}
	b.report(ctx, snap, summary, chunks, receipt, packer.Full.Load())
	b.reportMissed(before, snap)
	// Retention may have kept an earlier pass in place of older snapshots, so it ends only once this one is sure to stay.
	if len(b.entered) > 0 && receipt.Unconfirmed == nil {
		if err := a.catalogue.Forget(ctx, b.entered); err != nil {
			b.result.Notices = append(b.result.Notices, fmt.Sprintf("an earlier attempt may still be listed as a snapshot: %v", err))
		}
	}
	if snap.Bytes == 0 && (len(b.options.Excludes) > 0 || slices.ContainsFunc(before.snapshots, graph.Snapshot.HasData)) {
		b.result.Notices = append(b.result.Notices, "this snapshot has no data: is a disk not mounted, or is everything excluded?")
	}
	if err := b.recordUsage(ctx, before, snap, chunks); err != nil {
		a.log.Warn("the snapshot is stored, but its list of chunks for STATE is not", "cause", err)
	}
	return nil
}

// repairShort has the chunks that are below the degree repaired, and updates their counts in chunks.
func (b *backup) repairShort(ctx context.Context, chunks []state.OwnChunk) error {
	var short []state.OwnChunk
	var at []int
	for i, c := range chunks {
		if !repository.Meets(c, b.degree) {
			short, at = append(short, c), append(at, i)
		}
	}
	if len(short) > 0 && !slices.ContainsFunc(short, unrestorable) {
		if err := b.a.repo.Repair(ctx, short); err != nil {
			return err
		}
		// The counts are not read from the index, where STATE may since have put those of the responsible peers.
		for j, i := range at {
			chunks[i] = short[j]
		}
	}
	if slices.ContainsFunc(short, unrestorable) {
		return catalogue.ErrChunksLost
	}
	return nil
}

func (b *backup) report(ctx context.Context, snap graph.Snapshot, summary filetree.Summary, chunks []state.OwnChunk, receipt catalogue.Receipt, full bool) {
	r := &b.result
	r.Snapshot, r.Path, r.Degree = client.SnapshotID(snap.ID.String()), client.Path(snap.Path), publicDegree(b.degree)
	r.Files, r.Bytes, r.Skipped, r.Notices = summary.Files, summary.Bytes, reader.Problems(summary.Problems), append(r.Notices, summary.Notices...)
	if summary.ProblemCount > 0 {
		r.Missing = append(r.Missing, plural.Of(summary.ProblemCount, "file was", "files were")+" skipped or kept changing")
	}
	if reached := b.reportDegree(ctx, chunks, full); reached && receipt.Replicas <= int(b.degree.Parity) {
		r.Missing = append(r.Missing, fmt.Sprintf("the snapshot's entry in the catalogue is on only %s; the ring adds the rest when peers return", plural.Of(receipt.Replicas, "other peer", "other peers")))
	}
	if receipt.Unconfirmed != nil {
		r.Missing = append(r.Missing, fmt.Sprintf("the snapshot is stored, but a deletion that this peer has not heard of could still take its data: %v; run VERIFY when that is put right", receipt.Unconfirmed))
	}
}

func unrestorable(c state.OwnChunk) bool { return !repository.Restorable(c) }

// recordUsage adds the snapshot's chunks to the usage of its path. If the new chunks may replace some that older
// snapshots use, it walks all the path's trees instead.
func (b *backup) recordUsage(ctx context.Context, before history, snap graph.Snapshot, chunks []state.OwnChunk) error {
	a := b.a
	if _, err := a.pending.end(before.file); err != nil {
		return err
	}
	old, current, err := a.usage.known(before)
	if err != nil {
		return err
	}
	if len(before.snapshots) > 0 && before.newest().Degree != snap.Degree ||
		slices.ContainsFunc(a.repo.Chunks(old), unrestorable) {
		current = false
	}
	after := before
	after.snapshots = append(slices.Clone(before.snapshots), snap)
	if old = append(old, repository.Serials(chunks)...); current {
		return a.usage.remember(after, old)
	}
	if err := a.usage.invalidate(after, old); err != nil {
		return err
	}
	_, err = a.usage.of(ctx, after)
	return err
}
