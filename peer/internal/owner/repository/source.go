package repository

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

const (
	parallelFetches = 8
	// Ranges are rounded to this, so that holders do not see where pieces end.
	rangeStep = 64 << 10
	// A gap shorter than this costs less to read than another round trip.
	rangeGap     = 256 << 10
	maxRanges    = 4
	maxLocations = 4096
)

// ErrUnknownPiece means that no chunk whose table could be read has the piece.
var ErrUnknownPiece = errors.New("no reachable chunk has the data")

// Source fetches pieces for one job. It implements snapshot.Source.
type Source struct {
	s *Stock

	mu      sync.Mutex // guards the maps
	holders map[state.Serial][]protocol.Holding
	// failed has the chunks that could not be read, and are not tried again.
	failed map[state.Serial]error
}

// NewSource returns a source that has asked for nothing yet.
func (s *Stock) NewSource() *Source {
	return &Source{s: s, holders: map[state.Serial][]protocol.Holding{}, failed: map[state.Serial]error{}}
}

// want is the piece with index i of a Fetch.
type want struct {
	i     int
	place state.Place
}

// Fetch implements snapshot.Source. The pieces of a chunk that fails are looked
// up again, since they may lie in another too, or have just been repacked.
func (src *Source) Fetch(ctx context.Context, ids []chunker.PieceID, each func(i int, data []byte, err error) error) error {
	pending := make([]int, len(ids))
	for i := range pending {
		pending[i] = i
	}
	for len(pending) > 0 {
		var chunks []state.OwnChunk
		wants := map[state.Serial][]want{}
		for _, i := range pending {
			c, lost, err := src.choose(ids[i])
			if err == nil && lost != nil {
				err = each(i, nil, lost)
			}
			if err != nil {
				return err
			}
			if lost == nil {
				if wants[c.Serial] == nil {
					chunks = append(chunks, c.OwnChunk)
				}
				wants[c.Serial] = append(wants[c.Serial], want{i, c.place})
			}
		}
		pending = nil
		all, ctx := errgroup.WithContext(ctx)
		all.SetLimit(parallelFetches)
		for page := range slices.Chunk(chunks, protocol.GetChunk.Batch) {
			holders := src.locate(ctx, page)
			for j, c := range page {
				all.Go(func() error {
					r := reading{s: src.s, chunk: c, held: holders[j], ids: ids, wants: wants[c.Serial], each: each}
					lost, err := r.run(ctx)
					src.mu.Lock()
					defer src.mu.Unlock()
					if lost != nil {
						src.failed[c.Serial] = lost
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

// choose gives the best place of a piece that has not failed, or else why the piece is lost.
func (src *Source) choose(id chunker.PieceID) (c candidate, lost, err error) {
	places, err := src.s.Index.Places(id, nil)
	if err != nil {
		return c, nil, err
	}
	src.mu.Lock()
	defer src.mu.Unlock()
	for _, c := range src.s.rank(places, protocol.Degree{}, protocol.Degree{}) {
		if src.failed[c.Serial] == nil {
			return c, nil, nil
		}
		lost = cmp.Or(lost, src.failed[c.Serial])
	}
	return c, cmp.Or(lost, ErrUnknownPiece), nil
}

// locate gives no holders where it fails. The fetch then looks for itself, and reports why it cannot.
func (src *Source) locate(ctx context.Context, chunks []state.OwnChunk) [][]protocol.Holding {
	src.mu.Lock()
	unknown := slices.DeleteFunc(slices.Clone(chunks), func(c state.OwnChunk) bool { return len(src.holders[c.Serial]) > 0 })
	src.mu.Unlock()
	locations, err := src.s.Mover.Locate(ctx, references(unknown), false)
	if err != nil {
		src.s.Ring.Log.Debug("GETCHUNK failed", "cause", err)
	}
	src.mu.Lock()
	defer src.mu.Unlock()
	for i, c := range unknown {
		src.holders[c.Serial] = locations[i].Held
	}
	holders := make([][]protocol.Holding, len(chunks))
	for i, c := range chunks {
		holders[i] = src.holders[c.Serial]
	}
	if len(src.holders) > maxLocations {
		clear(src.holders)
	}
	return holders
}

// Failures gives why chunks could not be read, in the order of their serials.
func (src *Source) Failures() (causes []error) {
	src.mu.Lock()
	defer src.mu.Unlock()
	for _, serial := range slices.Sorted(maps.Keys(src.failed)) {
		causes = append(causes, src.failed[serial])
	}
	return causes
}

// reading gets some pieces of one chunk. wants shrinks as they are delivered.
type reading struct {
	s     *Stock
	chunk state.OwnChunk
	held  []protocol.Holding
	ids   []chunker.PieceID
	wants []want
	each  func(i int, data []byte, err error) error
}

// run tells why the remaining pieces are lost apart from an error that ends the whole fetch.
func (r *reading) run(ctx context.Context) (lost, err error) {
	ref := reference(r.chunk)
	buf, err := r.s.fetching.Take(ctx, ref.Room())
	if err != nil {
		return nil, err
	}
	defer buf.Release()
	slices.SortFunc(r.wants, func(a, b want) int { return cmp.Compare(a.place.Offset, b.place.Offset) })
	if spans := r.spans(); spans != nil {
		for i := 0; i < len(spans) && lost == nil; i++ {
			lost = r.s.Mover.FetchRange(ctx, ref, r.held, spans[i].start, buf.Bytes[spans[i].start:spans[i].end])
		}
		if lost == nil {
			if lost, err = r.deliver(buf.Bytes); lost == nil || err != nil {
				return nil, err
			}
		}
		// Only a whole body can be checked. Its holder finds its rot that way too.
	}
	if lost = r.s.Mover.Fetch(ctx, ref, r.held, buf.Bytes); lost != nil {
		return lost, nil
	}
	return r.deliver(buf.Bytes)
}

type span struct{ start, end int }

// spans gives the ranges to read, or nil if the whole chunk is the better bargain.
func (r *reading) spans() (spans []span) {
	length := int(r.chunk.Length)
	for _, w := range r.wants {
		s := span{int(w.place.Offset) / rangeStep * rangeStep, min((int(w.place.Offset+w.place.Length)+rangeStep-1)/rangeStep*rangeStep, length)}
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

func (r *reading) deliver(body []byte) (lost, err error) {
	sealer := r.s.sealers.Get().(*chunker.Sealer)
	defer r.s.sealers.Put(sealer)
	var data []byte
	var opened *chunker.PieceID
	for ; len(r.wants) > 0; r.wants = r.wants[1:] {
		w := r.wants[0]
		if int64(w.place.Offset)+int64(w.place.Length) > int64(r.chunk.Length) {
			return errors.New("the index places a piece outside its chunk"), nil
		}
		if opened == nil || *opened != r.ids[w.i] {
			if data, lost = sealer.Open(r.ids[w.i], body[w.place.Offset:][:w.place.Length]); lost != nil {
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
