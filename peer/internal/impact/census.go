// Package impact finds out what the ring loses when a holder goes, by REVOKE, LEAVE or RECLAIM, and puts that into words
// before it happens. For a revocation it also copies the bodies that others cannot do without.
//
// It asks the holders directly. Routed messages may pass through the member that is being revoked, and responsible peers
// forget what they knew when they restart or the ring changes.
package impact

import (
	"context"
	"crypto/rand"
	"log/slog"
	"maps"
	"slices"
	"time"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/member/roster"
	"github.com/ringvault/ringvault/peer/internal/placement"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/peer/internal/transfer"
	"github.com/ringvault/ringvault/protocol"
)

const (
	// maxAsked bounds the peers that are asked at once.
	maxAsked = 64
	// wave is how many holders are asked about a chunk before it is looked at again.
	wave = 16
	// maxChallenges is how many bodies a holder reads for one HAVE.
	maxChallenges = 16
)

// Ring is what an assessment needs to ask the other peers.
type Ring struct {
	Self     protocol.Holder
	Roster   *roster.Roster
	Endpoint *rpc.Endpoint
	Transfer *transfer.Client
	Timing   timing.Timing
	Log      *slog.Logger
}

// peer is a holder that answers.
type peer struct {
	protocol.Holder
	room int64
}

// chunk is a chunk that may lose a body. Its Degree is not valid while only its ID is known.
type chunk struct {
	protocol.ListedChunk
	// kept are the bodies that staying holders mean to keep, and going those on holders that go.
	kept, going []protocol.Holding
	// moving says that a staying holder is handing its body over.
	moving bool
}

// spare is how many of the kept bodies the chunk can do without. It is negative if they cannot restore the chunk.
func (c *chunk) spare() int { return placement.Perceived(c.Degree, c.kept) - int(c.Degree.Data) }

func (c *chunk) restorable() bool { return c.Degree.Valid() && c.spare() >= 0 }

// keeps reports whether a staying holder has this very body.
func (c *chunk) keeps(shard protocol.Shard) bool {
	return slices.ContainsFunc(c.kept, func(h protocol.Holding) bool { return h.Shard == shard })
}

// census is the ring's holders, by whether they answer and whether they stay. It is for one goroutine.
type census struct {
	Ring
	// staying is in ring order.
	staying, going []peer
	// off has the holders that stay and do not answer.
	off []roster.Member
	// goingOff has the holders that go and do not answer.
	goingOff map[protocol.MemberID]bool
	goes     func(protocol.Holder) bool
}

// timeouts bound the wait for a holder's first answer. suspect is for one that has lately failed to give any.
type timeouts struct{ usual, suspect time.Duration }

func (r Ring) usualTimeouts() timeouts { return timeouts{r.Timing.Stall, r.Timing.StatusWait} }

// takeCensus asks every holder how much room it has.
func (r Ring) takeCensus(ctx context.Context, patience timeouts, goes func(protocol.Holder) bool) *census {
	cs := &census{Ring: r, goes: goes, goingOff: map[protocol.MemberID]bool{}}
	var holders []protocol.Holder
	met := map[chord.ID]bool{}
	for _, m := range r.Roster.Members() {
		if met[m.Peer.ID] = true; m.Holds() {
			holders = append(holders, protocol.Holder{Peer: m.Peer, Member: m.Member})
		}
	}
	// The old peer of a recovered member is not in the roster, but it keeps its place and its bodies while it runs.
	var unlisted []protocol.Holder
	for _, p := range cs.add(ctx, patience, holders) {
		if !met[p.ID] && len(unlisted) < maxAsked {
			met[p.ID], unlisted = true, append(unlisted, protocol.Holder{Peer: p})
		}
	}
	cs.add(ctx, patience, unlisted)
	return cs
}

// add asks the holders to describe themselves, and gives the successors that they name.
func (cs *census) add(ctx context.Context, patience timeouts, holders []protocol.Holder) (successors []chord.Peer) {
	rpc.Each(holders, maxAsked, func(h protocol.Holder) (protocol.Reply[protocol.Description], error) {
		wait := patience.usual
		if cs.Endpoint.Suspect(h.Peer) {
			wait = patience.suspect
		}
		ctx, cancel := context.WithTimeout(ctx, wait)
		defer cancel()
		return rpc.Ask(ctx, cs.Endpoint, protocol.Describe, h.Peer, protocol.None{})
	}, func(h protocol.Holder, reply protocol.Reply[protocol.Description], err error) {
		if err != nil {
			cs.markOff(h, err)
			return
		}
		h.Member, successors = reply.From.Member, append(successors, reply.Value.Successors...)
		if cs.goes(h) {
			cs.going = append(cs.going, peer{Holder: h})
		} else {
			cs.staying = append(cs.staying, peer{h, reply.Value.Space.Room})
		}
	})
	slices.SortFunc(cs.staying, func(a, b peer) int { return a.Peer.ID.Compare(b.Peer.ID) })
	return successors
}

// markOff notes that a holder has failed to answer. It is not asked again.
func (cs *census) markOff(h protocol.Holder, cause error) {
	cs.Log.Debug("a holder does not answer", "peer", cs.Roster.Name(h.Peer.ID), "cause", cause)
	is := func(p peer) bool { return p.Peer.ID == h.Peer.ID }
	cs.staying, cs.going = slices.DeleteFunc(cs.staying, is), slices.DeleteFunc(cs.going, is)
	switch m, _ := cs.Roster.Member(h.Member); {
	case m.Peer.ID != h.Peer.ID:
	case cs.goes(h):
		cs.goingOff[h.Member] = true
	case !slices.ContainsFunc(cs.off, func(o roster.Member) bool { return o.Member == m.Member }):
		cs.off = append(cs.off, m)
	}
}

// answers reports whether the member's listed peer answers.
func (cs *census) answers(member protocol.MemberID) bool {
	m, _ := cs.Roster.Member(member)
	is := func(p peer) bool { return p.Peer.ID == m.Peer.ID }
	return slices.ContainsFunc(cs.staying, is) || slices.ContainsFunc(cs.going, is)
}

// offFor counts the holders that are off and could have a body of the chunk.
func (cs *census) offFor(c *chunk) (n int) {
	for _, m := range cs.off {
		if m.Member != c.Owner {
			n++
		}
	}
	return n
}

// firstAfter gives the index of the first of peers, which are in ring order, that is at or after the key.
func firstAfter(peers []peer, key chord.ID) int {
	i, _ := slices.BinarySearchFunc(peers, key, func(p peer, key chord.ID) int { return p.Peer.ID.Compare(key) })
	return i
}

// count sets the kept bodies of chunks. Bodies mostly lie just after their chunk's ID, so it asks the staying holders in
// waves from there on, until enough is true of the chunk or all have been asked.
func (cs *census) count(ctx context.Context, chunks []*chunk, enough func(*chunk) bool) {
	for _, c := range chunks {
		c.kept, c.moving = nil, false
	}
	peers := slices.Clone(cs.staying)
	for first := 0; first < len(peers) && len(chunks) > 0; first += wave {
		questions := map[protocol.Holder][]*chunk{}
		for _, c := range chunks {
			start := firstAfter(peers, c.Chunk)
			for i := first; i < min(first+wave, len(peers)); i++ {
				h := peers[(start+i)%len(peers)].Holder
				questions[h] = append(questions[h], c)
			}
		}
		maps.DeleteFunc(questions, func(h protocol.Holder, _ []*chunk) bool {
			return !slices.ContainsFunc(cs.staying, func(p peer) bool { return p.Holder == h })
		})
		failures := cs.ask(ctx, questions, nil, func(c *chunk, h protocol.Holder, a protocol.Answer) {
			if c.moving = c.moving || a.Leaving; a.Held && !a.Leaving {
				c.kept = append(c.kept, protocol.Holding{Holder: h, Shard: a.Shard})
			}
		})
		for h, err := range failures {
			cs.markOff(h, err)
		}
		chunks = slices.DeleteFunc(slices.Clone(chunks), enough)
	}
}

// check has the staying holders read their bodies of the chunks, and takes those that are damaged out of kept. read is
// called with the length of each, from several goroutines.
func (cs *census) check(ctx context.Context, chunks []*chunk, read func(bytes int64)) {
	questions := map[protocol.Holder][]*chunk{}
	for _, c := range chunks {
		for _, h := range c.kept {
			questions[h.Holder] = append(questions[h.Holder], c)
		}
		c.kept = nil
	}
	failures := cs.ask(ctx, questions, read, func(c *chunk, h protocol.Holder, a protocol.Answer) {
		if a.Held && !a.Leaving && a.Proof != nil {
			c.kept = append(c.kept, protocol.Holding{Holder: h, Shard: a.Shard})
		}
	})
	for h, err := range failures {
		cs.markOff(h, err)
	}
}

// ask sends HAVE to each holder, with a challenge unless read is nil. It gives every answer to note, one at a time, and
// returns the errors of the holders that did not answer in full.
func (cs *census) ask(ctx context.Context, questions map[protocol.Holder][]*chunk, read func(int64), note func(*chunk, protocol.Holder, protocol.Answer)) map[protocol.Holder]error {
	failures, page := map[protocol.Holder]error{}, transfer.MaxQuestions
	var challenge *[32]byte
	if read != nil {
		page, challenge = maxChallenges, new([32]byte)
		rand.Read(challenge[:])
	}
	rpc.Each(slices.Collect(maps.Keys(questions)), maxAsked, func(h protocol.Holder) (all []protocol.Answer, _ error) {
		for chunks := range slices.Chunk(questions[h], page) {
			q, bytes := protocol.Question{Challenge: challenge}, int64(0)
			for _, c := range chunks {
				q.Chunks, bytes = append(q.Chunks, c.Chunk), bytes+int64(c.Size)
			}
			_, answers, err := cs.Transfer.Ask(ctx, h.Peer, q)
			if err != nil {
				return nil, err
			}
			if all = append(all, answers...); read != nil {
				read(bytes)
			}
		}
		return all, nil
	}, func(h protocol.Holder, answers []protocol.Answer, err error) {
		if err != nil {
			failures[h] = err
		}
		for i, a := range answers {
			note(questions[h][i], h, a)
		}
	})
	return failures
}
