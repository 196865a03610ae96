package impact

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/plural"
	"github.com/ringvault/ringvault/protocol"
)

// maxNamed bounds the members that one sentence names.
const maxNamed = 10

// tally counts bodies by their chunks' owners.
type tally map[protocol.MemberID]client.Copies

func (t tally) add(c *chunk, last bool) {
	copies := t[c.Owner]
	copies.Count++
	if copies.Bytes += int64(c.Size); last {
		copies.Last++
	}
	t[c.Owner] = copies
}

// tallyOf counts one body of each chunk, as a last one if isLast says so.
func tallyOf(chunks []*chunk, isLast func(*chunk) bool) tally {
	t := tally{}
	for _, c := range chunks {
		t.add(c, isLast(c))
	}
	return t
}

func always(*chunk) bool { return true }

// public gives the counts in the order of the owners' names.
func (r Ring) public(t tally) []client.Copies {
	all := []client.Copies{}
	for id, copies := range t {
		if id != (protocol.MemberID{}) {
			copies.Owner = r.nameOf(id)
		}
		all = append(all, copies)
	}
	slices.SortFunc(all, func(a, b client.Copies) int { return strings.Compare(a.Owner, b.Owner) })
	return all
}

func (r Ring) nameOf(id protocol.MemberID) string {
	if m, listed := r.Roster.Member(id); listed {
		return m.Name
	}
	return client.ID(id).Short()
}

// amount gives "3 copies (5.0 MB) of the backups of desk and nas", with the noun one or many.
func (r Ring) amount(t tally, one, many string) string {
	var names []string
	count, bytes := 0, int64(0)
	for id, copies := range t {
		count, bytes = count+copies.Count, bytes+copies.Bytes
		if owner, _ := r.Roster.Member(id); owner.Revoked {
			names = append(names, r.nameOf(id)+" (revoked, so nobody can restore them)")
		} else if id != (protocol.MemberID{}) {
			names = append(names, r.nameOf(id))
		}
	}
	slices.Sort(names)
	text := plural.Of(count, one, many)
	switch _, unknown := t[protocol.MemberID{}]; {
	case !unknown:
		text += " (" + size(bytes) + ")"
	case len(names) == 0:
		return text + " of other members' backups"
	default:
		names = append(names, "perhaps others")
	}
	return text + " of the backups of " + plural.List(names, maxNamed)
}

func (r Ring) copiesOf(chunks []*chunk) string {
	return r.amount(tallyOf(chunks, always), "copy", "copies")
}

func size(bytes int64) string { return humanize.Bytes(uint64(max(bytes, 0))) }

func list(names []string) string {
	return plural.List(slices.Compact(slices.Sorted(slices.Values(names))), maxNamed)
}

// subject gives the names with the form of a verb that fits their number.
func subject(names []string, one, many string) string {
	if len(names) == 1 {
		return names[0] + " " + one
	}
	return list(names) + " " + many
}

// offNames names the holders that are off, and could have or take a body of one of the chunks.
func (cs *census) offNames(chunks []*chunk) (names []string) {
	for _, m := range cs.off {
		if slices.ContainsFunc(chunks, func(c *chunk) bool { return c.Owner != m.Member }) {
			names = append(names, m.Name)
		}
	}
	return names
}

// whyNoHolder says why no running peer can take bodies of the chunks, and what would change that.
func (cs *census) whyNoHolder(chunks []*chunk) (cause, remedy string) {
	full := map[string]bool{}
	for _, p := range cs.staying {
		if slices.ContainsFunc(chunks, func(c *chunk) bool { return mayTake(p, c) }) {
			full[cs.nameOf(p.Member)] = true
		}
	}
	var causes, remedies []string
	if off := cs.offNames(chunks); len(off) > 0 {
		causes, remedies = append(causes, subject(off, "is", "are")+" off"), append(remedies, "start "+list(off))
	}
	if names := slices.Collect(maps.Keys(full)); len(names) > 0 {
		causes = append(causes, subject(names, "has", "have")+" too little room")
		remedies = append(remedies, fmt.Sprintf("lend more space on %s with RECLAIM", list(names)))
	}
	var departing []string
	for _, p := range cs.going {
		if p.Member != cs.Self.Member && slices.ContainsFunc(chunks, func(c *chunk) bool { return !c.leaves(p.Member) }) {
			departing = append(departing, cs.nameOf(p.Member))
		}
	}
	if len(departing) > 0 {
		causes = append(causes, subject(departing, "is", "are")+" being revoked")
	}
	if len(causes) == 0 {
		causes = []string{"every other holder has a copy already or is the owner"}
	}
	return strings.Join(causes, ", and "), strings.Join(append(remedies, "add a peer"), ", or ")
}

// leaves reports whether the member has one of the chunk's going bodies.
func (c *chunk) leaves(member protocol.MemberID) bool {
	return slices.ContainsFunc(c.going, func(h protocol.Holding) bool { return h.Member == member })
}

// lossOf says that the chunks are beyond restoring, with the verb's tense in lost, and which holders may yet save them.
func (cs *census) lossOf(chunks []*chunk, lost string) string {
	text := fmt.Sprintf("that data %s for good", lost)
	if off := cs.offNames(chunks); len(off) > 0 {
		text += ", unless it is also on " + list(off) + ", which cannot be reached"
	}
	return text
}
