package reader

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/protocol"
)

const (
	parallelFetches = 8
	// Ranges are rounded to this, so that holders do not see where pieces end.
	rangeStep = 64 << 10
	// A gap shorter than this costs less to read than another round trip.
	rangeGap   = 256 << 10
	maxRanges  = 4
	maxHandles = 4096
)

// ErrUnknownPiece means that no chunk whose table could be read has the piece.
var ErrUnknownPiece = errors.New("no reachable chunk has the data")

// Source fetches pieces for one job. It remembers where it found chunks and
// which ones failed, so a dead holder costs the job one wait. It implements
// snapshot.Source, and is safe for concurrent use.
type Source struct {
	from    Pieces
	sealers sync.Pool

	mu      sync.Mutex // guards the fields below
	handles map[chord.ID]Handle
	// failed has the chunks that could not be read, with the causes.
	failed map[chord.ID]error
}

// NewSource returns a source that has asked for nothing yet.
func (p Pieces) NewSource() *Source {
	return &Source{from: p, sealers: sync.Pool{New: func() any { return p.Keys.NewSealer() }}, handles: map[chord.ID]Handle{}, failed: map[chord.ID]error{}}
}

// want is the piece with index i of a Fetch.
type want struct {
	i  int
	at Location
}

// Fetch implements snapshot.Source. The pieces of a chunk that fails are looked
// up again, since they may lie in another too, or have just been repacked.
func (src *Source) Fetch(ctx context.Context, ids []chunker.PieceID, each func(i int, data []byte, err error) error) error {
	pending := make([]int, len(ids))
	for i := range pending {
		pending[i] = i
	}
	for len(pending) > 0 {
		var chunks []Chunk
		wants := map[chord.ID][]want{}
		for _, i := range pending {
			at, lost, err := src.choose(ids[i])
			if err == nil && lost != nil {
				err = each(i, nil, lost)
			}
			if err != nil {
				return err
			}
			if lost == nil {
				if wants[at.Chunk.ID] == nil {
					chunks = append(chunks, at.Chunk)
				}
				wants[at.Chunk.ID] = append(wants[at.Chunk.ID], want{i, at})
			}
		}
		pending = nil
		all, ctx := errgroup.WithContext(ctx)
		all.SetLimit(parallelFetches)
		for page := range slices.Chunk(chunks, protocol.GetChunk.Batch) {
			handles := src.open(ctx, page)
			for j, c := range page {
				all.Go(func() error {
					r := chunkRead{src: src, chunk: c, handle: handles[j], ids: ids, wants: wants[c.ID], each: each}
					lost, err := r.run(ctx)
					src.mu.Lock()
					defer src.mu.Unlock()
					if lost != nil {
						src.failed[c.ID] = lost
						for _, w := range r.wants {
							pending = append(pending, w.i)
						}
					}
					return cmp.Or(err, context.Cause(ctx))
				})
			}
		}
		if err := all.Wait(); err != nil {
			return err
		}
	}
	return nil
}

// choose gives the best location of a piece that has not failed, or else why the piece is lost.
func (src *Source) choose(id chunker.PieceID) (at Location, lost, err error) {
	locations, err := src.from.Index.Locate(id)
	if err != nil {
		return at, nil, err
	}
	src.mu.Lock()
	defer src.mu.Unlock()
	for _, at := range locations {
		if src.failed[at.Chunk.ID] == nil {
			return at, nil, nil
		}
		lost = cmp.Or(lost, src.failed[at.Chunk.ID])
	}
	return at, cmp.Or(lost, ErrUnknownPiece), nil
}

// open gives a handle for each chunk, and looks up only those that it has not found before.
func (src *Source) open(ctx context.Context, chunks []Chunk) []Handle {
	handles := make([]Handle, len(chunks))
	var unknown []Chunk
	src.mu.Lock()
	for i, c := range chunks {
		if handles[i] = src.handles[c.ID]; handles[i] == nil {
			unknown = append(unknown, c)
		}
	}
	src.mu.Unlock()
	opened := src.from.Chunks.Open(ctx, unknown)
	src.mu.Lock()
	defer src.mu.Unlock()
	if len(src.handles) > maxHandles {
		clear(src.handles)
	}
	for i, c := range chunks {
		if handles[i] == nil {
			if handles[i], opened = opened[0], opened[1:]; handles[i].Found() {
				src.handles[c.ID] = handles[i]
			}
		}
	}
	return handles
}

// failures counts the chunks that could not be read, and gives the cause for the one with the lowest ID.
func (src *Source) failures() (count int, first error) {
	src.mu.Lock()
	defer src.mu.Unlock()
	if len(src.failed) == 0 {
		return 0, nil
	}
	return len(src.failed), src.failed[slices.MinFunc(slices.Collect(maps.Keys(src.failed)), chord.ID.Compare)]
}

// chunkRead gets some pieces of one chunk. wants shrinks as they are delivered.
type chunkRead struct {
	src    *Source
	chunk  Chunk
	handle Handle
	ids    []chunker.PieceID
	wants  []want
	each   func(i int, data []byte, err error) error
}

// run tells why the remaining pieces are lost apart from an error that ends the whole fetch.
func (r *chunkRead) run(ctx context.Context) (lost, err error) {
	buf, err := r.src.from.Buffers.Take(ctx, r.chunk.Room())
	if err != nil {
		return nil, err
	}
	defer buf.Release()
	slices.SortFunc(r.wants, func(a, b want) int { return cmp.Compare(a.at.Offset, b.at.Offset) })
	if spans := r.spans(); spans != nil {
		for i := 0; i < len(spans) && lost == nil; i++ {
			lost = r.handle.FetchRange(ctx, spans[i].start, buf.Bytes[spans[i].start:spans[i].end])
		}
		if lost == nil {
			if lost, err = r.deliver(buf.Bytes); lost == nil || err != nil {
				return nil, err
			}
		}
		// Only a whole body can be checked. Its holder finds its rot that way too.
	}
	if lost = r.handle.Fetch(ctx, buf.Bytes); lost != nil {
		return lost, nil
	}
	return r.deliver(buf.Bytes)
}

type span struct{ start, end int }

// spans gives the ranges to read, or nil if the whole chunk is the better bargain.
func (r *chunkRead) spans() (spans []span) {
	length := int(r.chunk.Length)
	for _, w := range r.wants {
		s := span{int(w.at.Offset) / rangeStep * rangeStep, min((int(w.at.Offset+w.at.Length)+rangeStep-1)/rangeStep*rangeStep, length)}
		if last := len(spans) - 1; last >= 0 && s.start <= spans[last].end+rangeGap {
			spans[last].end = max(spans[last].end, s.end)
		} else {
			spans = append(spans, s)
		}
	}
	total := 0
	for _, s := range spans {
		if total += s.end - s.start; s.end <= s.start {
			return nil
		}
	}
	if len(spans) > maxRanges || total > length*3/4 {
		return nil
	}
	return spans
}

func (r *chunkRead) deliver(body []byte) (lost, err error) {
	sealer := r.src.sealers.Get().(*chunker.Sealer)
	defer r.src.sealers.Put(sealer)
	var data []byte
	var opened *chunker.PieceID
	for ; len(r.wants) > 0; r.wants = r.wants[1:] {
		w := r.wants[0]
		if int64(w.at.Offset)+int64(w.at.Length) > int64(r.chunk.Length) {
			return errors.New("the index places a piece outside its chunk"), nil
		}
		if opened == nil || *opened != r.ids[w.i] {
			if data, lost = sealer.Open(r.ids[w.i], body[w.at.Offset:][:w.at.Length]); lost != nil {
				return lost, nil
			}
			opened = &r.ids[w.i]
		}
		if err := r.each(w.i, data, nil); err != nil {
			return nil, err
		}
	}
	return nil, nil
}
