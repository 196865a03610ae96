package holder

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/budget"
	"github.com/ringvault/ringvault/peer/internal/events"
	"github.com/ringvault/ringvault/peer/internal/placement"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/peer/internal/transfer"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

const (
	// scrubRate caps the background scrub's reads, in bytes a second.
	scrubRate = 16 << 20
	// scrubSteps is how often in one pass the scrub wakes and saves its position.
	scrubSteps = 4096
)

var scrubKey = []byte("place")

// scrubPlace is how far a pass has come. Chunks are read in the order of their IDs, and an ID that is a tenth of the
// way round the ring is due a tenth of the way through the pass. So a peer that was off catches up.
type scrubPlace struct {
	Started int64    `cbor:"1,keyasint"`
	After   chord.ID `cbor:"2,keyasint"`
}

// Scrubber reads held bodies to find rot: each once a month in the background, or all at once for SCRUB. It is safe for
// concurrent use.
type Scrubber struct {
	store    *Store
	chunks   *state.Chunks
	transfer *transfer.Client
	buffers  *budget.Budget
	timing   timing.Timing
	log      *slog.Logger
	shelf    *state.Shelf
	position atomic.Uint64
}

// Progress is the fraction of the background pass that is done.
func (s *Scrubber) Progress() float64 { return float64(s.position.Load()) / math.MaxUint64 }

// Run scrubs in the background until ctx ends.
func (s *Scrubber) Run(ctx context.Context) {
	t := s.timing
	limit := rate.NewLimiter(scrubRate, protocol.MaxChunk)
	for pause := t.Settle; timing.Pause(ctx, pause); pause = max(t.Scrub/scrubSteps, t.Tick) {
		if err := s.step(ctx, limit); err != nil && ctx.Err() == nil {
			s.log.Warn("the scrub could not go on", "cause", err)
		}
	}
}

func (s *Scrubber) step(ctx context.Context, limit *rate.Limiter) error {
	stored, err := s.shelf.Get(scrubKey)
	if err != nil {
		return err
	}
	now := time.Now()
	place, err := protocol.Unmarshal[scrubPlace](stored)
	if err != nil || place.Started > now.UnixNano() {
		place.Started = now.UnixNano() // the first pass, or the clock was set back
	}
	share := float64(now.UnixNano()-place.Started) / float64(s.timing.Scrub)
	var until chord.ID // zero is the end of the ring
	if share < 1 {
		binary.BigEndian.PutUint64(until[:], uint64(share*(1<<63))<<1|1)
	}
	if share < 1 && until.Compare(place.After) <= 0 {
		return s.save(place)
	}
	var failed error
	saved := now
	err = s.chunks.Scan(place.After, until, func(c state.Copy) bool {
		if failed = limit.WaitN(ctx, int(c.Size)); failed != nil {
			return false
		}
		if err := s.check(ctx, c); err != nil {
			s.log.Warn("the scrub cannot read a copy", "chunk", c.ID.Short(), "cause", err)
		}
		if place.After = c.ID; time.Since(saved) > time.Minute {
			saved, failed = time.Now(), s.save(place)
		}
		return failed == nil
	})
	if err = errors.Join(err, failed); err == nil {
		if place.After = until; share >= 1 {
			place.Started = now.UnixNano()
		}
	}
	return errors.Join(err, s.save(place))
}

func (s *Scrubber) save(place scrubPlace) error {
	s.position.Store(binary.BigEndian.Uint64(place.After[:]))
	b, err := protocol.Marshal(place)
	if err != nil {
		return err
	}
	return s.shelf.Put(scrubKey, b)
}

func (s *Scrubber) check(ctx context.Context, c state.Copy) error {
	buf, err := s.buffers.Take(ctx, int(c.Size))
	if err != nil {
		return err
	}
	defer buf.Release()
	// The store reports a damaged copy, and then no longer holds it.
	if _, _, _, err = s.store.read(ctx, c.ID, buf.Bytes); errors.Is(err, protocol.ErrNotHeld) {
		return nil
	}
	return err
}

// All checks every copy now, and waits for bad ones to be replaced.
func (s *Scrubber) All(ctx context.Context, progress func(client.Progress)) (result client.ScrubResult, err error) {
	found := s.store.damage.watch()
	defer found()
	audit := func() error {
		lost, err := s.store.audit()
		return errors.Join(err, s.store.remove(ctx, events.Damaged, lost...))
	}
	copies, err := s.store.all()
	if err != nil {
		return result, err
	}
	degrees := map[chord.ID]protocol.Degree{}
	total := s.chunks.Used()
	if err := audit(); err != nil {
		return result, err
	}
	for _, c := range copies {
		if err := s.check(ctx, c); err != nil {
			return result, err
		}
		degrees[c.ID] = c.Degree
		result.Checked, result.Bytes = result.Checked+1, result.Bytes+int64(c.Size)
		progress(client.Progress{Bytes: result.Bytes, TotalBytes: total})
	}
	if err := audit(); err != nil {
		return result, err
	}
	var bad []transfer.Chunk
	for id, degree := range found() {
		// A copy has no known degree if it was removed before this scrub listed the bodies, or arrived after.
		if degree = cmp.Or(degree, degrees[id]); degree.Valid() {
			bad = append(bad, transfer.Chunk{ID: id, Degree: degree})
		}
	}
	result.Bad = len(bad)
	result.Replaced, err = s.replace(ctx, bad)
	if ctx.Err() != nil {
		return result, err
	}
	if result.Replaced < result.Bad {
		why := "too few other peers can be reached"
		if err != nil {
			why = err.Error()
		}
		result.Missing = append(result.Missing, fmt.Sprintf("%d bad copies are not replaced yet: %s", result.Bad-result.Replaced, why))
	}
	return result, nil
}

// replace has chunks repaired, and counts those whose holders then confirm the full degree.
func (s *Scrubber) replace(ctx context.Context, bad []transfer.Chunk) (replaced int, err error) {
	var ids, gone []chord.ID
	for _, c := range bad {
		ids = append(ids, c.ID)
		if _, held, err := s.chunks.Get(c.ID); err != nil {
			return 0, err
		} else if !held {
			gone = append(gone, c.ID)
		}
	}
	// The reader that found a copy bad may not have sent REMOVED yet, and no repair is due before that.
	s.store.reportRemoved(ctx, gone...)
	_, unrepaired := s.transfer.AwaitRepair(ctx, ids)
	err = s.transfer.AskHolders(ctx, bad, func(i int, held []protocol.Holding) {
		if placement.Perceived(bad[i].Degree, held) >= bad[i].Degree.Total() {
			replaced++
		}
	})
	return replaced, cmp.Or(unrepaired, err)
}
