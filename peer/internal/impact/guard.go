package impact

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/budget"
	"github.com/ringvault/ringvault/peer/internal/member/revocation"
	"github.com/ringvault/ringvault/peer/internal/member/roster"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/protocol"
)

const (
	parallelCopies = 4
	// maxPasses bounds how often bodies are copied before the survey finds none left to copy.
	maxPasses = 6
	// maxDescribed bounds the descriptions that a Guard remembers.
	maxDescribed = 1 << 20
	// restFactor is how many times as long as a survey took the Guard rests, before it repeats one for a waiting revocation.
	restFactor = 5
)

// Guard keeps a revocation from taking bodies that other members' backups cannot do without. It reads such bodies from
// the member and stores them on holders that stay, which works with peers of every release. It removes nothing, and
// leaves the rest of the repair to the responsible peers. It is safe for concurrent use.
type Guard struct {
	ring    Ring
	buffers *budget.Budget

	mu        sync.Mutex // guards the fields below
	obstacles map[protocol.MemberID]obstacle
	// described has what was learned by reading whole bodies, so that each survey need not read them again.
	described map[chord.ID]protocol.ListedChunk
}

// obstacle is why a revocation that has its quorum waits.
type obstacle struct {
	text  string
	until time.Time
}

// NewGuard does no I/O.
func NewGuard(ring Ring) *Guard {
	return &Guard{
		ring: ring, buffers: budget.New(parallelCopies * protocol.MaxChunk),
		obstacles: map[protocol.MemberID]obstacle{}, described: map[chord.ID]protocol.ListedChunk{},
	}
}

// survey finds what depends on the target. The bodies of other members that are being revoked do not count either,
// unless the revocation is forced and so copies none of them. With read, it is thorough: see survey.read.
func (g *Guard) survey(ctx context.Context, target protocol.MemberID, forced bool, read func(done, total int64)) (*survey, error) {
	s := &survey{read: read, describe: g.describe}
	s.target, _ = g.ring.Roster.Member(target)
	s.target.Member = target // a proposal may name a member that is not listed here
	patience, departing := g.ring.usualTimeouts(), g.ring.Roster.Departing()
	if forced {
		patience.usual, departing = g.ring.Timing.Round/2, nil
	} else if read != nil {
		// The thorough survey must not take a target that is only slow for one that is off.
		patience.suspect = patience.usual
	}
	s.census = g.ring.takeCensus(ctx, patience, func(h protocol.Holder) bool {
		return h.Member == target || slices.ContainsFunc(departing, func(m roster.Member) bool { return m.Member == h.Member })
	})
	return s, s.run(ctx)
}

// Preview says what a revocation would do, or gives the error with which Prepare would refuse it. For one that is forced
// it takes at most a Timing.Round, and says so if that was too short.
func (g *Guard) Preview(ctx context.Context, intent revocation.Intent) (client.RevokePreview, error) {
	if intent.Forced {
		hurried, cancel := context.WithTimeoutCause(ctx, g.ring.Timing.Round, errors.New("--force does not wait for that"))
		defer cancel()
		s, err := g.survey(hurried, intent.Target, true, nil)
		return s.forcedPreview(intent, err), context.Cause(ctx)
	}
	s, err := g.survey(ctx, intent.Target, false, nil)
	if err != nil {
		return client.RevokePreview{}, err
	}
	p := s.plan(nil)
	return p.preview(intent), p.refusal(intent)
}

// Prepare comes before a revocation is proposed. It copies the bodies that others cannot do without, and gives notices
// for the user. If it can tell that some cannot be copied, it copies none and fails.
func (g *Guard) Prepare(ctx context.Context, intent revocation.Intent, progress func(client.Progress)) (notices []string, err error) {
	g.mu.Lock()
	delete(g.obstacles, intent.Target)
	g.mu.Unlock()
	var mu sync.Mutex // guards sum
	var sum client.Progress
	report := func(done, total int64) {
		mu.Lock()
		defer mu.Unlock()
		if sum.Bytes, sum.TotalBytes = sum.Bytes+done, sum.TotalBytes+total; sum.TotalBytes > 0 {
			progress(sum)
		}
	}
	s, err := g.survey(ctx, intent.Target, false, report)
	if err != nil {
		return nil, err
	}
	p := s.plan(nil)
	if err := p.refusal(intent); err != nil {
		return nil, err
	}
	p, copied, err := g.rescue(ctx, p, report)
	if err != nil {
		return nil, err
	}
	if len(copied) > 0 {
		notices = append(notices, fmt.Sprintf("other peers now have %s that depended on %s", g.ring.copiesOf(copied), p.target.Name))
	}
	return append(notices, p.doubts()...), p.refusal(intent)
}

// Clear implements admission.Guard.
func (g *Guard) Clear(ctx context.Context, target protocol.MemberID) bool {
	g.mu.Lock()
	rest := time.Now().Before(g.obstacles[target].until)
	g.mu.Unlock()
	if rest {
		return false
	}
	start := time.Now()
	s, err := g.survey(ctx, target, false, nil)
	took := time.Since(start)
	var p plan
	if err == nil {
		p, _, err = g.rescue(ctx, s.plan(nil), func(_, _ int64) {})
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	switch {
	case err != nil:
		g.obstacles[target] = obstacle{text: err.Error()}
	case len(p.needed) > 0:
		problem, remedy := p.obstacle()
		g.obstacles[target] = obstacle{problem + "; " + remedy, time.Now().Add(restFactor * took)}
	default:
		delete(g.obstacles, target)
		clear(g.described)
		return true
	}
	return false
}

// Obstacle implements admission.Guard.
func (g *Guard) Obstacle(target protocol.MemberID) string {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.obstacles[target].text
}

// rescue copies what the plan has found holders for, and surveys again, until nothing is left that could be copied. It
// gives the last plan, and a chunk for each body that was copied.
func (g *Guard) rescue(ctx context.Context, p plan, report func(done, total int64)) (_ plan, copied []*chunk, err error) {
	failed := map[chord.ID]error{}
	for pass := 0; pass < maxPasses && slices.ContainsFunc(p.moves, move.placed); pass++ {
		done, fault := g.copyAll(ctx, p.moves, failed, report)
		if copied = append(copied, done...); len(done) > 0 {
			g.ring.Log.Info("copied bodies from a member that is being revoked", "member", p.target.Name, "bodies", len(done))
		}
		if fault != nil {
			timing.Pause(ctx, g.ring.Timing.Round)
		}
		s, err := g.survey(ctx, p.target.Member, false, nil)
		if err != nil {
			return p, copied, err
		}
		p = s.plan(failed)
		p.fault = fault
	}
	// Bodies may keep arriving on the target, or vanish from the holders that take them.
	p.exhausted = slices.ContainsFunc(p.moves, move.placed)
	return p, copied, nil
}

// copyAll makes the moves that have a holder. It adds to failed the holders that took no body, and gives the last failure.
func (g *Guard) copyAll(ctx context.Context, moves []move, failed map[chord.ID]error, report func(done, total int64)) (copied []*chunk, fault error) {
	moves = slices.DeleteFunc(slices.Clone(moves), func(m move) bool { return !m.placed() })
	for _, m := range moves {
		report(0, int64(m.Size))
	}
	// A peer that has gone silent must not cost a timeout for each body.
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	took := map[chord.ID]bool{}
	type outcome struct{ read, store error }
	rpc.Each(moves, parallelCopies, func(m move) (o outcome, _ error) {
		o.read = g.withBody(ctx, m.from, m.Chunk, func(up protocol.Upload, body []byte) {
			_, o.store = g.ring.Transfer.Store(ctx, m.to.Peer, up, body)
		})
		return o, errors.Join(o.read, o.store)
	}, func(m move, o outcome, err error) {
		switch to := m.to.Peer.ID; {
		case err == nil:
			copied, took[to] = append(copied, m.chunk), true
			delete(failed, to)
			report(int64(m.Size), 0)
		case ctx.Err() == nil:
			if fault = err; o.store != nil && !took[to] {
				failed[to] = err
			}
			if errors.Is(err, protocol.ErrUnreachable) {
				stop()
			}
		}
	})
	return copied, fault
}

// withBody reads a body, and lends it to use.
func (g *Guard) withBody(ctx context.Context, from protocol.Holding, id chord.ID, use func(protocol.Upload, []byte)) error {
	buf, err := g.buffers.Take(ctx, protocol.MaxChunk)
	if err != nil {
		return err
	}
	defer buf.Release()
	up, body, err := g.ring.Transfer.ReadBody(ctx, from.Peer, id, buf.Bytes)
	if err != nil {
		return fmt.Errorf("cannot read a copy from %s: %w", g.ring.nameOf(from.Member), err)
	}
	use(up, body)
	return nil
}

// describe fills in the owner, degree and size of chunks that no peer has described, as in a ring of the first release.
// Such peers give a descriptor only with a whole body.
func (g *Guard) describe(ctx context.Context, s *survey, chunks []*chunk) {
	reading, stop := context.WithCancel(ctx)
	defer stop()
	rpc.Each(chunks, parallelCopies, func(c *chunk) (listed protocol.ListedChunk, _ error) {
		g.mu.Lock()
		listed, known := g.described[c.Chunk]
		g.mu.Unlock()
		if known {
			return listed, nil
		}
		err := g.withBody(reading, c.going[0], c.Chunk, func(up protocol.Upload, body []byte) {
			listed = protocol.ListedChunk{Chunk: c.Chunk, Owner: up.Descriptor.Owner, Degree: up.Descriptor.Degree, Size: uint32(len(body)), Claimed: true}
		})
		return listed, err
	}, func(c *chunk, listed protocol.ListedChunk, err error) {
		switch {
		case err == nil:
			c.ListedChunk = listed
			g.mu.Lock()
			defer g.mu.Unlock()
			if len(g.described) < maxDescribed {
				g.described[c.Chunk] = listed
			}
		case errors.Is(err, protocol.ErrNotHeld):
			c.going = c.going[1:]
		case reading.Err() == nil:
			s.markOff(c.going[0].Holder, err)
			stop()
		}
	})
}
