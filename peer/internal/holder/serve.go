package holder

import (
	"context"
	"errors"
	"fmt"

	"github.com/zeebo/blake3"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/placement"
	"github.com/ringvault/ringvault/peer/internal/ring/overlay"
	"github.com/ringvault/ringvault/peer/internal/transfer"
	"github.com/ringvault/ringvault/protocol"
)

// maxChallenges bounds the bodies that one HAVE can make this peer read and hash.
const maxChallenges = 16

// Serve answers CHUNK with a body, or a range of one.
func (sv *Server) Serve(ctx context.Context, r *protocol.Request, part protocol.Range) (answer protocol.Body, err error) {
	held, has, err := sv.chunks.Get(part.Chunk)
	switch {
	case err != nil:
		return answer, err
	case !has:
		return answer, protocol.ErrNotHeld
	case int64(part.Offset)+int64(part.Length) > int64(held.Size):
		return answer, errors.New("the range lies outside the body")
	}
	length := int(part.Length)
	if length == 0 {
		length = int(held.Size)
	}
	buf, done, err := sv.takeBuffer(ctx, r, sv.serving, length)
	if err != nil {
		return answer, err
	}
	var body []byte
	if part.Length == 0 {
		answer.Descriptor = new(protocol.Descriptor)
		*answer.Descriptor, answer.Shard, body, err = sv.store.read(ctx, part.Chunk, buf.Bytes)
	} else {
		answer.Shard, body, err = sv.chunks.ReadRange(part.Chunk, int(part.Offset), length, buf.Bytes)
		err = sv.store.readError(ctx, part.Chunk, err)
	}
	r.Attach(body, func() { buf.Release(); done() })
	sv.transfer.Sent.Add(int64(len(body)))
	return answer, err
}

// Search answers one step in the walk of a GETCHUNK. Only searches that are not satisfied go on.
func (sv *Server) Search(ctx context.Context, _ protocol.Identity, walk protocol.Walk[[]protocol.Search]) ([]protocol.Location, error) {
	locations := make([]protocol.Location, len(walk.Message))
	var open []protocol.Search
	var at []int
	for i, s := range walk.Message {
		held, has, err := sv.chunks.Get(s.Chunk)
		if err != nil {
			sv.log.Warn("cannot read the list of chunks", "cause", err)
		}
		if has {
			s.Held = placement.With(s.Held, sv.store.holding(held.Shard))
		}
		locations[i].Held = s.Held
		enough := int(s.Degree.Data)
		if s.Walk {
			enough = s.Degree.Total()
		}
		if placement.Perceived(s.Degree, s.Held) < enough {
			open, at = append(open, s), append(at, i)
		}
	}
	if walk.Message = open; len(open) == 0 {
		return locations, nil
	}
	further, err := overlay.Onward(ctx, sv.router, protocol.GetChunkWalk, walk, nil)
	for j := range min(len(further), len(at)) {
		locations[at[j]].Held = placement.With(locations[at[j]].Held, further[j].Held...)
	}
	return locations, err
}

// Have answers HAVE: it says which bodies this peer has and means to keep, and proves it on request.
func (sv *Server) Have(ctx context.Context, _ protocol.Identity, q protocol.Question) (protocol.Answers, error) {
	limit := transfer.MaxQuestions
	if q.Challenge != nil {
		limit = maxChallenges
	}
	if len(q.Chunks) > limit {
		return protocol.Answers{}, fmt.Errorf("a question about %d chunks is over the limit of %d", len(q.Chunks), limit)
	}
	answers := protocol.Answers{Zone: sv.self.Zone, Answers: make([]protocol.Answer, len(q.Chunks))}
	for i, id := range q.Chunks {
		// The leaving mark is read before the copy. In the other order, a handover that ended between the two reads
		// would have a removed copy reported as kept.
		leaving := sv.store.isLeaving(id)
		held, has, err := sv.chunks.Get(id)
		if err != nil {
			return answers, err
		}
		a := protocol.Answer{Held: has, Shard: held.Shard, Leaving: leaving}
		if has && q.Challenge != nil {
			if a.Proof, err = sv.prove(ctx, id, int(held.Size), *q.Challenge); errors.Is(err, protocol.ErrNotHeld) {
				a = protocol.Answer{}
			} else if err != nil {
				return answers, err
			}
		}
		answers.Answers[i] = a
	}
	return answers, nil
}

func (sv *Server) prove(ctx context.Context, id chord.ID, size int, challenge [32]byte) (*[32]byte, error) {
	buf, err := sv.serving.Take(ctx, size)
	if err != nil {
		return nil, err
	}
	defer buf.Release()
	_, _, body, err := sv.store.read(ctx, id, buf.Bytes)
	if err != nil {
		return nil, err
	}
	return proof(challenge, sv.self.Peer.ID, body)
}

// proof hashes a body under a challenge. It covers the prover's ID, so that a peer without the body cannot pass the
// challenge on to an honest holder.
func proof(challenge [32]byte, prover chord.ID, body []byte) (*[32]byte, error) {
	hasher, err := blake3.NewKeyed(challenge[:])
	if err != nil {
		return nil, err
	}
	hasher.Write(prover[:])
	hasher.Write(body)
	return (*[32]byte)(hasher.Sum(nil)), nil
}

// Delete answers the DELETE that a responsible peer passes on to a chunk's holders.
func (sv *Server) Delete(ctx context.Context, _ protocol.Identity, tombstones []protocol.Record) (protocol.None, error) {
	return protocol.None{}, sv.store.Delete(ctx, tombstones)
}
