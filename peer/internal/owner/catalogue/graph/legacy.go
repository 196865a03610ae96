package graph

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"slices"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/protocol"
)

// The first release kept a numbered log. A snapshot could be on any one member, and a drop on any two. Its facts are
// copied into entries, and until that is complete, every holder is a witness. A visit then also leaves a fence on the
// holder, which is an entry of the log that the first release refuses to read past, and only after that reads the log.

// legacyGroup is the ID of the group that stands for all holders.
var legacyGroup EntryID

// LegacyName names an entry of the first release's log.
type LegacyName struct{ Number, Epoch uint64 }

// Bytes gives the name of the entry's record.
func (n LegacyName) Bytes() []byte {
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, n.Number), n.Epoch)
}

func (n LegacyName) id() EntryID {
	sum := sha256.Sum256(n.Bytes())
	return EntryID(sum[:])
}

// LegacyEntry is an entry of the first release's log.
type LegacyEntry struct {
	Name LegacyName
	// Sum tells apart the entries that two clones wrote under one name.
	Sum protocol.Sum
	// Previous has the number 0 in the first entry.
	Previous  LegacyName
	Chunks    []Chunk
	Snapshot  *Snapshot
	Forgotten []SnapshotID
	Dropped   []chord.ID
}

// Legacy is what has been found of the first release's log.
type Legacy struct {
	Entries []LegacyEntry
	// Head is the entry that a head record names, if one was found.
	Head LegacyName
}

// Import gives the facts of those entries of the log that no entry has yet, and reports whether there are any. A drop
// of the log stays a drop, since it may not have had its tombstones yet.
func (g *Graph) Import(log Legacy) (facts Entry, due bool) {
	byName, awaited := legacyChain{}, set[EntryID]{}
	for _, e := range log.Entries {
		byName[e.Name] = e
	}
	await := func(n LegacyName) {
		if _, found := byName[n]; n.Number > 0 && !found && !g.covered.has(n.id()) && !g.named.has(n.id()) && !g.waived.has(n.id()) {
			awaited.add(n.id())
		}
	}
	await(log.Head)
	for _, e := range log.Entries {
		imported := g.covered.has(EntryID(e.Sum[:]))
		if e.Snapshot != nil {
			s := *e.Snapshot
			s.Order, s.Follows = int64(e.Name.Number), byName.follows(e)
			// A snapshot is repeated if it follows one that has turned up since, as the two would otherwise be a fork.
			if !imported || len(s.Follows) > 0 && !slices.Contains(g.follows[s.ID], s.Follows[0]) {
				facts.Snapshots = append(facts.Snapshots, s)
			}
		}
		if imported {
			continue
		}
		await(e.Previous)
		facts.Covers, facts.Chunks = append(facts.Covers, e.Name.id(), EntryID(e.Sum[:])), append(facts.Chunks, e.Chunks...)
		facts.Forgotten, facts.Dropped = append(facts.Forgotten, e.Forgotten...), append(facts.Dropped, e.Dropped...)
	}
	facts.Parents, facts.Groups = sorted(awaited), []Group{{ID: legacyGroup}}
	return facts, len(facts.Covers)+len(facts.Parents) > 0
}

type legacyChain map[LegacyName]LegacyEntry

// follows finds the snapshot of the same path that comes last before an entry's. It steps over missing entries.
func (chain legacyChain) follows(from LegacyEntry) []SnapshotID {
	for n, left := from.Previous, len(chain); n.Number > 0 && left > 0; left-- {
		e, found := chain[n]
		switch {
		case !found:
			n.Number--
		case e.Snapshot != nil && bytes.Equal(e.Snapshot.Path, from.Snapshot.Path):
			return []SnapshotID{e.Snapshot.ID}
		default:
			n = e.Previous
		}
	}
	return nil
}

// Upgrading reports whether holders may have entries of the log that are not known.
func (g *Graph) Upgrading() bool {
	_, active := g.groups[legacyGroup]
	return active
}

// Upgraded reports whether the log has been read from every holder.
func (g *Graph) Upgraded() bool { return g.retired.has(legacyGroup) }

// NeedsFence reports whether a visit to the witness that begins now must leave the fence and read the log. The log
// is read again after each proposal, since the witness may have been handed the entries of a member that has left.
func (g *Graph) NeedsFence(w Witness) bool {
	return g.Upgrading() && (g.heard[w] < g.Regrouped() || len(g.missing) > 0)
}

// reachedLegacy reports whether a backup is safe from the first release's drops. That takes the fence on all holders but
// one, or on all if some member has lost what it knew. No drop is allowed until the group is retired.
func (g *Graph) reachedLegacy(group activeGroup, s Set, ring Ring) bool {
	for _, proposal := range g.groups {
		unfenced := len(g.Since(max(group.at, proposal.at)).silent(ring.Holders))
		if s == BackupSet && proposal.current(ring) && (unfenced == 0 || unfenced+ring.Forgetful == 1) {
			return true
		}
	}
	return false
}
