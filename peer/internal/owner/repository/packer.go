package repository

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/semaphore"

	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/internal/budget"
	"github.com/ringvault/ringvault/internal/snapshot"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue"
	"github.com/ringvault/ringvault/peer/internal/placement"
	"github.com/ringvault/ringvault/peer/internal/transfer"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

// DefaultDegree is three copies.
var DefaultDegree = protocol.Degree{Data: 1, Parity: 2}

// TooFewError says that a chunk found too few targets to be restorable.
type TooFewError struct {
	Degree        protocol.Degree
	Willing, Full int
	Fault         error
}

func (e *TooFewError) Error() string {
	text := "no other peer can take the data"
	if !e.Degree.Replicated() {
		text = fmt.Sprintf("degree %s needs at least %d other peers, and %d in full, but only %d can take a shard", e.Degree, e.Degree.Data, e.Degree.Total(), e.Willing)
	}
	if e.Full > 0 {
		text += fmt.Sprintf("; %d have no room", e.Full)
	}
	if e.Fault != nil {
		text += "; " + e.Fault.Error()
	}
	return text
}

// Packer takes the pieces of one backup, and keeps the chunks that they lie in from being deleted until it is closed.
// It implements snapshot.Sink.
type Packer struct {
	// Sealed counts the bytes of new chunks.
	Sealed atomic.Int64
	// Full says that some peer declined a chunk for want of room.
	Full atomic.Bool

	repo   *Repository
	degree protocol.Degree
	file   protocol.FileID
	number atomic.Uint32
	// holders counts the other members that have a place on the ring, be they up or down.
	holders int
	// enough, unless nil, is a lower degree than the packer's at which chunks are reused too.
	enough *protocol.Degree
	// ctx ends when an upload fails.
	ctx     context.Context
	fail    context.CancelCauseFunc
	uploads sync.WaitGroup
	open    [2]openPack // by kind

	mu sync.Mutex // guards the maps
	// pending has the pieces that some Put is handling, and that are not yet in the index.
	pending map[chunker.PieceID]bool
	used    map[state.Serial]bool
}

// openPack is a chunk that is being filled.
type openPack struct {
	// lock guards the fields below. Its holder may wait for the network, so it is a semaphore, which can be cancelled.
	lock *semaphore.Weighted
	pack *chunker.Pack
	buf  *budget.Buffer
}

// NewPacker returns a packer for the chunks of one path. The caller must close it.
func (r *Repository) NewPacker(ctx context.Context, file protocol.FileID, degree protocol.Degree) *Packer {
	p := &Packer{repo: r, degree: degree, file: file, pending: map[chunker.PieceID]bool{}, used: map[state.Serial]bool{}}
	p.holders = len(r.cfg.Roster.Holders(r.cfg.Self))
	for kind := range p.open {
		p.open[kind].lock = semaphore.NewWeighted(1)
	}
	p.ctx, p.fail = context.WithCancelCause(ctx)
	return p
}

// SpareFutileUploads has a packer whose degree is too wide for the ring reuse every chunk that survives as many losses
// as a new one could, or as many as the default degree does. It must be called before Put.
func (p *Packer) SpareFutileUploads() {
	if p.degree.Total() > p.holders && int(p.degree.Data) <= p.holders {
		p.enough = &protocol.Degree{Data: 1, Parity: min(uint8(p.holders)-p.degree.Data, DefaultDegree.Parity)}
	}
}

// Put implements snapshot.Sink.
func (p *Packer) Put(_ context.Context, kind snapshot.Kind, data []byte) (chunker.PieceID, error) {
	id := p.repo.cfg.Keys.Name(data)
	if !p.claim(id) {
		return id, context.Cause(p.ctx)
	}
	if found, err := p.find(id); found || err != nil {
		p.unclaim(id)
		return id, err
	}
	return id, p.Add(kind, id, data)
}

// Reuse implements snapshot.Sink.
func (p *Packer) Reuse(_ context.Context, _ snapshot.Kind, id chunker.PieceID) (bool, error) {
	return p.find(id)
}

// claim marks a piece as pending. It reports false if another Put has done so, and will store the piece.
func (p *Packer) claim(id chunker.PieceID) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	known := p.pending[id]
	p.pending[id] = true
	return !known
}

func (p *Packer) unclaim(id chunker.PieceID) {
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.pending, id)
}

// find pins a chunk that has the piece and is safe enough, if there is one.
func (p *Packer) find(id chunker.PieceID) (bool, error) {
	var buf [4]state.Place
	places, err := p.repo.cfg.Index.Places(id, buf[:0])
	if err = cmp.Or(err, context.Cause(p.ctx)); err != nil {
		return false, err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if slices.ContainsFunc(places, func(place state.Place) bool { return p.used[place.Chunk] }) {
		return true, nil
	}
	for _, c := range p.repo.rank(places, p.degree, p.degree) {
		if p.canReuse(c.OwnChunk) && p.repo.Usable(c.OwnChunk) && p.repo.pins.pin(c.Serial) {
			p.used[c.Serial] = true
			return true, nil
		}
	}
	return false, nil
}

// canReuse reports whether the backup can use the chunk, after a repair if need be. A chunk with more data shards than
// asked must be safe enough already, since its repair may need more peers than the ring has. A degraded chunk that is
// wider than both the ring and the degree asked is refused, since it would keep the backup degraded for good.
func (p *Packer) canReuse(c state.OwnChunk) bool {
	want := p.degree
	if p.enough != nil && c.Degree.Total() <= p.holders && Restorable(c) && Adequate(c.Degree, *p.enough) {
		return true
	}
	fits := Whole(c) || c.Degree.Total() <= max(want.Total(), p.holders)
	return fits && Adequate(c.Degree, want) && Restorable(c) && (c.Degree.Data <= want.Data || Meets(c, want))
}

// Add packs a piece anew, even if a chunk has it already.
func (p *Packer) Add(kind snapshot.Kind, id chunker.PieceID, data []byte) error {
	sealer := p.repo.sealers.Get().(*chunker.Sealer)
	defer p.repo.sealers.Put(sealer)
	sealed, err := sealer.Seal(id, data)
	if err != nil {
		return err
	}
	o := &p.open[kind]
	if err := o.lock.Acquire(p.ctx, 1); err != nil {
		return p.Cause()
	}
	defer o.lock.Release(1)
	for o.pack == nil || !o.pack.Add(id, sealed) {
		if err := p.startUpload(kind); err != nil {
			return err
		}
		if o.buf, err = p.repo.packing.Take(p.ctx, chunker.ChunkSize); err != nil {
			return err
		}
		o.pack = chunker.NewPack(o.buf.Bytes)
	}
	return nil
}

// startUpload starts the upload of the open pack of a kind, which nobody else may be using. It waits for the budget,
// which slows the reading to the network's pace.
func (p *Packer) startUpload(kind snapshot.Kind) error {
	o := &p.open[kind]
	if o.pack == nil {
		return nil
	}
	pack, buf := o.pack, o.buf
	parity := 0
	if !p.degree.Replicated() {
		parity = p.degree.BodyLength(chunker.ChunkSize) * int(p.degree.Parity)
	}
	spare, err := p.repo.sending.TakeWith(p.ctx, buf, parity)
	if err != nil {
		return err
	}
	o.pack, o.buf = nil, nil
	number := p.number.Add(1) - 1
	p.uploads.Go(func() {
		defer buf.Release()
		defer spare.Release()
		if err := p.upload(pack.Finish(p.repo.cfg.Keys), kind, number, spare.Bytes); err != nil {
			p.fail(err)
		}
	})
	return nil
}

func (p *Packer) upload(chunk chunker.Chunk, kind snapshot.Kind, number uint32, spare []byte) error {
	bodies, err := chunker.Split(chunk.Body, int(p.degree.Data), int(p.degree.Parity), spare)
	if err != nil {
		return err
	}
	desc := protocol.NewDescriptor(p.repo.cfg.Keys.Signing(), p.file, number, p.degree, len(chunk.Body), bodies)
	// The ID is on disk before a holder has the chunk, so that a crash leaves nothing that cannot be found.
	own := state.OwnChunk{ID: desc.ID(), Degree: p.degree, Length: desc.Length, TableLength: chunk.TableLength, Tree: kind == snapshot.Meta, Stage: state.Journalled}
	serial, err := p.repo.pins.add(own, indexed(chunk.Pieces))
	if err != nil {
		return fmt.Errorf("cannot write the index: %w", err)
	}
	p.mu.Lock()
	p.used[serial] = true
	for _, piece := range chunk.Pieces {
		delete(p.pending, piece.ID)
	}
	p.mu.Unlock()
	placed, err := p.repo.cfg.Transfer.Place(p.ctx, transfer.Upload{Descriptor: desc, Bodies: func(context.Context) ([][]byte, error) { return bodies, nil }})
	if err != nil {
		return err
	}
	if placed.Full > 0 {
		p.Full.Store(true)
	}
	if placement.Perceived(p.degree, placed.Held) < int(p.degree.Data) {
		return &TooFewError{Degree: p.degree, Willing: placed.Willing, Full: placed.Full, Fault: placed.Fault}
	}
	p.Sealed.Add(int64(len(chunk.Body)))
	return nil
}

// Flush uploads the open packs, and gives every chunk that the pieces lie in, with the perceived degree that its
// holders confirm now. No Put may be under way.
func (p *Packer) Flush() ([]state.OwnChunk, error) {
	for kind := range p.open {
		if err := p.startUpload(snapshot.Kind(kind)); err != nil {
			return nil, err
		}
	}
	if p.uploads.Wait(); p.ctx.Err() != nil {
		return nil, context.Cause(p.ctx)
	}
	serials := p.serials()
	chunks := p.repo.Chunks(serials)
	if len(chunks) < len(serials) {
		return nil, catalogue.ErrChunksLost
	}
	return chunks, p.repo.AskHolders(p.ctx, chunks, nil)
}

// Cause gives the failure of an upload, which is what makes Put and Reuse fail, or nil.
func (p *Packer) Cause() error { return context.Cause(p.ctx) }

func (p *Packer) serials() []state.Serial {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Sorted(maps.Keys(p.used))
}

// Close cancels the uploads and unpins the chunks. No Put may be under way.
func (p *Packer) Close() {
	p.fail(errors.New("the backup has ended"))
	p.uploads.Wait()
	for kind := range p.open {
		p.open[kind].buf.Release()
	}
	p.repo.pins.unpin(p.serials())
}
