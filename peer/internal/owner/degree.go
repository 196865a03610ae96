package owner

import (
	"context"
	"fmt"
	"slices"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/plural"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue"
	"github.com/ringvault/ringvault/peer/internal/owner/repository"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

func publicDegree(d protocol.Degree) client.Degree {
	return client.Degree{Data: int(d.Data), Parity: int(d.Parity)}
}

// Degree checks a degree that a user asked for. Zero means three copies.
func Degree(d client.Degree) (protocol.Degree, error) {
	if d == (client.Degree{}) {
		return repository.DefaultDegree, nil
	}
	degree := protocol.Degree{Data: uint8(d.Data), Parity: uint8(d.Parity)}
	if publicDegree(degree) != d || !degree.Valid() {
		return degree, &client.Error{Code: client.Usage, Message: "a degree is 1 to 16 copies, or data+parity shards that add up to 32 at most"}
	}
	return degree, nil
}

// spare is how many more bodies a chunk can lose.
func spare(c state.OwnChunk) int { return int(c.Perceived) - int(c.Degree.Data) }

// margin is how many holders must fail for one of the chunks to be lost. There must be at least one chunk.
func margin(chunks []state.OwnChunk) int { return max(spare(weakest(chunks))+1, 0) }

func weakest(chunks []state.OwnChunk) state.OwnChunk {
	return slices.MinFunc(chunks, func(a, b state.OwnChunk) int { return spare(a) - spare(b) })
}

// storedDegree gives the degree that a snapshot's chunks are kept at. That is the one asked, unless the ring is too small
// for it and chunks of a lower one were reused.
func storedDegree(asked protocol.Degree, chunks []state.OwnChunk) protocol.Degree {
	lowest := slices.MinFunc(chunks, func(a, b state.OwnChunk) int { return int(a.Degree.Parity) - int(b.Degree.Parity) }).Degree
	for _, degree := range []protocol.Degree{asked, lowest} {
		if !slices.ContainsFunc(chunks, func(c state.OwnChunk) bool { return !repository.Adequate(c.Degree, degree) }) {
			return degree
		}
	}
	return protocol.Degree{Data: 1, Parity: min(lowest.Parity, asked.Parity)}
}

// TooWide says that the ring has too few holders for a degree, and which degree fits. It is empty if there are enough.
func (a *Archiver) TooWide(d client.Degree) string {
	holders := a.holders()
	if d.Total() <= holders {
		return ""
	}
	needs := plural.Of(d.Total(), "other peer", "other peers")
	if d.Data > 1 {
		needs = fmt.Sprintf("at least %d other peers, and %d in full", d.Data, d.Total())
	}
	text := fmt.Sprintf("degree %s needs %s, but the ring has %d that can hold data", d, needs, holders)
	if holders == 0 {
		return text + ": add one with INVITE"
	}
	// The degree that fits survives as many losses as was asked, or as many as the ring allows.
	fits := client.Degree{Data: 1, Parity: holders - 1}
	if d.Data > 1 && holders > d.Parity {
		fits = client.Degree{Data: holders - d.Parity, Parity: d.Parity}
	}
	return fmt.Sprintf("%s: degree %s fits, or add %s with INVITE", text, fits, plural.Of(d.Total()-holders, "peer", "peers"))
}

// holders counts the other members that have a place on the ring, be they up or down.
func (a *Archiver) holders() int { return len(a.roster.Holders(a.roster.Self())) }

// checkDegree refuses, before anything is read, a degree at which not even a restorable chunk could be stored.
func (b *backup) checkDegree() error {
	if int(b.degree.Data) > max(b.a.holders(), 1) {
		return &client.Error{Message: b.a.TooWide(publicDegree(b.degree))}
	}
	return nil
}

// reportDegree says at which degrees the chunks are, and reports whether all have reached the one asked. If not, it
// says who is missing and what to do. full says that some peer had no room.
func (b *backup) reportDegree(ctx context.Context, chunks []state.OwnChunk, full bool) bool {
	r, others := &b.result, []string{}
	for _, c := range chunks {
		if degree := publicDegree(c.Degree); !slices.Contains(r.StoredAt, degree) {
			if r.StoredAt = append(r.StoredAt, degree); c.Degree != b.degree {
				others = append(others, degree.String())
			}
		}
	}
	if len(others) > 0 {
		r.Notices = append(r.Notices, fmt.Sprintf("data that the ring had already stays at degree %s, and only new data is stored at degree %s", plural.List(others, len(others)), b.degree))
	}
	short := slices.DeleteFunc(slices.Clone(chunks), func(c state.OwnChunk) bool { return repository.Meets(c, b.degree) })
	if len(short) == 0 {
		return true
	}
	text := fmt.Sprintf("degree %s is not reached: %d of %d chunks are on as few as %s and can lose %s, because too few other peers are up", b.degree, len(short), len(chunks),
		plural.Of(int(weakest(short).Perceived), "peer", "peers"), plural.Of(spare(weakest(short)), "holder", "holders"))
	tooWide, off := b.a.TooWide(r.Degree), b.a.catalogue.SilentHolders(ctx)
	if full {
		text += " and have room: add one, or have one lend more with RECLAIM"
	}
	if len(off) > 0 {
		text += fmt.Sprintf("; %s did not answer: start %s or add a peer", catalogue.Names(off), plural.Word(len(off), "it", "them"))
	}
	if tooWide != "" {
		text += "; " + tooWide
	}
	if slices.ContainsFunc(short, func(c state.OwnChunk) bool { return !repository.Adequate(c.Degree, b.degree) }) {
		text += "; nothing was sent twice, so back up again at a degree that fits, or once the ring has grown"
	} else {
		text += "; the ring adds the rest when peers join or return"
	}
	r.Missing = append(r.Missing, text)
	return false
}
