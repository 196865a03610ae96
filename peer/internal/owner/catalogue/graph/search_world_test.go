package graph_test

import (
	"fmt"
	"hash/maphash"
	"slices"
	"strings"

	"github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"
)

const (
	maxHolders      = 6
	maxIncarnations = 3
	maxWriters      = 3
)

// A listing is what a roster says of one holder. It is unlisted, former, or one more than the holder's incarnation.
// Of two listings, the higher is the later.
type listing uint8

const (
	unlisted listing = 0
	former   listing = 255
)

// roster is one peer's view of the members.
type roster struct {
	holders [maxHolders]listing
	// owner numbers the peer that is listed for the catalogue's member. Each recovery raises it.
	owner uint8
}

func (r roster) merged(other roster) roster {
	for h, l := range other.holders {
		r.holders[h] = max(r.holders[h], l)
	}
	r.owner = max(r.owner, other.owner)
	return r
}

// records is all that a holder keeps in its database.
type records struct {
	entries entrySet
	// stubs stand for removed entries. Holders keep them only in a ring that has peers of the first release.
	stubs  entrySet
	fenced bool
	roster roster
}

// holder is another member's peer.
type holder struct {
	records
	// self is unlisted before the holder joins, and former once it has left.
	self listing
	// revoked holders still answer those who do not know of it.
	revoked bool
	// image is what a rollback puts back, and undone is what the holder had before it.
	image, undone records
}

func (h *holder) running() bool { return h.self != unlisted && h.self != former }

// writer is a peer of the catalogue's member. Its replica is nil until it exists.
type writer struct {
	replica *replica
	entries entrySet
	// heard is one more than the mark that Heard was last given, for each incarnation of each holder.
	heard [maxHolders][maxIncarnations]uint8
	open  openVisit
	writerState
}

// writerState is the part of a writer that can be compared as it is.
type writerState struct {
	firstRelease bool
	peer         uint8
	roster       roster
	away         holderSet
	journal      chunkSet
	jobs         [2]job
}

// superseded reports whether the writer knows that its member was recovered on another peer.
func (o *writer) superseded() bool { return o.roster.owner > o.peer }

// truth is what has really happened. No writer decides by it, but for the pieces that a chunk or a snapshot has.
type truth struct {
	chunks, snapshots           uint8
	chunkPieces, snapshotPieces [16]pieceSet
	tombstones                  chunkSet
	acknowledged                snapshotSet
	// A snapshot is chosen once the user has named it in a DELETE, and expired once a rule or a second pass has ended
	// it. It is deleted once a drop set has heard of either.
	chosen, expired, deleted snapshotSet
	// losses counts the times that a holder's records were destroyed.
	losses uint8
	// thinned says that an acknowledged entry may rightly be on only one holder.
	thinned bool
	// upgradeBegun says that some holder was given the fence.
	upgradeBegun bool
	// peers counts the recoveries of the owner.
	peers uint8
	// founder is the roster of the first writer to propose a group while it knew of none, and foundersDiffer says that
	// another has done so with another roster.
	founder        [maxHolders]listing
	foundersDiffer bool
}

// world is one state of the search. A copy shares nothing with it that either may change.
type world struct {
	*search
	truth
	left    budget
	holders [maxHolders]holder
	writers [maxWriters]writer
	// image is the copy of the first writer's folder that a rollback puts back.
	image writer
	// drawn counts the names that each writer has drawn. It stands for randomness, so no copy of a folder includes it.
	drawn   [maxWriters]uint8
	entries []*entry
	// namesakes are the entries that share their name with another.
	namesakes entrySet
	// special holders are named by a roster's change or left out of a group, so they cannot swap places with others.
	special holderSet

	// fault says which promise is broken, if any is.
	fault string
	// story is nil unless the history is being told.
	story *[]string
}

func (w *world) say(format string, args ...any) {
	if w.story != nil {
		*w.story = append(*w.story, fmt.Sprintf(format, args...))
	}
}

func (w *world) fail(format string, args ...any) {
	if w.fault == "" && strings.HasPrefix(format, *onlyFault) {
		w.fault = fmt.Sprintf(format, args...)
	}
}

// writerName prints as a letter.
type writerName uint8

func (n writerName) String() string { return string(rune('A' + n)) }

func (w *world) running() (s holderSet) {
	for h := range w.holders {
		if w.holders[h].running() {
			s |= 1 << h
		}
	}
	return s
}

// members are the holders that will be there in the end.
func (w *world) members() (s holderSet) {
	for h := range each(w.running()) {
		if !w.holders[h].revoked {
			s |= 1 << h
		}
	}
	return s
}

// record adds an entry to the world.
func (w *world) record(e *entry) entrySet {
	if len(w.entries) == 64 {
		panic("the history has more entries than a set can hold")
	}
	bit := entrySet(1) << len(w.entries)
	for i, other := range w.entries {
		if e.legacy == nil && other.legacy == nil && other.ID == e.ID {
			w.namesakes |= bit | 1<<i
		}
	}
	w.entries = append(slices.Clip(w.entries), e)
	return bit
}

// lacking gives those of the offered entries whose names are not among the ones that are had.
func (w *world) lacking(had, offered entrySet) entrySet {
	offered &^= had
	for i := range each(offered & w.namesakes) {
		for j := range each(had & w.namesakes) {
			if w.entries[i].ID == w.entries[j].ID {
				offered &^= 1 << i
			}
		}
	}
	return offered
}

// legacy gives those of the entries that belong to the first release's log.
func (w *world) legacy(s entrySet) (log entrySet) {
	if w.firstReleaseOwner {
		for i := range each(s) {
			if w.entries[i].legacy != nil {
				log |= 1 << i
			}
		}
	}
	return log
}

type ringKey struct {
	holders [maxHolders]listing
	away    holderSet
}

// ring gives a roster in the graph's terms. Holders that join come first, so they push others out of the replicas.
func (s *search) ring(r roster, away holderSet) graph.Ring {
	key := ringKey{r.holders, away}
	ring, known := s.rings[key]
	if known {
		return ring
	}
	for h, l := range slices.Backward(r.holders[:]) {
		if l > 1 {
			ring.Forgetful++
		}
		if l == former {
			ring.Former = append(ring.Former, memberID(h))
		} else if l != unlisted {
			ring.Holders = append(ring.Holders, graph.Holder{Witness: witness(h, l), Away: contains(away, h), FirstRelease: s.firstReleaseHolders})
		}
	}
	if ring.Near = len(ring.Holders); s.replicas > 0 {
		ring.Near = min(ring.Near, s.replicas)
	}
	s.rings[key] = ring
	return ring
}

func witness(h int, l listing) graph.Witness {
	return graph.Witness{Member: memberID(h), Incarnation: uint64(l - 1)}
}

func holdersOf(holders []graph.Holder) (s holderSet) {
	for _, h := range holders {
		s |= 1 << h.Member[0]
	}
	return s
}

var seed = maphash.MakeSeed()

func hashOf[T comparable](v T) uint64 { return maphash.Comparable(seed, v) }

// mix folds values into a hash, in order.
func mix(sum uint64, values ...uint64) uint64 {
	for _, v := range values {
		sum = (sum ^ v) * 0x9e3779b97f4a7c15
		sum = (sum ^ sum>>32) * 0xbf58476d1ce4e5b9
		sum ^= sum >> 29
	}
	return sum
}

// hashEntries does not depend on the order in which the entries were made.
func (w *world) hashEntries(s entrySet) (sum uint64) {
	for i := range each(s) {
		sum += w.entries[i].hash
	}
	return sum
}

func (w *world) hashRecords(r *records) uint64 {
	sum := mix(hashOf(r.roster), w.hashEntries(r.entries), w.hashEntries(r.stubs))
	if r.fenced {
		sum++
	}
	return sum
}

// hashWriter leaves out the visits, which hashHolder has.
func (w *world) hashWriter(o *writer) uint64 {
	if o.replica == nil {
		return 0
	}
	return mix(hashOf(o.writerState), o.replica.hash, w.hashEntries(w.legacy(o.entries)))
}

// hashHolder covers all that concerns one holder. Two holders with the same hash can swap places.
func (w *world) hashHolder(h int) uint64 {
	at := &w.holders[h]
	sum := w.hashRecords(&at.records)
	if contains(w.special, h) {
		sum = mix(sum, uint64(h), uint64(at.self), hashOf(at.revoked))
	}
	if w.budget[rollBackHolder] > 0 {
		sum = mix(sum, w.hashRecords(&at.image), w.hashRecords(&at.undone))
	}
	for _, o := range [...]*writer{&w.writers[0], &w.writers[1], &w.writers[2], &w.image} {
		visits := uint64(o.heard[h][0]) | uint64(o.heard[h][1])<<8 | uint64(o.heard[h][2])<<16
		if contains(o.open.holder, h) {
			visits |= uint64(o.open.listing)<<24 | uint64(o.open.mark)<<32
		}
		sum = mix(sum, visits)
	}
	return sum
}

// hash is the same for worlds that differ only in the names of their holders.
func (w *world) hash() uint64 {
	var holders uint64
	for h := range w.holders {
		if w.holders[h].self != unlisted {
			holders += w.hashHolder(h)
		}
	}
	sum := mix(hashOf(w.truth), hashOf(w.left), holders, w.hashWriter(&w.image))
	for i := range w.writers {
		sum = mix(sum, w.hashWriter(&w.writers[i]), uint64(w.drawn[i]))
	}
	return sum
}
