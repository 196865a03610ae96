package impact

import (
	"fmt"
	"slices"
	"strings"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/member/revocation"
	"github.com/ringvault/ringvault/peer/internal/placement"
	"github.com/ringvault/ringvault/peer/internal/ring/inspect"
	"github.com/ringvault/ringvault/protocol"
)

// plan says for each chunk that depends on the target how it can be saved, or why not. Making one takes no I/O.
type plan struct {
	*survey
	moves []move
	// unreachable are the chunks of which too few bodies can be read, since the target is off.
	unreachable []*chunk
	// fault is the last failure to copy a body. exhausted says that the moves were tried, and will not be again.
	fault     error
	exhausted bool
}

// plan finds holders for the needed bodies, other than those that have failed.
func (s *survey) plan(failed map[chord.ID]error) plan {
	p := plan{survey: s}
	for _, c := range s.needed {
		if moves, enough := s.movesFor(c); enough {
			p.moves = append(p.moves, moves...)
		} else {
			p.unreachable = append(p.unreachable, c)
		}
	}
	assign(p.moves, slices.DeleteFunc(slices.Clone(s.staying), func(h peer) bool { return failed[h.Peer.ID] != nil }))
	return p
}

// movesFor gives the bodies to copy so that the chunk no longer depends on the target. Those are the target's own. If it
// is off, they are bodies of other members that are being revoked, provided that these make the chunk restorable.
func (s *survey) movesFor(c *chunk) (moves []move, enough bool) {
	if !c.Degree.Valid() {
		return nil, false
	}
	after := chunk{ListedChunk: c.ListedChunk, kept: slices.Clone(c.kept)}
	for _, h := range c.going {
		readable := slices.ContainsFunc(s.going, func(p peer) bool { return p.Holder == h.Holder })
		if readable && (h.Member == s.target.Member || s.targetOff()) && !after.keeps(h.Shard) && !after.restorable() {
			moves, after.kept = append(moves, move{chunk: c, from: h}), append(after.kept, h)
		}
	}
	return moves, after.restorable() || len(moves) > 0 && !s.targetOff()
}

// unplaced gives the chunks with a body that can be read, and that no holder takes.
func (p plan) unplaced() (chunks []*chunk) {
	for _, m := range p.moves {
		if (!m.placed() || p.exhausted) && (len(chunks) == 0 || chunks[len(chunks)-1] != m.chunk) {
			chunks = append(chunks, m.chunk)
		}
	}
	return chunks
}

func (p plan) stuck() []*chunk { return slices.Concat(p.unreachable, p.unplaced()) }

// mayBeOff reports whether the holders that are off may have enough of the chunk to do without the target.
func (p plan) mayBeOff(c *chunk) bool {
	alone := c.Degree.Parity == 0 && (c.Claimed || c.leaves(p.target.Member))
	return c.Degree.Valid() && !alone && placement.Perceived(c.Degree, c.kept)+p.offFor(c) >= int(c.Degree.Data)
}

// refusal is the error that stops a revocation before it is proposed, or nil. There is none if the revocation must wait
// anyway for holders that are off and may have the missing bodies, since Clear looks again when they are back.
func (p plan) refusal(intent revocation.Intent) error {
	stuck := p.stuck()
	if len(stuck) == 0 || intent.Started || !intent.Quorum.MetBy(p.answers) && len(only(stuck, p.mayBeOff)) == len(stuck) {
		return nil
	}
	problem, remedy := p.obstacle()
	return &client.Error{Message: fmt.Sprintf("%s stays a member: %s", p.target.Name, problem), Hint: remedy}
}

// obstacle says whose data keeps the target in the ring, and what to do.
func (p plan) obstacle() (problem, remedy string) {
	var problems, remedies []string
	switch {
	case len(p.unreachable) == 0:
	case !p.targetOff() && p.earlierPeerOff():
		problems = append(problems, fmt.Sprintf("the peer that it had before a recovery may have what the running peers lack to restore %s", p.chunksOf(p.unreachable)))
		remedies = append(remedies, "start "+list(append(p.offNames(p.unreachable), "that earlier peer")))
	default:
		problems = append(problems, fmt.Sprintf("it cannot be reached, and may have what the running peers lack to restore %s", p.chunksOf(p.unreachable)))
		remedies = append(remedies, "start "+list(append(p.offNames(p.unreachable), p.target.Name)))
	}
	if unplaced := p.unplaced(); len(unplaced) > 0 {
		cause, remedy := p.whyNoHolder(unplaced)
		if p.fault != nil {
			cause, remedy = strings.ReplaceAll(p.fault.Error(), "\n", "; "), "check that peer, or add one"
		} else if p.exhausted {
			cause, remedy = "new ones keep turning up", "wait until no backup is running"
		}
		problems = append(problems, fmt.Sprintf("%s cannot be restored without it, and no other peer can take its copies: %s", p.chunksOf(unplaced), cause))
		remedies = append(remedies, remedy)
	}
	return strings.Join(problems, "; "), fmt.Sprintf("%s; REVOKE %s --force gives that data up", strings.Join(remedies, "; "), p.target.Name)
}

func (s *survey) unlistedNames() string {
	var names []string
	for id := range s.unlisted {
		names = append(names, s.nameOf(id))
	}
	return list(names)
}

// chunksOf counts the chunks and names their owners. Those that nobody has described belong to unlisted members.
func (s *survey) chunksOf(chunks []*chunk) string {
	owners := tallyOf(chunks, always)
	text := s.amount(owners, "chunk", "chunks")
	if _, unknown := owners[protocol.MemberID{}]; unknown && len(s.unlisted) > 0 {
		text += " (" + s.unlistedNames() + " could not be asked)"
	}
	return text
}

// doubts says whose backups may depend on a target that is off without any running peer's knowing.
func (s *survey) doubts() []string {
	if !s.targetOff() || len(s.unlisted) == 0 {
		return nil
	}
	return []string{fmt.Sprintf("%s cannot be reached, and whether it has the last copy of any backup of %s cannot be told from here; VERIFY on the owner's machine shows whether its backups can be restored without %[1]s",
		s.target.Name, s.unlistedNames())}
}

// describeMember starts a preview with what becomes of the target, its backups and its invitees.
func (s *survey) describeMember(intent revocation.Intent) client.RevokePreview {
	name := s.target.Name
	preview := client.RevokePreview{Held: s.public(s.held)}
	backups := "any backups of its own"
	if s.owned > 0 {
		backups = fmt.Sprintf("its own backups (at least %s)", size(s.owned))
	}
	preview.Effects = []string{fmt.Sprintf("%s (%s) will be shut out for good, and %s can never be restored, not even with its kit", name, client.ID(intent.Target).Short(), backups)}
	for _, id := range intent.Spared {
		if m, listed := s.Roster.Member(id); listed && !m.Left && !m.Revoked {
			preview.Stay = append(preview.Stay, m.Name)
		}
	}
	slices.Sort(preview.Stay)
	members := "no other member goes with it"
	if intent.Certified {
		members = "any member that it has invited unknown to this peer goes with it, backups and all"
	}
	if len(preview.Stay) > 0 {
		members += "; " + subject(preview.Stay, "was invited by it, and stays", "were invited by it, and stay")
	}
	preview.Effects = append(preview.Effects, members)
	switch held := s.amount(s.held, "copy", "copies"); {
	case len(s.held) == 0:
	case s.targetOff():
		preview.Effects = append(preview.Effects, fmt.Sprintf("%s cannot be reached; going by what the running peers know, it holds %s, and perhaps more", name, held))
	default:
		preview.Effects = append(preview.Effects, fmt.Sprintf("%s holds %s", name, held))
	}
	preview.Notices, preview.Member = s.doubts(), inspect.Public(s.target)
	if s.target.Holds() && !s.targetOff() {
		preview.Member.Status = "up"
	}
	return preview
}

const noneIsLast = "none of these is a last copy, and the ring replaces them where other peers have room"

func (p plan) preview(intent revocation.Intent) client.RevokePreview {
	preview := p.describeMember(intent)
	var copied []*chunk
	for _, m := range p.moves {
		if m.placed() {
			copied = append(copied, m.chunk)
		}
	}
	if len(copied) > 0 {
		preview.Effects = append(preview.Effects, fmt.Sprintf("%s cannot be restored without it, so those copies go to other peers first", p.chunksOf(copied)))
	}
	if len(p.needed) == 0 && len(p.held) > 0 {
		preview.Effects = append(preview.Effects, noneIsLast)
	}
	if !intent.Quorum.MetBy(p.answers) {
		var off []string
		for _, v := range slices.Concat(intent.Quorum.Each, intent.Quorum.Among) {
			if !p.answers(v.Member) && (v.Member != intent.Target || len(p.off) == 0) {
				off = append(off, p.nameOf(v.Member))
			}
		}
		preview.Missing = append(preview.Missing, "the revocation will wait, and cannot be taken back meanwhile: "+subject(off, "is", "are")+" off")
	}
	if len(p.stuck()) > 0 {
		problem, remedy := p.obstacle()
		preview.Missing = append(preview.Missing, fmt.Sprintf("%s will stay a member for as long as %s; %s", p.target.Name, problem, remedy))
	}
	return preview
}

// forcedPreview says what is lost if nothing is copied. unfinished, unless nil, is why the survey did not end.
func (s *survey) forcedPreview(intent revocation.Intent, unfinished error) client.RevokePreview {
	if unfinished != nil {
		s.held, s.needed, s.unlisted = nil, nil, nil
	}
	preview := s.describeMember(intent)
	var loss string
	switch name := s.target.Name; {
	case unfinished != nil:
		loss = fmt.Sprintf("it is not known whether other members' data is lost with %s (%v); VERIFY on each owner's machine shows it", name, unfinished)
	case len(s.needed) > 0 && (s.targetOff() || s.earlierPeerOff()):
		loss = fmt.Sprintf("%s may have what the running peers lack to restore %s: with --force, %s", name, s.chunksOf(s.needed), s.lossOf(s.needed, "is lost"))
	case len(s.needed) > 0:
		loss = fmt.Sprintf("%s cannot be restored without %s: with --force, %s", s.chunksOf(s.needed), name, s.lossOf(s.needed, "is lost"))
	case len(s.held) > 0:
		preview.Effects = append(preview.Effects, noneIsLast)
	}
	if loss != "" {
		preview.Notices = slices.Insert(preview.Notices, 0, loss)
	}
	return preview
}
