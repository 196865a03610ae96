package repository

import (
	"slices"
	"sync"
	"time"
	"unique"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

// maxRefuted bounds the bodies that are remembered as false.
const maxRefuted = 1 << 16

// HolderSet is a set of members. Equal sets are equal values and share their memory.
type HolderSet struct{ ids unique.Handle[string] }

func holderSet(held []protocol.Holding) HolderSet {
	ids := make([]protocol.MemberID, len(held))
	for i, h := range held {
		ids[i] = h.Member
	}
	slices.SortFunc(ids, func(a, b protocol.MemberID) int { return slices.Compare(a[:], b[:]) })
	var joined []byte
	for _, id := range ids {
		joined = append(joined, id[:]...)
	}
	return HolderSet{unique.Make(string(joined))}
}

// Members lists the set.
func (s HolderSet) Members() (members []protocol.MemberID) {
	for id := range slices.Chunk([]byte(s.ids.Value()), len(protocol.MemberID{})) {
		members = append(members, protocol.MemberID(id))
	}
	return members
}

// Shortage is what the holders said of a chunk that is below its degree.
type Shortage struct {
	Holders HolderSet
	// Confirmed is when the count was last made or confirmed, and asked when the holders themselves were last asked.
	Confirmed, asked time.Time
}

// body names one holder's body of a chunk.
type body struct {
	chunk  state.Serial
	holder chord.ID
}

// tally is what this run of the peer has learnt from holders beyond the counts in the index. A chunk that the index has
// below its degree, and that has no shortage here, has not been counted. The zero value is ready, and it is safe for
// concurrent use.
type tally struct {
	mu    sync.Mutex // guards the maps
	short map[state.Serial]Shortage
	// refuted has the bodies that their holders claim and that were read and found wrong, with the time of that.
	refuted map[body]time.Time
}

// Shortage gives what is known of a chunk below its degree. It reports false if the chunk has not been counted since the
// peer started.
func (r *Repository) Shortage(serial state.Serial) (Shortage, bool) {
	r.tally.mu.Lock()
	defer r.tally.mu.Unlock()
	s, counted := r.tally.short[serial]
	return s, counted
}

// note records the holders of chunks whose counts the holders have just given.
func (t *tally) note(chunks []state.OwnChunk, holders []HolderSet) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.short == nil {
		t.short = map[state.Serial]Shortage{}
	}
	now := time.Now().Round(0)
	for i, c := range chunks {
		if delete(t.short, c.Serial); !Whole(c) {
			t.short[c.Serial] = Shortage{holders[i], now, now}
		}
	}
}

// confirm records that a responsible peer has just given the same count as the holders did.
func (t *tally) confirm(serial state.Serial) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if s, counted := t.short[serial]; counted {
		s.Confirmed = time.Now().Round(0)
		t.short[serial] = s
	}
}

func (t *tally) forget(chunks []state.OwnChunk) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, c := range chunks {
		delete(t.short, c.Serial)
	}
}

// Refute records whether a body that its holder goes on claiming was wrong when it was read. Such a body does not count
// until it has been read again and found right.
func (r *Repository) Refute(c state.OwnChunk, h protocol.Holding, wrong bool) {
	t, b := &r.tally, body{c.Serial, h.Peer.ID}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.refuted == nil {
		t.refuted = map[body]time.Time{}
	}
	if delete(t.refuted, b); wrong && len(t.refuted) < maxRefuted {
		t.refuted[b] = time.Now()
	}
}

func (t *tally) refutedAt(c state.OwnChunk, h protocol.Holding) (time.Time, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	at, refuted := t.refuted[body{c.Serial, h.Peer.ID}]
	return at, refuted
}
